import numpy as np

from jaxtrans import gabor


def reversible_jump():
    time = np.arange(256) / gabor.RATE_HZ
    audio = np.sin(2 * np.pi * 660 * time) + np.random.default_rng(0).normal(0, 0.3, 256)
    model = gabor.Model(places=2, most_partials=3)
    return gabor.reversible_jump(
        model, gabor.Data(audio), inverse_temperatures=(1, 0.5), num_sweeps=1
    )


def rebuilt(sampler, data):
    return gabor.reversible_jump(sampler.model, data, inverse_temperatures=(1, 0.5), num_sweeps=1)


def shortened(data):
    return gabor.Data(data.audio[:200])


def masked(data, fill):
    mask = np.abs(np.arange(len(data.audio)) - 100) > 10
    return gabor.Data(np.where(mask, data.audio, fill), mask=mask)


CASES = {"reversible_jump": reversible_jump}
