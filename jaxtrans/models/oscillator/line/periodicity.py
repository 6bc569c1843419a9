"""Smoothing the tracker's path by the periodicity of the audio on both sides of each frame.

The filter hears only the past, so it trails a glide and is slow to hear a soft start. It can also
take a strong harmonic, or a resonant breath, for a note. A second Viterbi pass mends these. Its
evidence is the normalised autocorrelation, and its prior is to stay near the tracker's path.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.music.pitch import pitch_to_hz
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.oscillator.settings import Periodicity

_WINDOWS = (4, 6, 8, 16)  # blocks; a pitch takes the first that holds enough of its periods
_LOWEST_HZ = 20
_CENTRE = 0.25  # the place in its block of which a frame tells
_VIBRATO_BINS = 5  # a partial may move within these without making flux


class Measures(NamedTuple):
    """For each frame. ``pitch`` is NaN where unvoiced.

    ``loudness`` is the compressed spectrum's sum in dB, and ``flux`` its rise as a share of that.
    """

    pitch: Float[AnyArray, " frame"]
    confidence: Float[AnyArray, " frame"]
    power: Float[AnyArray, " frame"]
    loudness: Float[AnyArray, " frame"]
    flux: Float[AnyArray, " frame"]


def lag_weights(
    rules: Periodicity, pitches: Float[np.ndarray, " pitch"], rate_hz: int, block: int
) -> list[Float[np.ndarray, "_bin _pitch"]]:
    """For each window, the map from a power spectrum to the autocorrelation at its pitches."""
    periods = rate_hz / pitch_to_hz(pitches)
    windows = np.searchsorted(block * np.array(_WINDOWS[:-1]), rules.least_periods * periods)
    weights = []
    for index, blocks in enumerate(_WINDOWS):
        own, length = periods[windows == index], blocks * block
        taper = np.abs(np.fft.rfft(_taper(length), 2 * length)) ** (2 * rules.compression)
        taper[0] /= 2
        multiples = np.ceil(rules.least_lag_s * rate_hz / own)
        total = np.zeros((length + 1, len(own)))
        for multiple in range(1, int(multiples.max(initial=1)) + 1):
            cos = np.cos(np.pi * np.arange(length + 1)[:, None] / length * multiple * own)
            total += (multiple <= multiples) / multiples * cos / (taper @ cos / taper.sum())
        weights.append(total.astype(np.float32))
    return weights


@precise()
def smooth_path(
    rules: Periodicity,
    flux_floor: float,
    weights: list[Float[Array, "_bin _pitch"]],
    pitches: Float[Array, " pitch"],
    audio: Float[Array, "frame sample"],
    tracked: Float[Array, " frame"],
    voiced: Bool[Array, " frame"],
) -> Measures:
    """``audio`` is in blocks of 10 ms. ``tracked`` is the pitch of the nearest ``voiced`` frame."""
    spectra = [_spectra(audio, blocks) for blocks in _WINDOWS]
    correlations = []
    for blocks, spectrum, weight in zip(_WINDOWS, spectra, weights, strict=True):
        lowest_bin = _LOWEST_HZ * 2 * blocks / 100
        compressed = _raised(spectrum, rules.compression) * (
            np.arange(spectrum.shape[1]) >= lowest_bin
        )
        correlations.append(compressed @ weight / (compressed.sum(axis=1, keepdims=True) + 1e-12))
    correlation = jnp.hstack(correlations[::-1])
    taper = _taper(_WINDOWS[0] * audio.shape[1])
    power = spectra[0].sum(axis=1) / len(taper) / (taper**2).sum()

    stray = jnp.minimum(
        rules.stray_cost * jnp.abs(pitches - tracked[:, None]), rules.most_stray_cost
    )
    quietness = (rules.quiet_db - 10 * jnp.log10(power + 1e-12)).clip(0)
    unvoiced = (
        jnp.where(voiced, rules.unvoiced_score, rules.mute_score) + rules.quiet_score * quietness
    )
    scores = correlation - stray
    path = _viterbi(rules, jnp.column_stack([scores, unvoiced]), pitches)
    sounding = path < len(pitches)

    pitch = jax.vmap(_peak, (0, 0, None))(correlation, path, pitches)
    pitch = jnp.where(
        voiced & (jnp.abs(pitch - tracked) < rules.agreeing), (pitch + tracked) / 2, pitch
    )
    chosen = jnp.take_along_axis(scores, (path * sounding)[:, None], axis=1)[:, 0]
    margin = jnp.where(sounding, chosen - unvoiced, unvoiced - scores.max(axis=1))
    confidence = jax.nn.sigmoid(rules.sharpness * margin)
    return Measures(
        jnp.where(sounding, pitch, jnp.nan),
        confidence,
        power,
        *_changes(spectra[0], rules.compression, flux_floor),
    )


def _raised(values: Array, exponent: float) -> Array:
    """A CPU takes logarithms and exponentials in vectors, but powers one at a time."""
    return jnp.exp(exponent * jnp.log(values))


def _taper(length: int) -> Float[np.ndarray, " sample"]:
    return np.hanning(length + 2)[1:-1].astype(np.float32)


def _spectra(audio: Float[Array, "frame sample"], blocks: int) -> Float[Array, "frame bin"]:
    """Power, in windows of so many blocks, padded to twice their length."""
    (count, block), length = audio.shape, blocks * audio.shape[1]
    before = length // 2 - round(_CENTRE * block)
    padded = jnp.pad(audio.ravel(), (before, length - before)).reshape(-1, block)
    frames = jnp.hstack([padded[first : first + count] for first in range(blocks)])
    spectra = jnp.fft.rfft(frames * _taper(length), 2 * length)
    return spectra.real**2 + spectra.imag**2


def _viterbi(
    rules: Periodicity, scores: Float[Array, "frame state"], pitches: Float[Array, " pitch"]
) -> Array:
    """The last state is unvoiced."""
    steps = jnp.minimum(rules.step_cost * jnp.abs(pitches - pitches[:, None]), rules.most_step_cost)
    costs = jnp.pad(steps, (0, 1), constant_values=rules.voicing_cost).at[-1, -1].set(0)

    def forward(before: Array, score: Array) -> tuple[Array, Array]:
        total = (before - costs).max(axis=1) + score
        return total - total.max(), total

    def back(later: Array, total: Array) -> tuple[Array, Array]:
        state = (total - costs[later]).argmax()
        return state, state

    _, totals = jax.lax.scan(forward, jnp.zeros(len(costs)), scores)
    return jax.lax.scan(back, totals[-1].argmax(), totals, reverse=True)[1]


def _peak(correlation: Float[Array, " pitch"], near: Array, pitches: Array) -> Float[Array, ""]:
    """The top of the parabola through the highest point next to ``near``."""
    around = jnp.arange(-1, 2)
    tried = (near + around).clip(1, len(pitches) - 2)
    top = tried[correlation[tried].argmax()]
    below, at, above = correlation[top + around]
    shift = (below - above) / jnp.minimum(below - 2 * at + above, -1e-9) / 2
    return pitches[top] + (pitches[1] - pitches[0]) * shift.clip(-0.5, 0.5)


def _changes(
    power: Float[Array, "frame bin"], compression: float, floor: float
) -> tuple[Array, Array]:
    """The loudness, and the flux from 20 ms before each frame to 10 ms after it."""
    compressed = _raised(power, compression / 2)
    total = compressed.sum(axis=1)
    padded = jnp.pad(compressed, ((2, 1), (0, 0)))
    before = jax.lax.reduce_window(
        padded[:-3], -jnp.inf, jax.lax.max, (1, _VIBRATO_BINS), (1, 1), "SAME"
    )
    nearby = jax.lax.reduce_window(total, -jnp.inf, jax.lax.max, (15,), (1,), [(3, 11)])
    flux = (padded[3:] - before).clip(0).sum(axis=1) / (nearby + floor)
    return 20 / compression * jnp.log10(total + 1), flux
