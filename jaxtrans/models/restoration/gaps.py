"""Finding dropouts, and filling gaps with the posterior of the oscillator bank."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft, linalg

from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, Checked, count, numeric
from jaxtrans.models.restoration.bank import OscillatorBank, even_size, precision_row, surprise
from jaxtrans.models.restoration.repair import Repair, Seed, around, runs

_EDGE_S, _NEARBY_S = 0.0005, 0.02  # the sound at a dropout's very edge, and what it is held against
_LEAST_STEPS = 4  # of the quantiser; a quieter sound rounds to runs of zeros by itself
_LONGEST_SOLVE_S = 0.25  # no note is predictable further into a gap than half of this
_LONGEST_EM_S = 0.04  # a longer gap's spectrum is learned from its mean alone, in half the time
_FEWEST_WINDOWS = 3
_SHIFTS = (-0.15, 0.15)  # a window that is centred on the gap would mostly measure our own guess


class GapRules(Checked):
    """Which runs of zeros are dropouts, and how a gap is filled.

    >>> jaxtrans.restoration.GapRules(longest_dropout_s=0.5).longest_dropout_s
    0.5

    Attributes:
        shortest_dropout_s: A shorter run is left to the search for clicks.
        longest_dropout_s: A longer run is a rest.
        abruptness: The least level at a run's edges, over the level nearby. A rest is faded into.
        context_s: The sound that each window sees besides the gap. A long gap skips the short ones.
        steps: How often the spectrum is learned again from the filled sound.
        spread: Widens the posterior, which would otherwise take the learned spectrum as certain.
    """

    shortest_dropout_s: float = numeric(0.0005, POSITIVE)
    longest_dropout_s: float = numeric(0.2, NONNEGATIVE)
    abruptness: float = numeric(0.25, NONNEGATIVE)
    context_s: Float[np.ndarray, " window"] = numeric(
        np.array([0.064, 0.128, 0.256, 0.512, 1.024]), POSITIVE, ("window",)
    )
    steps: int = count(4, least=1)
    spread: float = numeric(1.15, POSITIVE)

    def dropouts(
        self, samples: Float[np.ndarray, " sample"], rate: int
    ) -> Bool[np.ndarray, " sample"]:
        """Runs of zeros that cut into sound at both ends."""
        found, silences = np.zeros(len(samples), bool), runs(samples == 0)
        lengths = silences[:, 1] - silences[:, 0]
        shortest, nearby = max(3, self.shortest_dropout_s * rate), round(_NEARBY_S * rate)
        plausible = (lengths >= shortest) & (lengths <= self.longest_dropout_s * rate)
        for start, stop in silences[plausible]:
            sides = samples[max(0, start - nearby) : start][::-1], samples[stop : stop + nearby]
            before, after = (_abruptness(side, round(_EDGE_S * rate)) for side in sides)
            found[start:stop] = min(before, after) > self.abruptness
        return found

    def fill(
        self,
        bank: OscillatorBank,
        samples: Float[np.ndarray, " sample"],
        missing: Bool[np.ndarray, " sample"],
        wanted: slice,
        rate: int,
        seed: Seed | None = None,
    ) -> Repair:
        """Fill the gaps near ``wanted``. Each is solved in turn, given the others' last means."""
        repair = Repair.untouched(np.where(missing, 0, samples))._replace(damaged=missing)
        longest, pieces = round(_LONGEST_SOLVE_S * rate), []
        for start, stop in runs(missing):
            ends = [(start, start + longest // 2), (stop - longest // 2, stop)]
            pieces += [(start, stop)] if stop - start <= longest else ends
        pieces = [
            p for p in pieces if wanted.start - longest < p[1] and p[0] < wanted.stop + longest
        ]
        unseen: dict[int, np.ndarray] = {}
        for step in range(self.steps):
            for start, stop in pieces:
                windows = self._windows(stop - start, rate)
                size = even_size((1 + 2 * _SHIFTS[1]) * windows[-1])
                sound = around(repair.mean, (start + stop) // 2, size)
                first = len(sound) // 2 - (stop - start) // 2
                place = slice(first, first + stop - start)
                gap = Gap(bank.spectrum(sound, windows, _SHIFTS, unseen.get(start)), place)
                repair.mean[start:stop] = gap.mean(sound)
                if step < self.steps - 1 and stop - start < _LONGEST_EM_S * rate:
                    unseen[start] = gap.lagged_covariance()
                if step == self.steps - 1:
                    repair.variance[start:stop] = self.spread**2 * gap.variance()
                    if seed:
                        repair.deviation[start:stop] = self.spread * gap.deviation(seed.at(start))
        for start, stop in runs(missing):
            if stop - start > longest:
                _forget(
                    repair,
                    samples[~missing & (samples != 0)],
                    slice(start, stop),
                    longest // 2,
                    seed,
                )
        return repair

    def _windows(self, length: int, rate: int) -> list[int]:
        contexts = np.sort(self.context_s) * rate
        kept = max(_FEWEST_WINDOWS, int((contexts >= 3 * length).sum()))
        return [even_size(context + length) for context in contexts[-kept:]]


class Gap(NamedTuple):
    """The posterior of the samples at ``place``, given all the others and the bank's spectrum."""

    spectrum: Float[np.ndarray, " frequency"]
    place: slice

    def mean(self, samples: Float[np.ndarray, " sample"]) -> Float[np.ndarray, " missing"]:
        known = samples.copy()
        known[self.place] = 0
        return -self._solve(surprise(self.spectrum, known)[self.place])

    def variance(self) -> Float[np.ndarray, " missing"]:
        """The diagonal of a Toeplitz inverse, from its first column (Gohberg and Semencul)."""
        column = self._first_column()
        return np.cumsum(column**2 - np.append(0, column[:0:-1]) ** 2).clip(0) / column[0]

    def lagged_covariance(self) -> Float[np.ndarray, " missing"]:
        """The sum along each diagonal of the covariance, by the same formula."""
        size = len(column := self._first_column())
        plain, ramped = fft.rfft([column, column * np.arange(size)], 2 * size)
        return fft.irfft((plain.conj() * (size * plain - 2 * ramped)).real)[:size] / column[0]

    def deviation(self, rng: np.random.Generator) -> Float[np.ndarray, " missing"]:
        """A draw from the prior, less what its other samples would predict."""
        sound = _coloured(self.spectrum, 2 * len(self.spectrum) - 2, rng)
        return sound[self.place] - self.mean(sound)

    def _first_column(self) -> Float[np.ndarray, " missing"]:
        return self._solve(np.eye(1, self.place.stop - self.place.start)[0])

    def _solve(self, values: Float[np.ndarray, " missing"]) -> Float[np.ndarray, " missing"]:
        return linalg.solve_toeplitz(precision_row(self.spectrum)[: len(values)], values)


def _abruptness(side: Float[np.ndarray, " sample"], edge: int) -> float:
    """``side`` leads away from a silence. A wave that is crossing zero shows in its slope."""
    slopes = np.abs(np.diff(side))
    if len(slopes) <= edge or not slopes.any():
        return 0.0
    if np.abs(side[: 4 * edge]).max() < _LEAST_STEPS * slopes[slopes > 0].min():
        return 0.0
    return max(float(np.mean(x[:edge] ** 2) / np.mean(x**2)) ** 0.5 for x in (side, slopes))


def _coloured(
    spectrum: Float[np.ndarray, " frequency"], size: int, rng: np.random.Generator
) -> Float[np.ndarray, " size"]:
    gain = np.interp(fft.rfftfreq(size), np.linspace(0, 0.5, len(spectrum)), spectrum) ** 0.5
    return fft.irfft(gain * fft.rfft(rng.normal(size=size)), size)


def _forget(
    repair: Repair, heard: Float[np.ndarray, " heard"], gap: slice, reach: int, seed: Seed | None
) -> None:
    """Deep in a long gap the posterior is the prior: no mean, and the spectrum of what is heard."""
    size = gap.stop - gap.start
    depth = np.minimum(np.arange(size), np.arange(size)[::-1])
    lost = np.minimum(depth / reach, 1) ** 2
    repair.variance[gap] += lost * (np.sum(heard**2) / max(len(heard), 1) - repair.variance[gap])
    if seed and len(heard) > 1:
        prior = _coloured(np.abs(fft.rfft(heard)) ** 2 / len(heard), size, seed.at(gap.start + 1))
        repair.deviation[gap] = (1 - lost) ** 0.5 * repair.deviation[gap] + lost**0.5 * prior
