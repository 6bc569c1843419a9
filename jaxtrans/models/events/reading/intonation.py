"""A note's pitch in cents: from the network's contour, and then from the centres of its partials.

The contour follows vibrato well, but overstates a steady mistuning by up to a half.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from jaxtrans.audio.resample import Reader
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, PROBABILITY, Checked, numeric
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import NUM_KEYS, pitch_to_hz
from jaxtrans.models.events.decode.candidates import Candidates
from jaxtrans.models.events.network.features import HOP_S
from jaxtrans.models.events.network.proposal import Proposal

_PARTIALS = np.arange(1, 5)
_FFT = 8192  # half a second, which holds whole cycles of any vibrato
_REACH = 0.04  # as a share of a partial's frequency, which keeps the next key's out
_MAIN_LOBE = 2.0  # of a Hann window, in cycles over its length
_NUM_POINTS = 29  # at which a contour is read


class PitchRules(Checked):
    """How a note's key and its ``cents`` are measured.

    >>> events.Model(pitch=events.PitchRules(sung_flat_semitones=0.0))

    Attributes:
        contour_noise: The network's error in one step of a contour, in semitones. With the model's
            ``bend_spread`` and ``bend_correlation`` it says how far the contour is smoothed.
        edge_share: So much of each end of a note is left out, as its scoop and its fall.
        struck_s: A struck note is measured over only this long, since a string may then be bent.
        sung_flat_semitones: Singers mostly err flat, so a note between keys leans to the upper.
        attack_s, shortest_s: The partials are read after the first, if the second then remains.
        most_correction_cents: A partial that lies further from the contour is another note's.
    """

    contour_noise: float = numeric(0.04, NONNEGATIVE)
    edge_share: float = numeric(0.15, PROBABILITY)
    struck_s: float = numeric(0.12, POSITIVE)
    sung_flat_semitones: float = numeric(0.1)
    attack_s: float = numeric(0.03, NONNEGATIVE)
    shortest_s: float = numeric(0.1, POSITIVE)
    most_correction_cents: float = numeric(30.0, NONNEGATIVE)


def measure_bends(
    rules: PitchRules, proposal: Proposal, notes: Candidates, offsets_s: Float[np.ndarray, " note"]
) -> Float[np.ndarray, " note"]:
    """Semitones from each key to the pitch: a held note's centre, or a struck one's start."""
    length_s = offsets_s - notes.onset_s
    length_s = np.where(notes.held > 0.5, length_s, np.minimum(length_s, rules.struck_s))
    shares = np.linspace(rules.edge_share, 1 - rules.edge_share, _NUM_POINTS)
    times_s = notes.onset_s[:, None] + length_s[:, None] * shares
    where = notes.key[:, None], np.round(times_s / HOP_S).astype(int)
    weights = proposal.chances("sounding", *where) + 1e-6
    return np.sum(weights * proposal.values("bend", *where), axis=1) / weights.sum(axis=1)


def nearest_keys(
    rules: PitchRules, notes: Candidates, bends: Float[np.ndarray, " note"]
) -> Int[np.ndarray, " note"]:
    """A voice has no keys, so its note takes the one nearest to the pitch that was measured."""
    nearest = np.round(notes.key + bends + rules.sung_flat_semitones).clip(0, NUM_KEYS - 1)
    return np.where(notes.vocal > 0.5, nearest.astype(int), notes.key)


def with_refined_cents(rules: PitchRules, note: Note, held: bool, read: Reader) -> Note:
    """For an instrument's note, from the audio itself."""
    if note.duration_s <= rules.attack_s + rules.shortest_s:
        return note
    steady_s = note.duration_s - rules.attack_s
    length_s = min(steady_s, _FFT / RATE_HZ if held else rules.struck_s + rules.attack_s)
    start_s = note.onset_s + rules.attack_s + held * (steady_s - length_s) / 2
    samples = read(round(start_s * RATE_HZ), max(int(length_s * RATE_HZ), 1))
    power = np.abs(np.fft.rfft(samples * np.hanning(len(samples)), _FFT)) ** 2 + 1e-20
    expected = pitch_to_hz(note.pitch + note.cents / 100) * _PARTIALS * _FFT / RATE_HZ
    reach = np.maximum(_REACH * expected, _MAIN_LOBE * _FFT / len(samples))
    first, last = np.round([expected - reach, expected + reach]).astype(int)
    mass, moment = (
        total.take(last, mode="clip") - total.take(first, mode="clip") + 1e-20
        for total in (power.cumsum(), (power * np.arange(len(power))).cumsum())
    )
    cents = 1200 * np.log2(moment / mass / expected)
    weights = np.sqrt(mass) * _PARTIALS * (np.abs(cents) < rules.most_correction_cents)
    return replace(note, cents=round(note.cents + weights @ cents / (weights.sum() + 1e-20), 1))
