"""Notes gathered into onsets, with how strongly each one marks a beat."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxtrans.core.note import Note

_TOGETHER_S = 0.035
_NEIGHBOURS = 12  # an accent is relative to this many onsets on each side
_WEIGHTS = np.array([1.0, 0.6, 0.6, 1.2])  # of the four clues
_HARMONY_S = 0.3


class Onsets(NamedTuple):
    """``accent`` has about zero mean and unit variance. ``owner`` is each note's onset."""

    time_s: Float[np.ndarray, " onset"]
    accent: Float[np.ndarray, " onset"]
    owner: Int[np.ndarray, " note"]


def gather(notes: Sequence[Note]) -> Onsets:
    """Accents are long notes, low ones, those last in their register, and changes of harmony."""
    onset_s, duration_s, pitch = np.array([(n.onset_s, n.duration_s, n.pitch) for n in notes]).T
    firsts = [0]
    for note in range(1, len(notes)):
        gap_s, spread_s = onset_s[note] - onset_s[[note - 1, firsts[-1]]]
        if gap_s > _TOGETHER_S or spread_s > 2 * _TOGETHER_S:
            firsts.append(note)
    sizes = np.diff(firsts, append=len(notes))
    time_s = np.add.reduceat(onset_s, firsts) / sizes
    chroma = np.add.reduceat(np.eye(12)[pitch.astype(int) % 12], firsts)
    clues = np.stack(
        [
            np.log(np.add.reduceat(duration_s.clip(0.05, 3), firsts)),
            -np.minimum.reduceat(pitch, firsts) / 12,
            np.log(np.add.reduceat(_reigns_s(notes), firsts)),
            _harmonic_change(time_s, chroma),
        ]
    )
    strength, window = _WEIGHTS @ clues, np.hanning(2 * _NEIGHBOURS + 3)

    def local(values: np.ndarray) -> np.ndarray:
        sums = [
            np.convolve(v, window)[_NEIGHBOURS + 1 :][: len(v)] for v in (values, 0 * values + 1)
        ]
        return sums[0] / sums[1]

    contrast = strength - local(strength)
    accent = contrast / np.sqrt(local(contrast**2) + 0.1)
    return Onsets(time_s, accent, np.repeat(np.arange(len(firsts)), sizes))


def _reigns_s(notes: Sequence[Note]) -> Float[np.ndarray, " note"]:
    """How long until a later note within a fifth: a note's length as heard, even if staccato."""
    coming_s, reigns_s = np.full(128, np.inf), []
    for note in reversed(notes):
        waits_s = coming_s[max(0, note.pitch - 7) : note.pitch + 8] - note.onset_s
        reigns_s.append(waits_s[waits_s > _TOGETHER_S].min(initial=2.0))
        coming_s[note.pitch] = note.onset_s
    return np.array(reigns_s[::-1])


def _harmonic_change(
    time_s: Float[np.ndarray, " onset"], chroma: Float[np.ndarray, "onset 12"]
) -> Float[np.ndarray, " onset"]:
    """The cosine distance between the pitch classes before each onset and those from it on."""
    before, after = np.zeros_like(chroma), chroma.copy()
    fading = np.exp(-np.diff(time_s) / _HARMONY_S)
    for onset, fade in enumerate(fading):
        before[onset + 1] = fade * (before[onset] + chroma[onset])
    for onset in reversed(range(len(fading))):
        after[onset] += fading[onset] * after[onset + 1]
    before, after = (
        (each + 1e-3) / np.linalg.norm(each + 1e-3, axis=1)[:, None] for each in (before, after)
    )
    return 1 - (before * after).sum(axis=1)
