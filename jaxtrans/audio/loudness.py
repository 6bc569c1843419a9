"""The spectrogram that the template models explain: log-frequency magnitudes, compressed."""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxtrans.audio.chunks import Chunk, chunks
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.resynthesis import resynthesise
from jaxtrans.audio.spectrogram import (
    NUM_BINS,
    RATE_HZ,
    bin_pitches,
    log_frequency_filters,
    magnitude,
    stft,
)
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.pitch import pitch_to_hz
from jaxtrans.core.results.sound import Sound
from jaxtrans.core.runtime.kernels import precise

WINDOW = 2048
COMPRESSION = 0.65  # lets quiet partials count; it scored better than magnitude or power
SCALE = 100.0  # a sinusoid at the recording's level comes to about this many counts
_FULL_WEIGHT_HZ = 800


def emphasis() -> Float[np.ndarray, " bin"]:
    """Low bins repeat the same few FFT bins, and would let rumble outvote the partials."""
    return np.minimum(1, pitch_to_hz(bin_pitches()) / _FULL_WEIGHT_HZ).astype(np.float32)


def to_magnitudes(counts: Float[np.ndarray, "frame bin"]) -> Float[np.ndarray, "frame bin"]:
    """Undo the compression and the emphasis."""
    return (counts / SCALE) ** (1 / COMPRESSION) / emphasis()


def as_sound(
    counts: Float[np.ndarray, "frame bin"], hop: int, key: PRNGKeyArray, tuning_cents: float
) -> Sound:
    """A model's counts as audio, with random phases."""
    if counts.shape[1] != NUM_BINS:
        raise JaxtransError(f"only a spectrogram with the {NUM_BINS} bins of prepare can be heard")
    rng = np.random.default_rng(int(jax.random.bits(key)))
    return Sound.audible(resynthesise(rng, to_magnitudes(counts), hop, tuning_cents), RATE_HZ)


def filters(tuning_cents: float | Float[AnyArray, ""]) -> Float[AnyArray, "fft_bin bin"]:
    return log_frequency_filters(WINDOW, tuning_cents) * emphasis()[None]


def samples_under(recording: Recording, chunk: Chunk, hop: int) -> Float[np.ndarray, " sample"]:
    """All that the chunk's windows cover."""
    return recording.read(chunk.start * hop + (hop - WINDOW) // 2, (chunk.size - 1) * hop + WINDOW)


def observed_frames(recording: Recording, chunk: Chunk, hop: int) -> Bool[np.ndarray, " frame"]:
    """Which of the chunk's frames lie within the recording, with no gap under their windows."""
    frames = np.arange(chunk.size)
    seen = recording.observed(chunk.start * hop + (hop - WINDOW) // 2, frames[-1] * hop + WINDOW)
    hidden = np.append(0, np.cumsum(~seen))
    inside = (chunk.start + frames >= 0) & ((chunk.start + frames) * hop < recording.num_samples)
    return inside & (hidden[frames * hop + WINDOW] == hidden[frames * hop])


class Analyser:
    """A recording's spectrogram, a chunk at a time. Frame ``n`` is centred on the ``n``-th hop."""

    def __init__(self, recording: Recording, hop: int, fall: int | None = None) -> None:
        self.num_frames = -(-recording.num_samples // hop)
        self._recording, self._hop, self._fall = recording, hop, fall
        self._filters = jax.device_put(filters(recording.tuning_cents))

    def __call__(self, chunk: Chunk) -> Float[Array, "frame bin"]:
        samples = samples_under(self._recording, chunk, self._hop)
        return counts(samples, self._filters, self._hop, self._fall)

    def whole(self) -> Float[np.ndarray, "frame bin"]:
        return np.concatenate(
            [np.asarray(self(each))[each.own] for each in chunks(self.num_frames, 128)]
        )


@precise("hop", "fall")
def counts(
    samples: Float[Array, " sample"], filters: Array, hop: int, fall: int | None
) -> Float[Array, "frame bin"]:
    return SCALE * (magnitude(stft(samples, WINDOW, hop, fall)) @ filters) ** COMPRESSION
