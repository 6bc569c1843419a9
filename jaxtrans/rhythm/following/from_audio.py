"""Following a score from audio, frame by frame, with no look ahead."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.loudness import COMPRESSION, WINDOW, emphasis
from jaxtrans.audio.spectrogram import NUM_BINS, RATE_HZ, log_frequency_filters
from jaxtrans.core.music.pitch import HIGHEST_KEY, LOWEST_KEY
from jaxtrans.priors.templates import harmonic_combs
from jaxtrans.rhythm.following.pointer import Chords, Guesses, Scout, Step

FrameSpectra = Float[np.ndarray, "*each bin"]

HOP = 320
HOP_S = HOP / RATE_HZ
_FALL = 512  # samples; a frame weighs its newest sound most
_SPECTRUM, _ATTACK = 5.0, 35.0  # nats for a frame, and for a rise in it, that match exactly
_CHANCE = 0.15  # the cosine by which noise matches a chord; waiting to begin scores this
_ATTACK_S = 0.11  # a rise counts for a chord this long, so that one attack cannot pay for two
_REACH, _SKIP = 3, -5.0  # chords that a frame can move on by; the log chance that one goes unheard
_JUMP, _LATE_START = -60.0, -30.0  # far less than from notes, as frames repeat their evidence
# The scout finds a jump some frames after it happened, so the jump is credited with the score that
# those frames would have had at the new place.
_HINDSIGHT, _MOST_REFUND = 3.0, 0.8
_SCOUT_FRAMES, _MEMORY = 3, 0.93  # the scout takes a step every so many frames
_SCOUT_STAY = 4.0  # the log odds that it stays in a chord, where no attack moves it on
_OTHER_MUSIC, _FRAME_SHARE = 0.75, 0.75  # how well wrong music fits; a frame's weight
_RING, _RING_S = 0.3, 0.5  # what a pedal or a room keeps of earlier notes, and for how long
_QUIET, _FADE = 0.1, 0.999  # of the loudest recent frame; a much quieter one says little
_SURROUND = np.ones(19) / 19  # the bins whose mean a peak must exceed
_EVENNESS = 0.8  # the power of the counts


class Spectrometer:
    """Each frame's peaks, whole size and rise, tuned and levelled by what came before."""

    def __init__(self, tuning_cents: float) -> None:
        filters = log_frequency_filters(WINDOW, tuning_cents) * emphasis()
        self._from, self._to = np.nonzero(filters)  # only one weight in a hundred is not zero
        self._gains = filters[self._from, self._to]
        turn = np.interp(np.arange(WINDOW), [0, WINDOW - _FALL, WINDOW], [0, 0.5, 1])
        self._taper = (np.sin(np.pi * turn) ** 2).astype(np.float32)
        self._samples = np.zeros(WINDOW - HOP, np.float32)
        self._recent: list[FrameSpectra] = []
        self._in_tune, self._loudest = np.zeros(3), 1e-9

    def frames(
        self, samples: Float[np.ndarray, " sample"]
    ) -> Iterator[tuple[FrameSpectra, float, FrameSpectra]]:
        """The frames that end within these next samples."""
        self._samples = np.r_[self._samples, samples]
        while len(self._samples) >= WINDOW:
            spectrum = np.abs(np.fft.rfft(self._samples[:WINDOW] * self._taper))
            self._samples = self._samples[HOP:]
            counts = np.bincount(self._to, self._gains * spectrum[self._from], NUM_BINS)
            counts = np.power(counts, COMPRESSION)
            peaks, size = _peaks(counts), float(np.linalg.norm(counts**_EVENNESS))
            self._loudest = max(_FADE * self._loudest, size, 1e-9)
            self._in_tune += (peaks**2).reshape(-1, 3).sum(axis=0) / self._loudest**2
            peaks = np.roll(peaks, 1 - self._in_tune.argmax())  # to the third of a semitone
            rise = np.maximum(peaks - np.max([0 * peaks, *self._recent], axis=0), 0)
            self._recent, scale = [peaks, *self._recent[:2]], size + _QUIET * self._loudest
            yield peaks / scale, size / scale, rise / scale


