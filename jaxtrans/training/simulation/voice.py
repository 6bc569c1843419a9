"""A singer: one unbroken pitch contour, through changing vowels and consonants."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.signal import istft, stft

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.pitch import pitch_to_hz
from jaxtrans.training.simulation.sampler import CLIP_SAMPLES, Sound, Take, shake, wander
from jaxtrans.training.simulation.scores import Event

_HOP = 128
_TIME_S = np.arange(CLIP_SAMPLES // _HOP + 1) * _HOP / RATE_HZ
_HZ = np.fft.rfftfreq(2 * _HOP, 1 / RATE_HZ)
_NASAL_HZ = (250, 1200, 2400, 3400)


def sing(rng: Generator, events: Sequence[Event]) -> Take:
    pitch = np.full_like(_TIME_S, events[0].pitch if events else 60)
    voicing, hiss, murmur = np.zeros((3, len(_TIME_S)))
    formants_hz = np.tile(_vowel(rng), (len(_TIME_S), 1))
    vibrato = rng.choice([0.05, 0.2, 0.5, 0.9], p=[0.4, 0.3, 0.2, 0.1])
    loose = rng.uniform(0.4, 1.2)
    sung: list[Event] = []
    before = None
    for event in events:
        after, age_s = event.onset_s <= _TIME_S, np.maximum(_TIME_S - event.onset_s, 0)
        inside = after & (event.offset_s > _TIME_S)
        joined = before is not None and event.onset_s - before.offset_s < 0.03
        melisma = joined and before and before.pitch != event.pitch and rng.random() < 0.3
        contour = event.pitch + rng.normal(0, 0.3 * loose)
        contour += vibrato * shake(rng, age_s + 1e-3)
        contour += loose * rng.normal(-0.1 if melisma else -0.7, 0.7) * np.exp(-age_s / 0.04)
        fall = np.exp(np.minimum(_TIME_S - event.offset_s, 0) / 0.035)
        contour += loose * rng.normal(-0.5, 0.7) * fall
        moves = event.onset_s - (0 if joined else 0.08) <= _TIME_S
        pitch[moves] = contour[moves]
        swell = rng.normal(-0.3, 0.6) * np.minimum(age_s, 1) - rng.uniform(0, 1) * fall
        voicing[inside] = 10 ** (event.force - 1 + rng.normal(0, 0.1)) * np.exp(swell[inside])
        if not melisma:
            formants_hz[after] = _vowel(rng)
            length_s = rng.uniform(0.03, 0.12)
            if before is not None:
                length_s = min(length_s, 0.4 * (event.onset_s - before.onset_s))
            consonant = ~after & (event.onset_s - length_s <= _TIME_S)
            if rng.random() < 0.55:  # voiced: m, n, l, b, d
                voicing[consonant] = 10 ** (event.force - 1) * rng.uniform(0.12, 0.6)
                formants_hz[consonant], murmur[consonant] = _NASAL_HZ, rng.uniform(0.3, 1)
            else:
                voicing[consonant], hiss[consonant] = 0, 10 ** rng.uniform(-2.5, -0.7)
                if sung and joined:
                    sung[-1] = sung[-1]._replace(offset_s=event.onset_s - length_s)
        if rng.random() < 0.25:
            formants_hz[age_s > rng.uniform(0.12, 0.5)] = _vowel(rng)
        sung.append(event)
        before = event
    pitch = gaussian_filter1d(pitch, rng.uniform(1.5, 4.5))
    pitch += wander(rng, _TIME_S, 7, 0.13 * loose) + wander(rng, _TIME_S, 50, 0.05)
    sung = [
        _as_sung(event, pitch)
        for event in sung
        if event.offset_s > 0 and event.onset_s < _TIME_S[-1]
    ]
    voicing = gaussian_filter1d(voicing, rng.uniform(1, 2.2)) * np.exp(
        wander(rng, _TIME_S, 9, 0.12)
    )
    tract = _tract(rng, gaussian_filter1d(formants_hz, 2, axis=0), gaussian_filter1d(murmur, 1.2))
    breath = 10 ** rng.uniform(-2.3, -0.9) * np.sqrt(_HZ / 1000)[:, None]
    pulses, noise = _spectra(_pulses(pitch)), _spectra(rng.normal(size=CLIP_SAMPLES))
    sibilance = np.exp(-0.5 * ((_HZ[:, None] - rng.uniform(2500, 7000)) / 2000) ** 2)
    spectra = (pulses + breath * noise) * tract * voicing + noise * sibilance * hiss
    return Take(istft(spectra, nperseg=2 * _HOP)[1].astype(np.float32), sung, held=True)


def _as_sung(event: Event, pitch: Sound) -> Event:
    """The label follows the singer, not the score."""
    times_s = np.linspace(event.onset_s, event.offset_s, 15)
    return event._replace(pitch=round(np.median(np.interp(times_s, _TIME_S, pitch))))


def _vowel(rng: Generator) -> Float[np.ndarray, " formant"]:
    return rng.uniform((280, 850, 2300, 3200), (850, 2300, 3000, 4000))


def _tract(
    rng: Generator, formants_hz: Float[np.ndarray, "frame formant"], murmur: Sound
) -> Float[np.ndarray, "bin frame"]:
    """Resonators in series, over the falling spectrum of the glottis."""
    hz = _HZ[:, None]
    gain = (1 + (hz / rng.uniform(100, 400)) ** 2) ** -rng.uniform(0.3, 0.8) * (hz > 40)
    for centre_hz, width_hz in zip(
        formants_hz.T * rng.uniform(0.9, 1.2), (110, 130, 190, 260), strict=True
    ):
        gain = gain * centre_hz**2 / np.hypot(centre_hz**2 - hz**2, width_hz * hz)
    gain /= 1 + murmur * (hz / 700) ** 2
    return gain / np.sqrt(np.mean(gain[2:] ** 2, axis=0))


def _pulses(pitch: Sound) -> Sound:
    """A pulse train of unit power with equal partials up to 7 kHz, summed in closed form."""
    hz = np.interp(np.arange(CLIP_SAMPLES) / RATE_HZ, _TIME_S, pitch_to_hz(pitch))
    half_phase = np.pi * (np.cumsum(hz / RATE_HZ) % 1) + 1e-9
    count = np.floor(7000 / hz)
    return (np.sin((2 * count + 1) * half_phase) / np.sin(half_phase) - 1) / np.sqrt(2 * count)


def _spectra(sound: Sound) -> np.ndarray:
    return stft(sound, nperseg=2 * _HOP)[2]
