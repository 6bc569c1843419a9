"""A model of two harmonics at 2 kHz, and a short note."""

import numpy as np

from jaxtrans import oscillator

PAIR = np.array([1.0, 0.5])


def tiny(lowest=57, highest=57, **fields):
    model = oscillator.Model.paper(
        onset_variance=PAIR,
        drive_per_s=30 * PAIR,
        decay_per_s=20 / PAIR,
        release_per_s=900 / PAIR,
        noise=0.05,
        rate_hz=2000,
        lowest_pitch=lowest,
        highest_pitch=highest,
        onsets_per_s=150,
        offsets_per_s=250,
        keep=None,
    )
    return model.replace(**fields)


def note(length, start=0, stop=np.inf, hz=220):
    time = np.arange(length)
    wave = 1.5 * np.cos(2 * np.pi * hz / 2000 * (time - start))
    return oscillator.Data(wave * (time >= start) * (time < stop), 2000)


CASES = {"em": lambda: oscillator.em(tiny(block=4, keep=2), note(24, 4, 16))}


def shortened(data):
    return data.replace(audio=data.audio[:16])


def masked(data, fill):
    observed = ~np.isin(np.arange(len(data.audio)), [6, 7, 8, 9, 10, 11, 13])
    return data.replace(audio=np.where(observed, data.audio, fill), observed=observed)
