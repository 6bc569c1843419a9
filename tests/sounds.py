"""Test signals, by additive synthesis that shares nothing with the models or the simulator."""

import numpy as np

from jaxtrans import Note

RATE = 16_000
TUNE = [
    Note(0.3, 0.9, 60), Note(1.0, 1.6, 64), Note(1.7, 2.3, 67),
    Note(2.5, 3.4, 53), Note(2.5, 3.4, 62), Note(2.5, 3.4, 69),
]  # fmt: skip


def tone(
    pitch, seconds, *, rate=RATE, slope=1.3, decay=1.5, cents=0.0, vibrato_cents=0.0, tremolo=0.0
):
    time = np.arange(round(seconds * rate)) / rate
    wobble = np.sin(2 * np.pi * 5.5 * time)
    hz = 440 * 2 ** ((pitch - 69) / 12 + (cents + vibrato_cents * wobble) / 1200)
    phase = 2 * np.pi * np.cumsum(hz) / rate
    numbers = [k for k in range(1, 25) if k * hz.max() < min(7000, 0.45 * rate)]
    sound = sum(
        k**-slope * np.exp(-decay * time * k**0.5) * np.sin(k * phase + k**2) for k in numbers
    )
    gate = np.minimum(1, time / 0.004) * np.minimum(1, time[::-1] / 0.02)
    return sound * gate * (1 + tremolo * wobble)


def play(notes, seconds=None, *, rate=RATE, **timbre):
    length = round((seconds or max(note.offset_s for note in notes) + 0.4) * rate)
    mix = np.random.default_rng(0).normal(0, 2e-4, length)
    for note in notes:
        sound = tone(note.pitch, note.duration_s, rate=rate, **timbre) * (note.velocity / 127) ** 2
        start = round(note.onset_s * rate)
        mix[start : start + len(sound)] += 0.3 * sound[: length - start]
    return mix.astype(np.float32)


def assert_same_notes(found, expected, *, onset_s=0.05, offset_s=None):
    found, expected = (
        sorted(notes, key=lambda n: (n.pitch, n.onset_s)) for notes in (found, expected)
    )
    assert [n.pitch for n in found] == [n.pitch for n in expected], found
    np.testing.assert_allclose(
        [n.onset_s for n in found], [n.onset_s for n in expected], atol=onset_s
    )
    if offset_s is not None:
        np.testing.assert_allclose(
            [n.offset_s for n in found], [n.offset_s for n in expected], atol=offset_s
        )
