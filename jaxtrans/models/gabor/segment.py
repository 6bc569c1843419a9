"""One stretch of audio with no change of notes, made ready for the sampler."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.models.gabor.evidence import Atoms, Collapsed, collapse
from jaxtrans.models.gabor.priors import RATE_HZ, Prior, Tone

HOP = 600  # 54 ms between atoms
_SLACK = 30  # samples over a whole hop that do not call for another
_QUIET = 1e-3  # of the recording's power; a segment near it needs clearer notes


class Segment(NamedTuple):
    audio: Float[AnyArray, "hop sample"]
    atoms: Atoms
    prior: Prior

    @property
    def length(self) -> Float[Array, ""]:
        return self.atoms.heard.sum() * self.audio.shape[1]

    def halves(self, tones: Tone, snr: AnyArray) -> Float[Array, "sample four_partial"]:
        variance = snr * self.prior.envelope(tones)
        return self.atoms.halves(self.prior.partials_hz(tones).ravel(), variance.ravel())

    def together(self, tones: Tone, snr: AnyArray) -> tuple[Collapsed, Float[Array, ""]]:
        """All notes at once, and their log posterior given ξ² (Eq. 20)."""
        collapsed = collapse(self.atoms, self.halves(tones, snr), self.audio)
        shape = self.prior.noise_shape + self.length / 2
        rate = self.prior.noise_floor * self.length / 2
        return collapsed, collapsed.log_evidence(shape, rate) + self.prior.log_prob(tones)


class Colour(NamedTuple):
    """The filter that makes the noise white, as a gain at each of a few frequencies."""

    hz: Float[np.ndarray, " band"]
    gain: Float[np.ndarray, " band"]

    def at(self, hz: Float[np.ndarray, "*each"]) -> Float[np.ndarray, "*each"]:
        return np.interp(hz, self.hz, self.gain)

    def apply(self, audio: Float[np.ndarray, "*each sample"], power: int = 1) -> np.ndarray:
        """A ``power`` of -1 undoes it."""
        size = audio.shape[-1] + HOP
        gain = self.at(np.fft.rfftfreq(size, 1 / RATE_HZ)) ** power
        return np.fft.irfft(np.fft.rfft(audio, size) * gain, size)[..., :-HOP]


def prepare(audio: Float[np.ndarray, " sample"], prior: Prior, hops: int) -> tuple[Segment, Colour]:
    """Whitened, at unit power, and padded to ``hops``. ``audio`` is at the recording's level."""
    colour = _colour(audio, prior.whitening)
    colour = colour._replace(gain=colour.gain / (colour.apply(audio).std() + 1e-12))
    padded = np.zeros(hops * HOP, np.float32)
    padded[: len(audio)] = colour.apply(audio)[: len(padded)]
    heard = np.arange(hops) * HOP < max(1, len(audio) - _SLACK)
    atoms = Atoms.hann(HOP, heard.astype(float))
    if prior.steady:
        atoms = Atoms(np.repeat(atoms.heard, HOP), np.zeros(len(padded)), np.ones(1))
    floor = prior.noise_floor * (1 + 10 * _QUIET / (float(audio.var()) + 1e-9))
    prior = prior._replace(noise_floor=floor, note_cost=prior.note_cost * heard.sum() / 10)
    return Segment(padded.reshape(len(atoms.heard), -1), atoms, prior), colour


def _colour(audio: Float[np.ndarray, " sample"], whitening: float) -> Colour:
    centres = np.geomspace(40, RATE_HZ / 2, 40)[:, None]
    size = max(len(audio), 4 * HOP)
    power = np.abs(np.fft.rfft(audio * taper(len(audio)), size)) ** 2
    weights = np.exp(
        -0.5 * ((np.fft.rfftfreq(size, 1 / RATE_HZ) - centres) / (60 + centres / 20)) ** 2
    )
    smooth = weights @ power / weights.sum(axis=1) + 1e-20
    return Colour(centres[:, 0], (smooth / smooth.max() + 1e-4) ** (-whitening / 2))


def taper(length: int) -> Float[np.ndarray, " sample"]:
    return np.sqrt(np.sin(np.pi * (np.arange(length) + 0.5) / length))


def mean_sounds(segment: Segment, tones: Tone, snr: AnyArray) -> tuple[Array, Array]:
    """The posterior mean of each note's sound, and of its partials' amplitudes at each atom."""
    (notes, partials), halves = tones.detuning.shape, segment.halves(tones, snr)
    amplitudes = segment.together(tones, snr)[0].amplitudes()
    owner = jnp.tile(jnp.repeat(jnp.arange(notes), partials), 2)
    sounds = [segment.atoms.sound(halves, amplitudes * (owner == n)).ravel() for n in range(notes)]
    size = jnp.hypot(*amplitudes.reshape(-1, 2, notes, partials).transpose(1, 2, 0, 3))
    return jnp.stack(sounds), size * jnp.sqrt(snr * segment.prior.envelope(tones))[:, None]
