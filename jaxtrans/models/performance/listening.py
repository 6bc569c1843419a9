"""Following a score from audio, frame by frame, with no look ahead."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float

from jaxtrans.core.pitch import HIGHEST_KEY, LOWEST_KEY
from jaxtrans.models.performance.pointer import Chords, Guesses, Step
from jaxtrans.priors.templates import harmonic_combs

Spectra = Float[np.ndarray, "*each bin"]

_SPECTRUM, _ATTACK = 5.0, 35.0  # nats for a frame, and for a rise in it, that match exactly
_CHANCE = 0.15  # the cosine by which noise matches a chord; waiting to begin scores this
_ATTACK_S = 0.11  # a rise counts for a chord this long, so that one attack cannot pay for two
_SKIP = -5.0  # the log chance that a chord goes unheard
_RING, _RING_S = 0.3, 0.5  # what a pedal or a room keeps of earlier notes, and for how long
_QUIET = 0.1  # of the loudest recent frame; a much quieter one says little
_SURROUND = 9  # bins on each side, whose mean a peak must exceed
_EVENNESS = 0.8  # the power of the counts


def hear_audio(
    chords: Chords, frames: Iterable[tuple[float, Float[np.ndarray, " bin"]]], hop_s: float
) -> Iterator[Step]:
    """Each frame is scored by the notes held, and its rise by those just struck."""
    held, struck = _expected(chords)
    guesses = Guesses.waiting()
    for time_s, peaks, size, rise in _evidence(frames):
        parent, ahead = guesses.onward(chords, 3)
        before = guesses.at(parent)
        moved = before.moved(chords, before.chord + ahead + 1, time_s)
        # A guess's weight holds its chance of having waited this long, which its move replaces.
        waited = guesses.log_survival(chords, time_s - hop_s)
        stayed = guesses.weighed(guesses.log_survival(chords, time_s) - waited)
        every = stayed.joined(moved.weighed(np.log(hop_s) + _SKIP * ahead - waited[parent]))

        age_s = time_s - every.since_s
        steady = held[every.chord] @ peaks - _CHANCE * size
        sudden = struck[every.chord] @ rise - _CHANCE * np.linalg.norm(rise)
        fit = _SPECTRUM * steady + _ATTACK * (age_s < _ATTACK_S) * sudden
        every = every.weighed((every.chord > 0) * fit)
        kept = every.best(every.chord + 1j * np.floor(2 * np.log2(1 + age_s / (2 * hop_s))))
        origins = np.r_[np.arange(len(guesses.chord)), parent]
        guesses = every.at(kept)
        yield Step(time_s, guesses, origins[kept])


def _expected(chords: Chords) -> tuple[Spectra, Spectra]:
    """The peaks of what sounds in each chord, and of what is struck, at unit length."""
    keys = slice(LOWEST_KEY, HIGHEST_KEY + 1)
    combs = _unit(_peaks(harmonic_combs()))
    ringing = chords.held[:, keys].astype(np.float32)
    for chord, kept in enumerate(np.exp(-np.diff(chords.time_s) / _RING_S), start=1):
        ringing[chord] = np.maximum(ringing[chord], kept * ringing[chord - 1])
    sounding = chords.held[:, keys] + _RING * ringing
    return _unit(sounding @ combs), _unit(chords.struck[:, keys] @ combs)


def _evidence(
    frames: Iterable[tuple[float, Spectra]],
) -> Iterator[tuple[float, Spectra, float, Spectra]]:
    """Each frame's time, peaks, whole size and rise, tuned and levelled by what came before."""
    recent: list[Spectra] = []
    in_tune, loudest = np.zeros(3), 1e-9
    for time_s, counts in frames:
        peaks, size = _peaks(counts), float(np.linalg.norm(counts**_EVENNESS))
        loudest = max(0.999 * loudest, size)
        in_tune += (peaks**2).reshape(-1, 3).sum(axis=0) / loudest**2
        peaks = np.roll(peaks, 1 - in_tune.argmax())  # to the third of a semitone
        rise = np.maximum(peaks - np.max([0 * peaks, *recent], axis=0), 0)
        recent, scale = [peaks, *recent[:2]], size + _QUIET * loudest
        yield time_s, peaks / scale, size / scale, rise / scale


def _peaks(counts: Spectra) -> Spectra:
    """What stands above its surroundings. The floor of a room or a pedal is left out."""
    box = np.ones(2 * _SURROUND + 1) / (2 * _SURROUND + 1)
    floor = np.apply_along_axis(np.convolve, -1, counts, box, "same")
    return np.maximum(counts - floor, 0) ** _EVENNESS


def _unit(spectra: Spectra) -> Spectra:
    return spectra / (np.linalg.norm(spectra, axis=-1, keepdims=True) + 1e-9)
