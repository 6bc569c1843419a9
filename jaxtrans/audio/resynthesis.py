"""From a log-frequency magnitude spectrogram back to sound."""

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.spectrogram import BINS_PER_SEMITONE, RATE_HZ, bin_pitches
from jaxtrans.core.music.pitch import pitch_to_hz


def resynthesise(
    rng: np.random.Generator,
    magnitudes: Float[np.ndarray, "frame bin"],
    hop: int,
    tuning_cents: float = 0.0,
) -> Float[np.ndarray, " sample"]:
    """A sinusoid for each spectral peak. Frame ``n`` is centred ``n`` hops in.

    Each semitone keeps a running phase, so that a partial joins up from frame to frame.
    """
    sound = np.zeros((len(magnitudes) + 1) * hop, np.float32)
    offsets, fade = np.arange(-hop, hop), np.hanning(2 * hop + 1)[:-1]
    phases = rng.uniform(0, 2 * np.pi, magnitudes.shape[1] // BINS_PER_SEMITONE)
    speeds, pitches = np.zeros_like(phases), bin_pitches() + tuning_cents / 100
    for frame, spectrum in enumerate(np.log(magnitudes + 1e-12)):
        left, top, right = spectrum[:-2], spectrum[1:-1], spectrum[2:]
        peak = np.flatnonzero((top > left) & (top >= right) & (top > max(top.max() - 6, -20)))
        shift = 0.5 * (left - right)[peak] / (left - 2 * top + right)[peak]
        speed = 2 * np.pi * pitch_to_hz(pitches[peak + 1] + shift / BINS_PER_SEMITONE) / RATE_HZ
        track = (peak + 1) // BINS_PER_SEMITONE
        phases[track] += hop * (speeds[track] + speed) / 2
        speeds[track] = speed
        waves = np.sin(phases[track, None] % (2 * np.pi) + speed[:, None] * offsets)
        sound[frame * hop : (frame + 2) * hop] += fade * (np.exp(top[peak]) @ waves)
    return sound[hop:]
