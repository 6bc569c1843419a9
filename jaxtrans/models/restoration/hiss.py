"""Steady noise: measuring its spectrum, and the posterior of the music beneath it."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import gammaincinv

from jaxtrans.audio.stft import analysed, power, stft, synthesised, window_size
from jaxtrans.core.fields import POSITIVE, Checked, numeric
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.base import shipped
from jaxtrans.models.restoration import averaging
from jaxtrans.models.restoration.repair import Repair, Seed

_NETWORK_HZ = 8000  # above this there is little music, and the estimates are averaged evenly
_LEAST_MUSIC = 0.03  # of the noise's variance: music this faint may lie unseen in any cell
_MUSIC_DB = 3.0  # a band that is less than this above the quiet ones probably holds faint music
_WEIGHTS = ("first", "first_bias", "second", "second_bias", "last", "last_bias")
_PATCH = (8, 4)  # frames and bins of the main window, whose mean power is one measurement
_PATCH_CELLS = 10.5  # how many independent cells that is worth
_BAND_PATCHES = 8  # side by side, about 250 Hz
_LEVELS_DB = np.arange(-160, 40, 0.1)
_QUANTILES = np.array([0.05, 0.3])


class Hiss(Checked):
    """How steady noise is told from music.

    >>> jaxtrans.restoration.Hiss(strength=1.5).strength
    1.5

    Attributes:
        steadiness_db: A band shows the noise if its quiet moments vary by no more than this beyond
            what Gaussian noise would. Other bands take the level of the nearest that do.
        strength: Multiplies the measured variance of the noise.
    """

    steadiness_db: float = numeric(0.7, POSITIVE)
    strength: float = numeric(1.0, POSITIVE)

    def measure(
        self, blocks: Iterable[tuple[Float[np.ndarray, "channel sample"], slice]], rate: int
    ) -> Float[np.ndarray, "channel band"]:
        """The noise's variance in bands of equal width. Each block says which part is its own."""
        size, counts = window_size(averaging.WINDOWS_S[0], rate), np.zeros((), int)
        for block, own in blocks:
            levels, span = np.asarray(_patch_levels(block, size=size)), _PATCH[0] * size // 4
            first = own.start // span
            levels = levels[..., first : max(first + 1, own.stop // span), :]
            counts = counts + np.array(
                [[np.histogram(band, _LEVELS_DB)[0] for band in channel] for channel in levels]
            )
        return self.strength * np.array([self._floor(each) for each in counts])

    def remove(
        self,
        samples: Float[np.ndarray, " sample"],
        noise: Float[np.ndarray, " band"],
        rate: int,
        seed: Seed | None = None,
    ) -> Repair:
        layers = {name: shipped("restoration", name)() for name in _WEIGHTS}
        centres, stds = (np.arange(len(noise)) + 0.5) / len(noise), []
        for seconds in averaging.WINDOWS_S:
            places = np.linspace(0, 1, window_size(seconds, rate) // 2 + 1)
            stds.append(np.exp(np.interp(places, centres, np.log(noise) / 2)).astype(np.float32))
        means = np.asarray(averaging.posterior_means(samples.astype(np.float32), stds))
        mean = averaging.averaged(layers, means, round(_NETWORK_HZ * (2 * len(stds[0]) - 2) / rate))
        music = averaging.blurred(power(mean), 0, 1) + _LEAST_MUSIC
        cells = stds[0] ** 2 * music / (music + 1)
        hop = len(samples) // len(cells)
        variance = np.interp(np.arange(len(samples)) / hop, np.arange(len(cells)), cells.mean(1))
        repair = Repair.untouched(np.asarray(synthesised(mean * stds[0])))
        if seed:
            shocks = analysed(seed.at(1).normal(size=len(samples)), size=4 * hop)
            repair.deviation[:] = synthesised(shocks * cells**0.5)
        return repair._replace(variance=variance)

    def _floor(self, counts: Float[np.ndarray, "band level"]) -> Float[np.ndarray, " band"]:
        shares = np.cumsum(counts, axis=1) / counts.sum(axis=1, keepdims=True).clip(1)
        found = _LEVELS_DB[(shares[..., None] >= _QUANTILES).argmax(axis=1)]
        low, high = (found - 10 * np.log10(gammaincinv(_PATCH_CELLS, _QUANTILES) / _PATCH_CELLS)).T
        levels = (low + high) / 2
        steady = np.flatnonzero((high - low < self.steadiness_db) | (levels == levels.min()))
        levels = np.minimum(levels, np.interp(np.arange(len(levels)), steady, levels[steady]))
        excess = (levels - np.quantile(levels, 0.2)).clip(0)
        return 10 ** ((levels - excess / (1 + (excess / _MUSIC_DB) ** 2)) / 10)


@precise("size")
def _patch_levels(
    block: Float[Array, "channel sample"], size: int
) -> Float[Array, "channel band patch beside"]:
    cells, width = power(stft(block, size)), _PATCH[1] * _BAND_PATCHES
    bands = cells.shape[-1] // width
    cells = cells[..., : bands * width]
    patches = cells.reshape(len(block), -1, _PATCH[0], bands, _BAND_PATCHES, _PATCH[1])
    return 10 * jnp.log10(patches.mean(axis=(2, 5)) + 1e-30).transpose(0, 2, 1, 3)
