"""What happens to a sound between the instrument and the file: room, microphone, noise, codec."""

import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
from numpy.random import Generator
from scipy import fft

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.training.simulation.scores import CLIP_S
from jaxtrans.training.simulation.takes import CLIP_SAMPLES, Sound, add, burst, log_uniform

_TAIL = 2 * RATE_HZ
_DIRECT = 40  # samples at the head of an impulse response that are the direct sound
_SIZE = CLIP_SAMPLES + _TAIL
_HZ = fft.rfftfreq(_SIZE, 1 / RATE_HZ).astype(np.float32)
_OCTAVES = np.log2(np.maximum(_HZ, 20) / 20)


def colour(rng: Generator, sound: Sound) -> Sound:
    """One instrument's own body and place: broad and narrow bumps, and a tilt."""
    gain_db = _bumps(rng, 1.0, 3.5) + _bumps(rng, 5.0, rng.uniform(0, 3.5))
    gain_db += rng.normal(0, 1.8) * (_OCTAVES - 4)
    return fft.irfft(fft.rfft(sound, _SIZE) * 10 ** (gain_db / 20))[:CLIP_SAMPLES]


@dataclass(frozen=True)
class Studio:
    """Measured impulse responses and everyday noise, which stand beside invented ones."""

    rooms: tuple[Sound, ...] = ()
    ambience: tuple[Sound, ...] = ()

    @classmethod
    def load(cls, recordings: Path) -> "Studio":
        rooms, ambience = (read_all(recordings / name) for name in ("rooms", "noise"))
        return cls(tuple(room[np.abs(room).argmax() :][:_TAIL] for room in rooms), ambience)

    def record(self, rng: Generator, sound: Sound, *, hall: bool, bass: bool = False) -> Sound:
        """A ``hall`` may ring for long. With ``bass`` the microphone keeps the lowest octaves."""
        spectrum = fft.rfft(sound, _SIZE)
        if rng.random() < (0.67 if bass else 0.86):
            spectrum *= fft.rfft(self.room(rng, hall=hall), _SIZE)
        cut_hz = np.float32(log_uniform(rng, 16, 30 if bass else 190))
        sound = fft.irfft(spectrum / np.sqrt(1 + (cut_hz / (_HZ + 1)) ** 4))[:CLIP_SAMPLES]
        sound /= sound.std() + 1e-9
        for _ in range(rng.poisson(1.0)):  # chairs, pedals and pages
            knock = burst(rng, rng.uniform(0.004, 0.08)) * 10 ** rng.uniform(-1.8, 0)
            add(sound, knock, rng.uniform(0, CLIP_S))
        if rng.random() < 0.9:
            sound += self.noise(rng) * np.float32(10 ** (-rng.triangular(10, 42, 65) / 20))
        if rng.random() < 0.08:
            sound += hum(rng) * np.float32(10 ** (-rng.uniform(15, 45) / 20))
        if rng.random() < 0.14:
            cutoff = 1 / (1 + (_HZ / np.float32(rng.uniform(3000, 7000))) ** 24)
            sound = fft.irfft(fft.rfft(sound, _SIZE) * cutoff)[:CLIP_SAMPLES]
        sound /= np.abs(sound).max() + 1e-9
        if rng.random() < 0.04:
            sound = np.tanh(sound * np.float32(rng.uniform(1, 2.5)))
        return through_codec(rng, 0.8 * sound) if rng.random() < 0.04 else sound

    def room(self, rng: Generator, *, hall: bool) -> Sound:
        """An impulse response, measured or invented, whose first sample is the direct sound."""
        measured = self.rooms and rng.random() < 0.5
        return self._measured_room(rng, hall) if measured else _room(rng, hall)

    def noise(self, rng: Generator) -> Sound:
        """Of unit power."""
        if self.ambience and rng.random() < 0.25:
            noise = stretch_of(rng, self.ambience[rng.integers(len(self.ambience))])
        else:
            gain_db = _bumps(rng, 1.0, 4) - np.float32(rng.uniform(0, 7)) * _OCTAVES
            white = rng.standard_normal(2 * len(_HZ), np.float32).view(np.complex64)
            noise = fft.irfft(white * 10 ** (gain_db * (rng.random() < 0.9) / 20))[:CLIP_SAMPLES]
        return noise / (noise.std() + 1e-9)

    def _measured_room(self, rng: Generator, hall: bool) -> Sound:
        """Heard from a random distance, which sets the share of the direct sound."""
        response = self.rooms[rng.integers(len(self.rooms))].copy()
        wet_db = rng.uniform(-10, 7) if hall else rng.uniform(-22, -1)
        response[:_DIRECT] = 0
        response *= 10 ** (wet_db / 20) / np.linalg.norm(response)
        response[0] = 1
        return response


def read_all(folder: Path) -> tuple[Sound, ...]:
    """Every recording in a folder, which must be mono at ``RATE_HZ``."""
    paths = sorted(path for path in folder.glob("*") if path.suffix in (".flac", ".ogg"))
    return tuple(soundfile.read(path, dtype="float32")[0] for path in paths)


def stretch_of(rng: Generator, sound: Sound) -> Sound:
    """A clip's length from anywhere in a recording, which repeats if it is short."""
    return sound.take(rng.integers(len(sound)) + np.arange(CLIP_SAMPLES), mode="wrap")


def hum(rng: Generator) -> Sound:
    """The mains and some of its harmonics, of unit power."""
    phase = np.arange(RATE_HZ // 10) * (2 * np.pi * rng.choice([50, 60]) / RATE_HZ)
    numbers = np.arange(1, rng.integers(2, 14))
    gains = numbers ** -rng.uniform(0.3, 1.5) * rng.lognormal(0, 0.5, len(numbers))
    cycles = gains @ np.sin(np.outer(numbers, phase) + rng.uniform(0, 7, (len(numbers), 1)))
    return np.resize(cycles / cycles.std(), CLIP_SAMPLES).astype(np.float32)


def _bumps(rng: Generator, per_octave: float, spread_db: float) -> Sound:
    knots = rng.normal(0, spread_db, int(9 * per_octave) + 2)
    return np.interp(_OCTAVES * per_octave, np.arange(len(knots)), knots).astype(np.float32)


def _room(rng: Generator, hall: bool) -> Sound:
    """An impulse response: the direct sound, a few walls, and a tail whose treble dies first."""
    time_s = np.arange(_TAIL, dtype=np.float32) / RATE_HZ
    reverb_s = log_uniform(rng, 0.5, 2.6) if hall else log_uniform(rng, 0.2, 0.8)
    white = rng.standard_normal(_TAIL, np.float32)
    dull = np.convolve(white, np.hanning(9) / 4, "same")
    tail = (
        dull * np.exp(-6.9 * time_s / reverb_s)
        + (white - dull) * np.exp(-14 * time_s / reverb_s) / 2
    )
    tail *= np.minimum(1, time_s / rng.uniform(0.005, 0.04))
    response = (
        tail / np.linalg.norm(tail) * 10 ** (rng.uniform(*((-12, 5) if hall else (-20, 0))) / 20)
    )
    response[rng.integers(16, 500, 5)] += rng.normal(0, rng.uniform(0, 0.25), 5)
    response[0] = 1
    return response.astype(np.float32)


def through_codec(rng: Generator, sound: Sound) -> Sound:
    file = io.BytesIO()
    soundfile.write(file, sound, RATE_HZ, format="OGG", compression_level=rng.uniform(0.6, 1))
    file.seek(0)
    return soundfile.read(file, dtype="float32")[0][:CLIP_SAMPLES]