class AudioFollower:
    """Each frame is scored by the notes held, and its rise by those just struck."""

    def __init__(self, chords: Chords, tuning_cents: float = 0.0) -> None:
        self.chords, self._guesses = chords, Guesses.waiting()
        self._spectrometer, self._count = Spectrometer(tuning_cents), 0
        self._combs = _unit(np.array([_peaks(comb) for comb in harmonic_combs()]))
        self._held, self._struck = _expected(chords, self._combs)
        self._scout, self._lately = (
            Scout(len(chords.time_s), _MEMORY),
            np.zeros((2, len(self._combs)), np.float32),
        )
        self._risen = 0.0

    def update(self, samples: Float[np.ndarray, " sample"]) -> Iterator[Step]:
        """Take the next samples, at ``RATE_HZ``. Each frame is timed by its end."""
        for peaks, size, rise in self._spectrometer.frames(samples):
            self._count += 1
            yield self._step(self._count * HOP_S, peaks, size, rise)

    def _step(self, time_s: float, peaks: FrameSpectra, size: float, rise: FrameSpectra) -> Step:
        chords, guesses = self.chords, self._guesses
        sounding, rising = self._combs @ peaks, self._combs @ rise  # by key
        parent, ahead = guesses.onward(chords, _REACH)
        before = guesses.at(parent)
        moved = before.moved(chords, before.chord + ahead + 1, time_s)
        # A guess's weight includes the chance that no chord has come yet. A move replaces it.
        waited, waiting = guesses.log_survival(chords, np.array([[time_s - HOP_S], [time_s]]))
        stayed = guesses.weighed(waiting - waited)
        every = stayed.joined(moved.weighed(np.log(HOP_S) + _SKIP * ahead - waited[parent]))

        self._lately += sounding, rising
        self._risen += (surge := np.linalg.norm(rise))
        if scouting := self._count % _SCOUT_FRAMES == 0:
            every = every.joined(self._jumps(time_s))

        age_s = time_s - every.since_s
        steady = self._held[every.chord] @ sounding - _CHANCE * size
        sudden = self._struck[every.chord] @ rising - _CHANCE * surge
        fit = _SPECTRUM * steady + _ATTACK * (age_s < _ATTACK_S) * sudden
        every = every.weighed((every.chord > 0) * fit)
        kept = every.best(64 * every.chord + np.floor(2 * np.log2(1 + age_s / (2 * HOP_S))))
        origins = np.zeros(len(every.chord), int)
        origins[: len(waited) + len(parent)] = np.concatenate([np.arange(len(waited)), parent])
        self._guesses = every.at(kept)
        support = self._support(sounding, self._guesses.chord[0]) if scouting else 0.0
        return Step(time_s, self._guesses, origins[kept], support)

    def _jumps(self, time_s: float) -> Guesses:
        """The jumps that the search of the whole score proposes, every few frames."""
        (sounding, rising), here = self._lately, self._guesses.chord[0]
        arrival = _ATTACK * (self._struck @ rising - _CHANCE * self._risen)
        fit = _SPECTRUM * (self._held @ sounding) + arrival
        promise = self._scout.update(fit, stay=_SCOUT_STAY - arrival)
        self._lately[:], self._risen = 0, 0.0
        jumped = self._guesses.jumped(self.chords, promise, time_s)
        if here == 0:
            return jumped.weighed(_LATE_START)
        lead = promise[jumped.chord] - promise[max(here - 2, 0) : here + 3].max()
        return jumped.weighed(_JUMP + (_HINDSIGHT * lead).clip(0, -_JUMP * _MOST_REFUND))

    def _support(self, sounding: Float[np.ndarray, " key"], chord: int) -> float:
        """How well the chord fits, against a share of how well the frame's own best keys would."""
        loudest = np.argpartition(-sounding, 3)[:4]
        own = _unit(sounding[loudest] @ self._combs[loudest]) @ self._combs[loudest].T
        best = sounding[loudest] @ sounding[loudest] / (own @ sounding[loudest] + 1e-9)
        return _FRAME_SHARE * _SPECTRUM * float(self._held[chord] @ sounding - _OTHER_MUSIC * best)


def _expected(chords: Chords, combs: FrameSpectra) -> tuple[Float[np.ndarray, "chord key"], ...]:
    """The weights of the keys that sound in each chord, and of those struck.

    They are scaled so that each chord's spectrum has unit length.
    """
    keys = slice(LOWEST_KEY, HIGHEST_KEY + 1)
    ringing = chords.held[:, keys].astype(np.float32)
    for chord, kept in enumerate(np.exp(-np.diff(chords.time_s) / _RING_S), start=1):
        ringing[chord] = np.maximum(ringing[chord], kept * ringing[chord - 1])
    return tuple(
        (weights / (np.linalg.norm(weights @ combs, axis=1)[:, None] + 1e-9)).astype(np.float32)
        for weights in (chords.held[:, keys] + _RING * ringing, chords.struck[:, keys])
    )


def _peaks(counts: Float[np.ndarray, " bin"]) -> Float[np.ndarray, " bin"]:
    """What stands above its surroundings. The floor of a room or a pedal is left out."""
    floor = np.convolve(counts, _SURROUND, "same")
    return np.maximum(counts - floor, 0) ** _EVENNESS


def _unit(spectra: FrameSpectra) -> FrameSpectra:
    return spectra / (np.linalg.norm(spectra, axis=-1, keepdims=True) + 1e-9)
