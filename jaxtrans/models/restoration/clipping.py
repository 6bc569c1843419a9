"""Clipping: samples of which we know only that they lay beyond a level."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrans.audio.stft import istft, stft, window_size
from jaxtrans.core.fields import POSITIVE, PROBABILITY, Checked, count, numeric
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.restoration.repair import Repair, Seed, runs
from jaxtrans.models.restoration.variances import likeliest_variances, wiener

_WINDOWS_S = (0.064, 0.128, 0.256, 0.512)  # the steps take these in turn
_SHIFT = 1237  # samples that the frames move at each step, so that no place is always at an edge
_FLAT_SAMPLES = 3  # a crest that falls between two samples makes two equal
_NEAR = 0.005  # of the level: a natural crest leaves more samples this near than at the level
_HEAVY = 0.4  # with this share of its samples clipped, a block gets the most steps
_KEPT = 3  # the estimates of this many last rounds are averaged


class Clipping(Checked):
    """How clipped samples are inferred under the variance model, with noise that is annealed away.

    >>> jaxtrans.restoration.Clipping(most_rounds=50).most_rounds  # slower, and a little better
    50

    Attributes:
        first_noise: The noise's variance at the first step, over the square of the clipping level.
        last_noise: The same at the last step.
        fewest_rounds: For light clipping. A round is one step at each of four resolutions.
        most_rounds: For heavy clipping.
        momentum: The share of each step that is carried into the next.
        memory: The share of the constraints' past corrections that is kept, as in ADMM.
        spread: The standard deviation of a crest, over its height beyond the level. The annealing
            finds only a mode, so this share was measured on recordings.
    """

    first_noise: float = numeric(6.0, POSITIVE)
    last_noise: float = numeric(1e-6, POSITIVE)
    fewest_rounds: int = count(18, least=_KEPT)
    most_rounds: int = count(25, least=_KEPT)
    momentum: float = numeric(0.8, PROBABILITY)
    memory: float = numeric(0.7, PROBABILITY)
    spread: float = numeric(0.3, POSITIVE)

    def clipped(self, samples: Float[np.ndarray, " sample"]) -> Bool[np.ndarray, " sample"]:
        """The samples at a level where crests are flat, on either side of zero."""
        found = _at_ceiling(samples) | _at_ceiling(-samples)
        square = found.sum() > 0.95 * np.count_nonzero(samples)  # which is a synthesiser's own wave
        return found & ~square

    def restore(
        self,
        samples: Float[np.ndarray, " sample"],
        clipped: Bool[np.ndarray, " sample"],
        missing: Bool[np.ndarray, " sample"],
        rate: int,
        seed: Seed | None = None,
    ) -> Repair:
        """``missing`` samples are left free, and come back as they were."""
        level = float(np.abs(samples[clipped]).max())
        sound = (samples / level).astype(np.float32)
        least = np.where(missing | clipped & (sound < 0), -np.inf, sound)
        most = np.where(missing | clipped & (sound > 0), np.inf, sound)
        heaviness = min(1.0, clipped.sum() / np.count_nonzero(samples) / _HEAVY) ** 0.5
        rounds = round(self.fewest_rounds + heaviness * (self.most_rounds - self.fewest_rounds))
        sizes = [window_size(seconds, rate) for seconds in _WINDOWS_S]
        noises = np.geomspace(self.first_noise, self.last_noise, rounds * len(sizes))
        bounds, state = jax.device_put(((least, most), (sound, sound, 0 * sound)))
        kept: list = []
        for n, noise in enumerate(noises):
            settings = np.array([noise, self.momentum, self.memory], np.float32)
            state = step(state, bounds, settings, n * _SHIFT, size=sizes[n % len(sizes)])
            kept = [*kept[1 - _KEPT * len(sizes) :], state[0]]
        repair = Repair.untouched(samples)._replace(damaged=clipped)
        estimate = level * np.mean(kept, axis=0, dtype=float)
        beyond = np.where(clipped, (np.abs(estimate) - np.abs(samples)).clip(0), 0)
        repair.mean[:] += np.sign(samples) * beyond
        crest = np.cumsum(np.diff(clipped, prepend=False) & clipped)[clipped] - 1
        heights = np.sqrt(np.bincount(crest, beyond[clipped] ** 2) / np.bincount(crest))[crest]
        std = self.spread * np.sqrt(beyond[clipped] * heights)
        repair.variance[clipped] = std**2
        if seed:
            shocks = seed.at(0).normal(size=crest[-1] + 1)[crest]
            deviation = np.maximum(std * shocks, -beyond[clipped])
            repair.deviation[clipped] = np.sign(samples[clipped]) * deviation
        return repair


@precise("size")
def step(
    state: tuple[Array, Array, Array],
    bounds: tuple[Array, Array],
    settings: Float[Array, " 3"],
    shift: int,
    size: int,
) -> tuple[Array, Array, Array]:
    """The coefficients' posterior mean given the sound, and then the nearest sound in bounds."""
    (last, ahead, debt), (noise, momentum, memory) = state, settings
    heard = stft(jnp.roll(ahead + debt, shift), size, 2)
    variances = likeliest_variances(heard, noise)
    free = jnp.roll(istft(wiener(heard, variances, noise), 2), -shift)
    sound = jnp.clip(free - memory * debt, *bounds)
    return sound, sound + momentum * (sound - last), memory * (debt + sound - free)


def _at_ceiling(samples: Float[np.ndarray, " sample"]) -> Bool[np.ndarray, " sample"]:
    """The level is the highest with a flat crest. A few clicks may lie above it."""
    flats = runs((samples[1:] == samples[:-1]) & (samples[1:] > 0))
    flats = flats[flats[:, 1] - flats[:, 0] >= _FLAT_SAMPLES - 1]
    if not len(flats):
        return np.zeros(len(samples), bool)
    level, slopes = samples[flats[:, 0]].max(), np.abs(np.diff(samples))
    width = max(_NEAR * level, 3.5 * slopes[slopes > 0].min(initial=level))
    at_level = samples == level
    others = np.count_nonzero(samples > level - width) - at_level.sum()
    return at_level & (at_level.sum() > others)
