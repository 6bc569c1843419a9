"""The settings of the two models, and the spectrogram that they see."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.audio.chunks import Chunk
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ, bin_pitches, log_frequency_filters, stft
from jaxtrans.core.pitch import pitch_to_hz
from jaxtrans.models.factorization.likelihoods import Likelihood, Spectrogram

WINDOW = 2048
HOP = 512
HOP_S = HOP / RATE_HZ
NUM_LEVELS = 12  # of velocity
NUM_NOISE_BANDS = 8
TIMBRE_AGES_S = ((0.0, 0.12), (0.07, 0.45), (0.3, np.inf))  # when a note uses each of its templates
_FULL_WEIGHT_HZ = 800


@dataclass(frozen=True)
class Settings:
    """What distinguishes the two models, and the sizes of the work.

    Attributes:
        compression: The models see the spectrogram's magnitudes to this power...
        scale: ...times this, which for ``intensity`` makes them counts.
        floor: The noise that is always there, in the same units.
        weight: The worth of a cell against the prior on the roll.
        template_shape: How firmly templates keep to the profile as they adapt to a recording.
        coupling: The shape of the gamma chain on a note's excitations.
        restrike: The chance per frame that the chain breaks, as when a key is struck or damped.
    """

    likelihood: Likelihood
    compression: float
    scale: float
    floor: float
    weight: float
    template_shape: float
    coupling: float = 10.0
    restrike: float = 0.15
    adaptations: int = 1
    adaptation_chunks: int = 3
    chunk_frames: int = 384
    margin_frames: int = 32

    @property
    def floor_mean(self) -> float:
        return self.floor**self.likelihood.power


def emphasis() -> Float[np.ndarray, " bin"]:
    """Low bins repeat the same few FFT bins, and would let thumps and rumble outvote the partials."""
    return np.minimum(1, pitch_to_hz(bin_pitches()) / _FULL_WEIGHT_HZ).astype(np.float32)


def num_frames(recording: Recording) -> int:
    return -(-recording.num_samples // HOP)


class Analyser:
    """A recording's spectrogram, a chunk at a time. Frame ``n`` covers the ``n``-th hop."""

    def __init__(self, recording: Recording, settings: Settings) -> None:
        self._recording, self._settings = recording, settings
        self._filters = jax.device_put(log_frequency_filters(WINDOW, recording.tuning_cents) * emphasis())

    def __call__(self, chunk: Chunk) -> Spectrogram:
        start = chunk.start * HOP + (HOP - WINDOW) // 2
        samples = self._recording.read(start, (chunk.size - 1) * HOP + WINDOW)
        return _magnitudes(samples, self._filters, self._settings.compression, self._settings.scale)


@jax.jit
def _magnitudes(
    samples: Float[Array, " sample"], filters: Array, compression: float, scale: float
) -> Spectrogram:
    return scale * (jnp.abs(stft(samples, WINDOW, HOP)) @ filters) ** compression
