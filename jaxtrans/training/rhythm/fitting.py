"""Gradient descent for either beat network."""

import time
from collections.abc import Callable, Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int
from numpy.random import Generator

from jaxtrans.rhythm.beats.bar_features import NUM_BAR_FEATURES
from jaxtrans.rhythm.beats.network import (
    HEADS,
    PERIOD_CLASSES_S,
    Architecture,
    NetworkWeights,
    initial_weights,
    log_probabilities,
)
from jaxtrans.training.rhythm.labels import UNKNOWN, BeatExample

BeatBatch = tuple[Float[np.ndarray, "step batch feature"], Int[np.ndarray, "step batch head"]]

_LOSS_WEIGHTS = {"phase": 1, "period": 0.5, "place": 0.6, "compound": 0.3, "unit": 0.1, "pulse": 1}
_REPORT_EVERY = 250
_SECOND_READINGS = 1 / 3  # the share of a batch of notes that is told where the beats are


def losses(
    weights: NetworkWeights, features: Array, labels: Array, architecture: Architecture
) -> Float[Array, " head"]:
    """Each head's cross-entropy, over the steps whose label is known."""
    found, each = log_probabilities(weights, features.astype(jnp.float32), architecture), []
    for index, (head, size) in enumerate(HEADS.items()):
        target = jax.nn.one_hot(labels[..., index], size)  # all zero where the label is unknown
        each.append(-(target * found[head]).sum() / (target.sum() + 1))
    return jnp.stack(each)


def fit(
    batches: Iterator[BeatBatch],
    architecture: Architecture,
    num_steps: int,
    save: Callable[[NetworkWeights], None],
    start: NetworkWeights | None = None,
) -> None:
    """Train with Muon, which needs fewer steps here than Adam. ``save`` gets each checkpoint."""
    num_features = next(batches)[0].shape[-1]
    weights = start or initial_weights(jax.random.key(0), architecture, num_features)
    rate = optax.linear_onecycle_schedule(num_steps, 0.008, 0.02, 0.98, 25, 10)
    optimiser = optax.chain(
        optax.clip_by_global_norm(1.0), optax.contrib.muon(rate, beta=0.9, weight_decay=0.03)
    )
    shares = jnp.array([_LOSS_WEIGHTS[head] for head in HEADS])

    @jax.jit
    def step(weights: NetworkWeights, state: optax.OptState, batch: BeatBatch) -> tuple:
        def loss(weights: NetworkWeights) -> tuple[Array, Array]:
            each = losses(weights, jnp.asarray(batch[0]), jnp.asarray(batch[1]), architecture)
            return each @ shares, each

        gradient, each = jax.grad(loss, has_aux=True)(weights)
        updates, state = optimiser.update(gradient, state, weights)
        return optax.apply_updates(weights, updates), state, each

    state, recent = optimiser.init(weights), []
    for number in range(1, num_steps + 1):
        weights, state, each = step(weights, state, next(batches))
        recent.append(np.asarray(each))
        if number % _REPORT_EVERY == 0 or number in (10, 30, num_steps):
            means = dict(
                zip(HEADS, np.mean(recent, axis=0, dtype=float).round(3).tolist(), strict=True)
            )
            print(f"step {number}, {time.process_time():.0f} CPU s: {means}", flush=True)
            save(weights)
            recent = []


def pack(rng: Generator, examples: Iterable[BeatExample], usual_gap: int) -> BeatExample:
    """Examples end to end, with some padding after each so that the network learns of ends."""
    features, labels = [], []
    for own_features, own_labels in examples:
        gap = (0, 1 + int(rng.exponential(usual_gap))), (0, 0)
        features.append(np.pad(own_features, gap))
        labels.append(np.pad(own_labels, gap, constant_values=UNKNOWN))
    return np.concatenate(features), np.concatenate(labels)


def crops(rng: Generator, packed: BeatExample, length: int, count: int) -> Iterator[BeatBatch]:
    """Batches of ``count`` random stretches, without end."""
    while True:
        steps = np.arange(length)[:, None] + rng.integers(len(packed[0]) - length, size=count)
        yield packed[0][steps], packed[1][steps]


def both_readings(
    rng: Generator, packed: BeatExample, length: int, count: int
) -> Iterator[BeatBatch]:
    """As ``crops``, for onsets. Most stretches lose the features that need the beats."""
    for features, labels in crops(rng, packed, length, count):
        features[:, round(_SECOND_READINGS * count) :, -NUM_BAR_FEATURES:] = 0
        yield features, labels


def varied_crops(
    rng: Generator, packed: BeatExample, length: int, count: int
) -> Iterator[BeatBatch]:
    """As ``crops``, for frames of audio, which are too dear to make afresh for each batch.

    Each stretch gets another tempo and other gains, and a little of some other stretch.
    """
    features, labels = packed
    period, ratio = list(HEADS).index("period"), PERIOD_CLASSES_S[1] / PERIOD_CLASSES_S[0]
    for other, _ in crops(rng, packed, length, count):
        slower = rng.integers(-2, 3, count)  # in classes of period
        starts = rng.integers(len(labels) - 2 * length, size=count)
        steps = starts + np.arange(length)[:, None] / ratio**slower
        whole, part = steps.astype(int), (steps % 1).astype(np.float32)[..., None]
        mixed = (1 - part) * features[whole] + part * features[whole + 1]
        gains = rng.lognormal(0, 0.25, mixed.shape[1:]) * (rng.random(mixed.shape[1:]) > 0.07)
        mixed[..., 1:] = (gains * mixed + rng.uniform(0, 0.45, (count, 1)) * other)[..., 1:]
        classes = labels[steps.round().astype(int)]
        moved = (classes[..., period] + slower).clip(0, len(PERIOD_CLASSES_S) - 1)
        classes[..., period] = np.where(classes[..., period] == UNKNOWN, UNKNOWN, moved)
        yield mixed, classes
