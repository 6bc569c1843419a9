"""Sharing a spectrogram among notes that are already known."""

from collections.abc import Iterator, Sequence
from itertools import tee

import numpy as np
from jaxtyping import Float, Int

from jaxtrans.audio.chunks import Chunk, chunks
from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.spectrogram import NUM_BINS
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.core.runtime.devices import map_batched
from jaxtrans.models.eigen import em
from jaxtrans.models.eigen.bank import HOP_S
from jaxtrans.priors.templates import noise_bands

_CHUNK, _STEPS, _BANDS = 256, 6, 12
_BEFORE_S, _AFTER_S = 0.06, 0.1  # the window hears a note early, and the room keeps it


def _frames(notes: Sequence[Note], before_s: float, after_s: float) -> Int[np.ndarray, "note 2"]:
    times_s = np.reshape([(n.onset_s - before_s, n.offset_s + after_s) for n in notes], (-1, 2))
    return np.round(times_s / HOP_S + [0, 1]).astype(int)


def _within(frames: Int[np.ndarray, "note 2"], chunk: Chunk) -> Iterator[tuple[int, slice]]:
    local = (frames - chunk.start).clip(0, chunk.size)
    return (
        (note, slice(*local[note])) for note in np.flatnonzero(local[:, 0] < local[:, 1]).tolist()
    )


def share(
    analyse: Analyser,
    notes: Sequence[Note],
    parts: Int[np.ndarray, " note"],
    spectra: Float[np.ndarray, "part key bin"],
) -> Iterator[tuple[Chunk, Float[np.ndarray, "frame part key"], Float[np.ndarray, "frame bin"]]]:
    """Each chunk's activations, and the ratio of its counts to the model, with noise fitted too."""
    noise = np.broadcast_to(noise_bands(_BANDS), (len(spectra), _BANDS, NUM_BINS))
    templates = np.concatenate([spectra, noise], axis=1)[:, :, None].astype(np.float32)
    frames = _frames(notes, _BEFORE_S, _AFTER_S)

    def posed(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        allowed = np.zeros((chunk.size, *templates.shape[:2]), bool)
        allowed[:, 0, NUM_KEYS:] = True
        for note, span in _within(frames, chunk):
            allowed[span, parts[note], notes[note].pitch - LOWEST_KEY] = True
        return np.asarray(analyse(chunk)), allowed

    ahead, behind = tee(chunks(analyse.num_frames + 1, _CHUNK))
    fitted = map_batched(em.activate, templates, map(posed, ahead), _STEPS)
    for chunk, (activations, ratio) in zip(behind, fitted, strict=True):
        yield chunk, np.asarray(activations)[:, :, :NUM_KEYS], np.asarray(ratio)


def note_spectra(
    analyse: Analyser,
    notes: Sequence[Note],
    parts: Int[np.ndarray, " note"],
    spectra: Float[np.ndarray, "part key bin"],
) -> Float[np.ndarray, "note bin"]:
    """The counts that each note is expected to have made."""
    counts, frames = np.zeros((len(notes), NUM_BINS), np.float32), _frames(notes, -HOP_S, -HOP_S)
    for chunk, activations, ratio in share(analyse, notes, parts, spectra):
        for note, span in _within(frames, chunk):
            part, key = parts[note], notes[note].pitch - LOWEST_KEY
            counts[note] += activations[span, part, key] @ ratio[span] * spectra[part, key]
    return counts


def by_key(
    notes: Sequence[Note],
    parts: Int[np.ndarray, " note"],
    counts: Float[np.ndarray, "note bin"],
    size: int,
) -> Float[np.ndarray, "part key bin"]:
    totals = np.zeros((size, NUM_KEYS, NUM_BINS), np.float32)
    np.add.at(totals, (parts, np.array([note.pitch - LOWEST_KEY for note in notes], int)), counts)
    return totals
