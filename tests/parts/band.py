"""A small synthetic band, whose parts are known."""

from functools import cache

import numpy as np
from scipy.signal import butter, sosfilt
from sounds import RATE, play

from jaxtrans import Note
from jaxtrans.training.simulation import scores, voice

BEAT_S, LENGTH_S = 0.5, 8.0
BASS = [Note(0.25 + k, 1.15 + k, pitch) for k, pitch in enumerate([36, 36, 41, 43, 36, 41, 43])]
SUNG = [Note(0.75 + k, 1.5 + k, pitch) for k, pitch in enumerate([62, 64, 67, 66, 62, 64, 66])]
CHORDS = [Note(n.onset_s, n.offset_s, n.pitch + step) for n in BASS for step in (16, 19)]
STROKES = sorted(
    Note(0.25 + BEAT_S * half / 2, 0.35 + BEAT_S * half / 2, key, 100, "drums")
    for half in range(30)
    for key in (42, *{0: [36], 2: [38]}.get(half % 4, []))
)


def kit(strokes):
    rng, t = np.random.default_rng(0), np.arange(RATE // 3) / RATE

    def noise(low_hz, high_hz):
        band = butter(2, [low_hz, high_hz], "bandpass", fs=RATE, output="sos")
        return sosfilt(band, rng.normal(size=len(t)))

    thump = np.sin(2 * np.pi * (52 * t + 2.2 * (1 - np.exp(-t / 0.018))))
    sounds = {
        36: thump * np.exp(-t / 0.06) + 0.2 * noise(200, 4000) * np.exp(-t / 0.006),
        38: 0.5 * (noise(300, 6000) + np.sin(2 * np.pi * 190 * t)) * np.exp(-t / 0.05),
        42: 0.2 * noise(5000, 7900) * np.exp(-t / 0.025),
    }
    sound = np.zeros(round((LENGTH_S + 1) * RATE))
    for note in strokes:
        sound[round(note.onset_s * RATE) :][: len(t)] += sounds[note.pitch]
    return sound[: round(LENGTH_S * RATE)]


@cache
def players():
    events = [scores.Cue(note.onset_s, note.offset_s, note.pitch, 0.7) for note in SUNG]
    t, bass = np.arange(round(LENGTH_S * RATE)) / RATE, 0
    for note in BASS:
        age = t - note.onset_s
        gate = np.clip(age / 0.005, 0, 1) * np.clip((note.offset_s - t) / 0.02, 0, 1)
        turns = 440 * 2 ** ((note.pitch - 69) / 12) * age
        partials = (
            np.sin(2 * np.pi * n * turns) * np.exp(-n * abs(age)) / n**1.5 for n in range(1, 9)
        )
        bass = bass + gate * sum(partials)
    sounds = bass, voice.sing(np.random.default_rng(0), events, None).sound, play(CHORDS, LENGTH_S)
    return sum(
        k * each[: len(t)] / each.std() for k, each in zip((0.05, 0.1, 0.04), sounds, strict=True)
    )


def song(drums_from_s=0.0):
    return players() + 0.5 * kit([note for note in STROKES if note.onset_s >= drums_from_s])
