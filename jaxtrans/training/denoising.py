"""Rebuild ``data/restoration.npz``: the network that weighs the estimates of ``--denoise``.

    python -m jaxtrans.training.denoising jaxtrans/data/restoration.npz RECORDING...

The recordings are clean music, with no labels. Excerpts get white noise, and the network
learns the weights whose sum of estimates comes closest to the clean sound.
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.audio.stft import analysed, power, window_size
from jaxtrans.core.results.profile import Profile
from jaxtrans.models.restoration import averaging

_SIZES = [window_size(seconds, RATE_HZ) for seconds in averaging.WINDOWS_S]
_EXCERPT = 8 * max(_SIZES)
_RATIOS_DB = (6, 24)  # of the music to the noise
_CELLS = 4000  # kept from each excerpt
_WIDTH, _BATCH = 40, 1024


def cells(clean: Float[np.ndarray, " sample"], rng: np.random.Generator) -> list[np.ndarray]:
    """Some cells' features, estimates and true values, the last two as weighted pairs of reals.

    Cells with music in them decide the result, so they are kept most often.
    """
    noisy = (clean + rng.normal(size=len(clean))).astype(np.float32)
    stds = [np.ones(size // 2 + 1, np.float32) for size in _SIZES]
    means = np.asarray(averaging.posterior_means(noisy, stds))
    true = np.asarray(analysed(clean.astype(np.float32), size=_SIZES[0]))
    first = means[1:].mean(axis=0)
    chance = averaging.blurred(power(first), 0, 2).ravel().astype(float).clip(0.05, 1)
    chosen = rng.choice(true.size, _CELLS, p=chance / chance.sum())
    weight = chance.mean() / chance[chosen] / power(first - true).mean()  # to average decibels
    values = np.concatenate([means, true[None]]).reshape(-1, true.size)[:, chosen] * weight**0.5
    pairs = np.stack([values.real.T, values.imag.T], axis=1).astype(np.float32)
    return [
        averaging.features(means).reshape(-1, true.size).T[chosen],
        pairs[..., :-1],
        pairs[..., -1],
    ]


def examples(paths: Sequence[Path], rng: np.random.Generator, each: int) -> list[np.ndarray]:
    rows = []
    for path in paths:
        with Recording(path) as recording:
            starts = rng.integers(max(1, recording.num_samples - _EXCERPT), size=each)
            excerpts = [recording.read(start, _EXCERPT) for start in starts]
        for clean in (excerpt for excerpt in excerpts if excerpt.std() > 0.01):
            rows.append(cells(clean * 10 ** (rng.uniform(*_RATIOS_DB) / 20) / clean.std(), rng))
    return [np.concatenate(column) for column in zip(*rows, strict=True)]


def train(paths: Sequence[Path], excerpts: int = 14, steps: int = 12_000) -> Profile:
    rng, layers = np.random.default_rng(0), {}
    table = examples(paths, rng, excerpts)
    sizes = (table[0].shape[1], _WIDTH, _WIDTH, len(_SIZES))
    for name, inputs, outputs in zip(("first", "second", "last"), sizes, sizes[1:], strict=False):
        scale = 0.0 if name == "last" else inputs**-0.5
        layers[name] = jnp.asarray(rng.normal(0, scale, (inputs, outputs)))
        layers[f"{name}_bias"] = jnp.zeros(outputs)
    optimiser = optax.adam(optax.cosine_decay_schedule(5e-3, steps))

    def error(layers: averaging.Layers, features: Array, means: Array, true: Array) -> Array:
        weights = averaging.weights(layers, features)
        return jnp.mean(((means * weights[:, None]).sum(axis=-1) - true) ** 2)

    @jax.jit
    def step(layers: Any, state: optax.OptState, *batch: Array) -> tuple[Any, optax.OptState]:
        updates, state = optimiser.update(jax.grad(error)(layers, *batch), state)
        return optax.apply_updates(layers, updates), state

    state = optimiser.init(layers)
    for _ in range(steps):
        batch = rng.integers(len(table[0]), size=_BATCH)
        layers, state = step(layers, state, *(column.take(batch, axis=0) for column in table))
    return Profile("restoration", {name: np.asarray(each) for name, each in layers.items()})


if __name__ == "__main__":
    train([Path(name) for name in sys.argv[2:]]).save(sys.argv[1], overwrite=True)
