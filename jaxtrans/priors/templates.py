"""Prior knowledge of spectra on the log-frequency axis, for the models that use templates."""

import numpy as np
from jaxtyping import Bool, Float

from jaxtrans.audio.loudness import COMPRESSION, WINDOW, emphasis
from jaxtrans.audio.spectrogram import BINS_PER_SEMITONE, NUM_BINS, RATE_HZ, bin_pitches
from jaxtrans.core.music.pitch import LOWEST_KEY, NUM_KEYS, pitch_to_hz

_NEIGHBOURLY_SEMITONES = 12  # a heard key says little about keys further off than this


def harmonic_combs(power: float = 1.0) -> Float[np.ndarray, "key bin"]:
    """A first guess at the counts, or at a power of them: partials that fall as 1/n."""
    number = np.arange(1, 41)
    partials_hz = pitch_to_hz(LOWEST_KEY + np.arange(NUM_KEYS))[:, None, None] * number
    width_hz = np.hypot(RATE_HZ / WINDOW, 0.012 * partials_hz)
    distance = (pitch_to_hz(bin_pitches())[:, None] - partials_hz) / width_hz
    magnitudes = (np.exp(-0.5 * distance**2) / number).sum(axis=2) + 1e-3
    return normalised((magnitudes * emphasis()) ** (power * COMPRESSION))


def noise_bands(count: int, num_bins: int = NUM_BINS) -> Float[np.ndarray, "band bin"]:
    """Smooth overlapping bands, too broad to pass for a note."""
    distance = np.linspace(0, count - 1, num_bins) - np.arange(count)[:, None]
    return normalised(np.exp(-(distance**2)) + 1e-6)


def normalised(templates: Float[np.ndarray, "*each bin"]) -> Float[np.ndarray, "*each bin"]:
    return (templates / templates.sum(axis=-1, keepdims=True)).astype(np.float32)


def fill_unheard(
    learned: Float[np.ndarray, "key *each bin"],
    heard: Bool[np.ndarray, " key"],
    before: Float[np.ndarray, "key *each bin"],
) -> Float[np.ndarray, "key *each bin"]:
    """Unheard keys get their heard neighbours' templates, transposed; far from any, ``before``."""
    filled, known = np.array(learned), np.flatnonzero(heard)
    for key in np.flatnonzero(~heard):
        neighbours = [*known[known < key][-1:], *known[known > key][:1]]
        blend = before[key] / _NEIGHBOURLY_SEMITONES**2
        for other in neighbours:
            source = np.arange(NUM_BINS) - BINS_PER_SEMITONE * (key - other)
            inside = (source >= 0) & (source < NUM_BINS)
            moved = np.where(inside, learned[other][..., source % NUM_BINS], before[key])
            blend = blend + moved / (key - other) ** 2
        filled[key] = blend
    return normalised(filled)
