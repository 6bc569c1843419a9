"""Proposals from the spectrum: Whittle's approximation to the evidence, on a grid of pitches."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.core.kernels import precise
from jaxtrans.models.gabor.priors import RATE_HZ, Prior, Tone
from jaxtrans.models.gabor.segment import HOP, Segment

_CELLS = 640
_BINS = 750
_SNR = 50.0  # of a first partial's peak
_CANDIDATES, _BEAM = 48, 8


class Combs(NamedTuple):
    """The spectrum of a note at the middle of each cell of the pitch range, over the noise's."""

    pitch: Float[Array, " cell"]
    spectrum: Float[Array, "cell bin"]
    inverse: Float[Array, "cell bin"]
    log_det: Float[Array, " cell"]

    def scores(self, segment: Segment, power: Float[Array, " bin"]) -> Float[Array, " cell"]:
        return _score(segment, self.inverse @ power, self.log_det)

    def log_proposal(self, segment: Segment, residual: Float[Array, "hop sample"]) -> Array:
        """Each cell's chance: wide enough that a wrong note can be proposed, and so removed."""
        scores = self.scores(segment, _power(segment, residual))
        sharp = jax.nn.softmax(3 * (scores - scores.mean()) / (scores.std() + 1e-3))
        return jnp.log(0.8 * sharp + 0.2 / len(scores))


@precise("partials")
def combs(prior: Prior, partials: int) -> Combs:
    span = prior.highest_pitch - prior.lowest_pitch
    pitch = prior.lowest_pitch + span * (jnp.arange(_CELLS) + 0.5) / _CELLS
    zeros = jnp.zeros((_CELLS, partials))
    tones = Tone(pitch > 0, pitch, jnp.full(_CELLS, partials), zeros, 0 * pitch)
    hz = (jnp.arange(_BINS) + 0.375) * RATE_HZ / (2 * _BINS)

    def add(total: Array, partial: tuple[Array, Array]) -> tuple[Array, None]:
        away = (hz - partial[0][:, None]) * 2 * HOP / RATE_HZ
        hann = jnp.sinc(away) + (jnp.sinc(away - 1) + jnp.sinc(away + 1)) / 2
        return total + _SNR * partial[1][:, None] * hann**2, None

    each = prior.partials_hz(tones).T, prior.envelope(tones).T
    spectrum = jax.lax.scan(add, jnp.zeros((_CELLS, _BINS)), each)[0]
    return Combs(pitch, spectrum, 1 / (1 + spectrum), jnp.log1p(spectrum).sum(axis=1))


def likely_chords(
    table: Combs, segment: Segment, places: int, count: int
) -> tuple[Array, Float[Array, "chord place"]]:
    """The best ``count`` chords of a beam search: which places are alive, and their pitches."""
    power, prior = _power(segment, segment.audio), segment.prior
    alone = table.scores(segment, power)
    peak = alone == jax.lax.reduce_window(alone, -jnp.inf, jax.lax.max, (9,), (1,), "SAME")
    cells = jax.lax.top_k(jnp.where(peak, alone, alone - 1e5), _CANDIDATES)[1]
    pitch, spectra, single = table.pitch[cells], table.spectrum[cells], jnp.eye(_CANDIDATES)
    close = (jnp.abs(pitch[:, None] - pitch) <= prior.least_interval + 1e-3).astype(power.dtype)

    def grow(chords: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        variance = (1 + chords @ spectra)[:, None] + spectra
        scores = _score(segment, (1 / variance) @ power, jnp.log(variance) @ jnp.ones(_BINS))
        scores, best = jax.lax.top_k(jnp.where(chords @ close > 0, -1e9, scores).ravel(), 8 * _BEAM)
        grown = chords[best // _CANDIDATES] + single[best % _CANDIDATES]
        repeated = jnp.tril(grown @ grown.T == grown.sum(axis=1), -1).any(axis=1)
        scores, best = jax.lax.top_k(jnp.where(repeated, -1e9, scores), _BEAM)
        return grown[best], (grown[best], scores)

    chords, scores = jax.lax.scan(grow, 0 * single[:_BEAM], length=places)[1]
    chords = jnp.pad(chords.reshape(-1, _CANDIDATES), ((0, 1), (0, 0)))  # and silence
    scores = jnp.append(scores, _score(segment, power.sum(), jnp.zeros(())))
    sizes = chords.sum(axis=1).astype(int)
    scores += prior.log_notes(places)[sizes] - prior.note_cost * sizes
    alive, members = jax.lax.top_k(chords[jax.lax.top_k(scores, count)[1]], places)
    return alive > 0, pitch[members]


def _power(segment: Segment, audio: Float[Array, "hop sample"]) -> Float[Array, " bin"]:
    """The periodogram in equal bands, summing to the mean power."""
    place = (jnp.arange(audio.size) + 0.5) / segment.length
    taper = jnp.sqrt(jnp.sin(jnp.pi * place).clip(0)) * (place < 1)
    size = 2 * _BINS * int(np.ceil(audio.size / (2 * _BINS)))
    spectrum = jnp.fft.rfft(audio.ravel() * taper, size)[:-1]
    power = (spectrum.real**2 + spectrum.imag**2).reshape(_BINS, -1).sum(axis=1)
    return power * 2 / (size * (taper @ taper))


def _score(segment: Segment, misfit: Array, log_det: Array) -> Array:
    return -segment.length / 2 * (log_det / _BINS + jnp.log(segment.prior.noise_floor + misfit))
