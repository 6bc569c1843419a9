"""Clicks: short bursts of noise, added to the sound of the oscillator bank."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, Checked, count, numeric
from jaxtrans.models.restoration.bank import OscillatorBank, even_size, precision_row, surprise
from jaxtrans.models.restoration.repair import Repair, Seed, around

_WINDOWS_S = (0.032, 0.128)
_SUSPECT = 4.5  # standard deviations of one sample's surprise make a place worth a fit
_AFTERMATH_S = 0.008  # a struck note goes on surprising for this long, and a click does not
_LONGEST_PERIOD_S = 0.04  # of a bass note
_SMOOTHING_S = 0.0002  # of a burst's envelope
_ENVELOPE_STEPS = 4


class Burst(NamedTuple):
    """The posterior of a click that starts at sample ``start``."""

    start: int
    mean: Float[np.ndarray, " length"]
    covariance: Float[np.ndarray, "length length"]
    evidence: float
    size: float

    @property
    def place(self) -> slice:
        return slice(self.start, self.start + len(self.mean))


class Clicks(Checked):
    """What counts as a click.

    >>> jaxtrans.restoration.Clicks(least_size=0.1).least_size  # for a record's fine crackle
    0.1

    Attributes:
        longest_s: The longest burst.
        least_evidence: The log of the Bayes factor that a burst needs. It is first divided by the
            surprise that is left nearby, so that the attack of a note or a drum does not count.
        least_size: The peak that a burst needs, over the RMS of the sound around it.
        passes: How often the search is made. A loud click hides a quiet one until it is gone.
    """

    longest_s: float = numeric(0.002, POSITIVE)
    least_evidence: float = numeric(40.0, NONNEGATIVE)
    least_size: float = numeric(0.3, NONNEGATIVE)
    passes: int = count(3)

    def remove(
        self,
        bank: OscillatorBank,
        samples: Float[np.ndarray, " sample"],
        wanted: slice,
        rate: int,
        seed: Seed | None = None,
    ) -> Repair:
        """Take out the clicks that start within ``wanted``."""
        repair, longest = Repair.untouched(samples), max(2, round(self.longest_s * rate))
        windows = [even_size(max(s * rate, 8 * longest)) for s in _WINDOWS_S]
        sound, bursts, tried = repair.mean, list[Burst](), np.zeros(len(samples), bool)

        def fitted(centre: int, old: Burst | None, leniency: float) -> list[Burst]:
            spectrum = bank.spectrum(around(sound, centre, windows[-1]), windows)
            if old:
                sound[old.place] += old.mean
            burst = fit_burst(spectrum, around(sound, centre, windows[-1]), longest, rate)
            burst = burst._replace(start=burst.start + centre - windows[-1] // 2)
            sure = burst.evidence > leniency * self.least_evidence and burst.size > self.least_size
            if not sure or _is_music(samples, burst, longest, round(_LONGEST_PERIOD_S * rate)):
                return []
            sound[burst.place] -= burst.mean
            return [burst]

        for _ in range(self.passes):
            found = []
            for centre in self._suspects(bank, sound, wanted, windows[-1], longest):
                if not tried[centre]:
                    # A click raises the spectrum that it is judged by, until it is taken out.
                    found += (first := fitted(centre, None, leniency=0.25))
                    tried[centre - longest // 2 : centre + longest // 2] = bool(first)
            if not found:
                break
            bursts += found
            bursts = [new for old in bursts for new in fitted(old.start + longest // 4, old, 1.0)]
        for burst in bursts:
            repair.damaged[burst.place] = True
            repair.variance[burst.place] += np.diag(burst.covariance)
            if seed:
                shocks = seed.at(burst.start).normal(size=len(burst.mean))
                repair.deviation[burst.place] += np.linalg.cholesky(burst.covariance) @ shocks
        return repair._replace(mean=np.where(repair.damaged, sound, samples))

    def _suspects(
        self,
        bank: OscillatorBank,
        sound: Float[np.ndarray, " sample"],
        wanted: slice,
        window: int,
        longest: int,
    ) -> list[int]:
        """The peaks of the surprise, from frames that overlap by half."""
        hop, padded = window // 2, np.pad(sound, (window // 4, window))
        first = wanted.start // hop * hop
        frames = sliding_window_view(padded, window)[first : wanted.stop : hop]
        spectra = bank.spectrum(frames, [window])
        precision = (1 / spectra).mean(axis=1, keepdims=True)
        fade = np.sin(np.pi / 2 * np.minimum(np.arange(window) / (window // 4), 1)) ** 2
        errors = surprise(spectra, frames * fade * fade[::-1])[:, window // 4 :][:, :hop]
        sizes = np.abs(errors) / precision
        audible = sizes > 0.05 * self.least_size * frames.std(axis=1, keepdims=True)
        scores = np.where(audible, sizes * precision**0.5, 0).ravel()
        places = np.flatnonzero(scores > _SUSPECT)
        peaks = [p for p in places if scores[p] == scores[max(0, p - longest) : p + longest].max()]
        peaks.sort(key=lambda place: -scores[place])
        return [first + p for p in peaks if wanted.start <= first + p < wanted.stop]


def _is_music(
    samples: Float[np.ndarray, " sample"], burst: Burst, longest: int, period: int
) -> bool:
    """Whether the burst is where the sound is cut off, or an edge that comes in every period."""
    wide, length = around(samples, burst.start, 2 * (period + longest)), len(burst.mean)
    start = len(wide) // 2
    sides = wide[start - 2 * longest : start - longest], wide[start + length + longest :][:longest]
    if sides[0].any() != sides[1].any():
        return True
    slopes = np.diff(wide)
    own = slopes[start - 1 : start + length]
    apart = np.correlate(slopes**2, np.ones(len(own))) - 2 * np.correlate(slopes, own) + own @ own
    apart[start - 1 - length : start + length] = np.inf
    return bool(apart.min() < np.sum(np.diff(burst.mean, prepend=0, append=0) ** 2) / 4)


def fit_burst(
    spectrum: Float[np.ndarray, " frequency"],
    samples: Float[np.ndarray, " sample"],
    longest: int,
    rate: int,
) -> Burst:
    """The likeliest burst near the middle of the samples, with its envelope learned by EM."""
    row, errors, middle = precision_row(spectrum), surprise(spectrum, samples), len(samples) // 2
    level = float(np.var(samples)) + 1e-30
    loudest = max(level, float(np.var(samples[middle - longest // 2 : middle + longest // 2])))
    nearby = errors[middle - longest : middle + longest + longest // 4]
    evidence = burst_evidence(row[:longest], nearby, loudest)
    offset, last = np.unravel_index(evidence.argmax(), evidence.shape)
    smoothing = max(1, round(_SMOOTHING_S * rate))
    start, length = middle - longest + int(offset), int(last) + 1 + smoothing
    precision, envelope = linalg.toeplitz(row[:length]), np.full(length, loudest)
    weights = linalg.toeplitz(np.exp(-np.arange(length) / (smoothing / 2)))
    for _ in range(_ENVELOPE_STEPS):
        mean, covariance = burst_posterior(precision, errors[start : start + length], envelope)
        envelope = weights @ (mean**2 + np.diag(covariance)) / weights.sum(axis=1)
    reach = min(round(_AFTERMATH_S * rate), start, len(samples) - start - length)
    lags = np.arange(-reach, length + reach)[:, None] - np.arange(length)
    left = (errors[start - reach : start + length + reach] - row[lags] @ mean) ** 2 / row[0]
    aftermath = max(1.0, float(left[:reach].mean()), float(left[-reach:].mean()))
    size = float(np.abs(mean).max()) / level**0.5
    return Burst(start, mean, covariance, float(evidence.max()) / aftermath, size)


def burst_evidence(
    row: Float[np.ndarray, " length"], errors: Float[np.ndarray, " sample"], variance: float
) -> Float[np.ndarray, "start length"]:
    """The log Bayes factor of a burst of steady variance, for every start and every length.

    One Cholesky factor serves them all, since its leading blocks are those of shorter bursts.
    """
    root = np.linalg.cholesky(linalg.toeplitz(row) + np.eye(len(row)) / variance)
    white = linalg.solve_triangular(root, sliding_window_view(errors, len(row)).T, lower=True)
    return np.cumsum(white.T**2 / 2 - np.log(np.diag(root) * variance**0.5), axis=1)


def burst_posterior(
    precision: Float[np.ndarray, "length length"],
    errors: Float[np.ndarray, " length"],
    envelope: Float[np.ndarray, " length"],
) -> tuple[Float[np.ndarray, " length"], Float[np.ndarray, "length length"]]:
    """The mean and the covariance of a burst whose variance at each sample is ``envelope``."""
    covariance = np.linalg.inv(precision + np.diag(1 / envelope))
    return covariance @ errors, (covariance + covariance.T) / 2
