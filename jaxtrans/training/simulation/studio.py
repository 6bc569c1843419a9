"""What happens to a sound between the instrument and the file: room, microphone, noise, codec."""

import io

import numpy as np
import soundfile
from numpy.random import Generator
from scipy import fft

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.training.simulation.sampler import CLIP_SAMPLES, Sound, add, burst
from jaxtrans.training.simulation.scores import CLIP_S

_TAIL = 2 * RATE_HZ
_SIZE = CLIP_SAMPLES + _TAIL
_HZ = fft.rfftfreq(_SIZE, 1 / RATE_HZ).astype(np.float32)
_OCTAVES = np.log2(np.maximum(_HZ, 20) / 20)


def colour(rng: Generator, sound: Sound) -> Sound:
    """One instrument's own body and place: broad and narrow bumps, and a tilt."""
    gain_db = _bumps(rng, 1.0, 3.5) + _bumps(rng, 5.0, rng.uniform(0, 3.5))
    gain_db += rng.normal(0, 1.8) * (_OCTAVES - 4)
    return fft.irfft(fft.rfft(sound, _SIZE) * 10 ** (gain_db / 20))[:CLIP_SAMPLES]


def record(rng: Generator, sound: Sound, *, longest_reverb_s: float) -> Sound:
    spectrum = fft.rfft(sound, _SIZE)
    if rng.random() < 0.85:
        spectrum *= fft.rfft(_room(rng, longest_reverb_s), _SIZE)
    spectrum /= np.sqrt(1 + (np.float32(2 ** rng.uniform(4, 7.6)) / (_HZ + 1)) ** 4)
    sound = fft.irfft(spectrum)[:CLIP_SAMPLES]
    sound /= sound.std() + 1e-9
    for _ in range(rng.poisson(1.0)):  # chairs, pedals and pages
        knock = burst(rng, rng.uniform(0.004, 0.08)) * 10 ** rng.uniform(-1.8, 0)
        add(sound, knock, rng.uniform(0, CLIP_S))
    if rng.random() < 0.92:
        sound += _noise(rng) * np.float32(10 ** (-rng.triangular(12, 42, 65) / 20))
    if rng.random() < 0.12:
        cutoff = 1 / (1 + (_HZ / np.float32(rng.uniform(3000, 7000))) ** 24)
        sound = fft.irfft(fft.rfft(sound, _SIZE) * cutoff)[:CLIP_SAMPLES]
    sound /= np.abs(sound).max() + 1e-9
    if rng.random() < 0.04:
        sound = np.tanh(sound * np.float32(rng.uniform(1, 2.5)))
    return _through_codec(rng, 0.8 * sound) if rng.random() < 0.05 else sound


def _bumps(rng: Generator, per_octave: float, spread_db: float) -> Sound:
    knots = rng.normal(0, spread_db, int(9 * per_octave) + 2)
    return np.interp(_OCTAVES * per_octave, np.arange(len(knots)), knots).astype(np.float32)


def _room(rng: Generator, longest_reverb_s: float) -> Sound:
    """An impulse response: the direct sound, a few walls, and a tail whose treble dies first."""
    time_s = np.arange(_TAIL, dtype=np.float32) / RATE_HZ
    reverb_s = np.exp(rng.uniform(np.log(0.2), np.log(longest_reverb_s)))
    white = rng.standard_normal(_TAIL, np.float32)
    dull = np.convolve(white, np.hanning(9) / 4, "same")
    tail = (
        dull * np.exp(-6.9 * time_s / reverb_s)
        + (white - dull) * np.exp(-14 * time_s / reverb_s) / 2
    )
    tail *= np.minimum(1, time_s / rng.uniform(0.005, 0.04))
    response = tail / np.linalg.norm(tail) * 10 ** (rng.uniform(-20, 1) / 20)
    response[rng.integers(16, 500, 5)] += rng.normal(0, rng.uniform(0, 0.25), 5)
    response[0] = 1
    return response.astype(np.float32)


def _noise(rng: Generator) -> Sound:
    gain_db = _bumps(rng, 1.0, 4) - np.float32(rng.uniform(0, 7)) * _OCTAVES
    white = rng.standard_normal(2 * len(_HZ), np.float32).view(np.complex64)
    noise = fft.irfft(white * 10 ** (gain_db / 20))[:CLIP_SAMPLES]
    noise /= noise.std()
    if rng.random() < 0.1:
        mains = 2 * np.pi * rng.choice([50, 60]) * np.arange(CLIP_SAMPLES) / RATE_HZ
        noise += sum(rng.uniform(0, 0.3) * np.sin(k * mains) for k in (1, 2, 3))
    return noise


def _through_codec(rng: Generator, sound: Sound) -> Sound:
    file = io.BytesIO()
    soundfile.write(file, sound, RATE_HZ, format="OGG", compression_level=rng.uniform(0.6, 1))
    file.seek(0)
    return soundfile.read(file, dtype="float32")[0][:CLIP_SAMPLES]
