"""Mixing a band as records are mixed: each track treated, then sends, and a squeezed master."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from scipy import fft
from scipy.signal import lfilter

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.training.simulation.studio import Studio, colour, through_codec
from jaxtrans.training.simulation.takes import (
    CLIP_SAMPLES,
    Sound,
    Take,
    darken,
    log_uniform,
    wander,
)

# The mean and standard deviation of a part's level in dB, against all the chordal parts together.
_LEVELS_DB = {"drums": (-1.0, 4.5), "bass": (0.5, 3.5), "voice": (3.0, 3.5)}
_SENDS = {"drums": 0.4, "bass": 0.05}  # to the reverberation, where other parts send about 1
_BLOCK = 32  # samples for which a compressor's gain is worked out at once
_TIME_S = np.arange(CLIP_SAMPLES) / RATE_HZ


def mix_down(rng: Generator, studio: Studio, takes: Sequence[Take]) -> Sound:
    dry, sent = np.zeros((2, CLIP_SAMPLES), np.float32)
    chordal = max(1, sum(take.part not in _LEVELS_DB for take in takes))
    for take in takes:
        mean_db, spread_db = _LEVELS_DB.get(take.part, (-10 * np.log10(chordal), 3.0))
        track = _treated(rng, take)
        track *= np.float32(10 ** (rng.normal(mean_db, spread_db) / 20) / _playing_level(track))
        dry += track
        sent += track * np.float32(_SENDS.get(take.part, 1.0) * rng.lognormal(0, 0.5))
    if rng.random() < 0.75:
        response = studio.room(rng, hall=rng.random() < 0.3)
        response[0] = 0
        size = fft.next_fast_len(CLIP_SAMPLES + len(response), real=True)
        wet = fft.irfft(fft.rfft(sent, size) * fft.rfft(response, size))[:CLIP_SAMPLES]
        dry += wet * np.float32(rng.uniform(0.2, 0.9))
    master = compress(rng, dry) if rng.random() < 0.5 else dry
    master /= master.std() + 1e-9
    master += studio.noise(rng) * np.float32(10 ** (-rng.uniform(30, 70) / 20))
    if rng.random() < 0.35:  # a limiter
        master = np.tanh(master / np.float32(rng.uniform(2.5, 5)))
    master *= 0.8 / (np.abs(master).max() + 1e-9)
    return through_codec(rng, master) if rng.random() < 0.15 else master


def compress(rng: Generator, sound: Sound) -> Sound:
    """Turn down what is over a threshold, by a random ratio and at a random speed."""
    pole = np.exp(-_BLOCK / RATE_HZ / log_uniform(rng, 0.015, 0.15))
    power = lfilter([1 - pole], [1, -pole], np.mean(sound.reshape(-1, _BLOCK) ** 2, axis=1))
    level_db = 10 * np.log10(power + 1e-12)
    over_db = np.maximum(0, level_db - np.quantile(level_db, 0.95) + rng.uniform(4, 18))
    gain = 10 ** (-over_db * (1 - 1 / rng.uniform(2, 8)) / 20)
    return sound * np.interp(_TIME_S, _TIME_S[::_BLOCK], gain).astype(np.float32)


def _treated(rng: Generator, take: Take) -> Sound:
    sound = colour(rng, take.sound)
    if take.part == "bass":
        sound = darken(sound, log_uniform(rng, 150, 6000))
    elif take.part == "voice" and rng.random() < 0.7:  # brightened, to stand out
        sound = sound - np.float32(rng.uniform(0.6, 1)) * darken(sound, log_uniform(rng, 300, 2500))
    elif take.part != "drums" and rng.random() < 0.5:  # leave room for the bass
        sound = sound - darken(sound, log_uniform(rng, 80, 400))
    if rng.random() < 0.5:
        sound = compress(rng, sound)
    if take.part not in ("bass", "drums"):
        if rng.random() < 0.2:
            sound = _doubled(rng, sound)
        if rng.random() < 0.12:  # an echo
            delay = round(rng.uniform(0.08, 0.4) * RATE_HZ)
            sound[delay:] += darken(sound[:-delay], 2500) * np.float32(rng.uniform(0.08, 0.25))
    return sound


def _doubled(rng: Generator, sound: Sound) -> Sound:
    """With a copy whose delay drifts, as from a chorus pedal or a second take."""
    delay_s = rng.uniform(0.008, 0.025) + wander(rng, _TIME_S, rng.uniform(1, 4), 0.001)
    copy = np.interp(_TIME_S - delay_s, _TIME_S, sound).astype(np.float32)
    return sound + copy * np.float32(rng.uniform(0.3, 0.9))


def _playing_level(sound: Sound) -> float:
    """The root mean square over the louder half seconds, so that rests count for nothing."""
    power = np.mean(sound.reshape(-1, RATE_HZ // 2) ** 2, axis=1)
    return float(np.sqrt(np.mean(power[power >= 0.1 * power.max()])) + 1e-6)
