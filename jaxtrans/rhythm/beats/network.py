"""The network that gives the timer its evidence. One reads onsets of notes, and one reads audio.

At each onset or frame it gives a distribution for each of ``HEADS``. It never places a beat: the
timer does that, with these distributions for its likelihood.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.audio.chunks import chunks
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.runtime.kernels import precise

NetworkWeights = Mapping[str, AnyArray]
Heads = dict[str, Float[np.ndarray, "step class"]]

NUM_PHASES = 24  # the fewest steps that hold both the eighths and the sixths of a beat
PERIOD_CLASSES_S = np.geomspace(0.2, 3.2, 41)
PLACES = [(beats, index) for beats in (2, 3, 4, 5) for index in range(beats)]
UNITS = (8, 4, 2)  # the note value of a beat, less its dot
HEADS = {
    "phase": NUM_PHASES,  # how far through its beat this is
    "period": len(PERIOD_CLASSES_S),  # how long that beat lasts
    "place": len(PLACES),  # the length of its bar, and its own index there
    "compound": 2,  # whether the metre divides it in three
    "unit": len(UNITS),
    "pulse": 3,  # whether this is off the beat, on a beat, or on a downbeat
}


class Architecture(NamedTuple):
    """Dilated convolutions, then bidirectional GRUs, each with a residual connection.

    ``chunk`` steps are read at once, of which ``margin`` at each end are only context.
    """

    width: int
    dilations: tuple[int, ...]
    num_recurrent: int
    chunk: int
    margin: int


FOR_NOTES = Architecture(width=128, dilations=(), num_recurrent=3, chunk=512, margin=64)
FOR_AUDIO = Architecture(
    width=40, dilations=(1, 2, 4, 8, 16, 32, 64, 12, 24, 48, 96, 3), num_recurrent=0,
    chunk=2048, margin=320,
)  # fmt: skip


def initial_weights(key: Array, architecture: Architecture, num_features: int) -> NetworkWeights:
    """Random weights, from which training starts."""
    width, half = architecture.width, architecture.width // 2
    shapes = {"input": (num_features, width), "output": (width, sum(HEADS.values()))}
    for layer in range(len(architecture.dilations)):
        shapes |= {f"taps{layer}": (3 * width, width), f"mix{layer}": (width, width)}
    for layer in range(architecture.num_recurrent):
        for way in ("forward", "backward"):
            shapes[f"{way}{layer}.input"] = width, 3 * half
            shapes[f"{way}{layer}.state"] = half, 3 * half
    weights = {}
    for (name, shape), own in zip(shapes.items(), jax.random.split(key, len(shapes)), strict=True):
        gain = 0.3 if name.startswith(("mix", "output")) else 1.0  # near the identity at first
        weights[name] = gain * jax.random.normal(own, shape) / np.sqrt(shape[0])
        weights[f"{name}.bias"] = jnp.zeros(shape[1])
    return weights


def log_probabilities(
    weights: NetworkWeights,
    features: Float[Array, "step batch feature"],
    architecture: Architecture,
) -> dict[str, Float[Array, "step batch class"]]:
    """The distribution of each head at each step."""

    def dense(name: str, values: Array) -> Array:
        rows = values.reshape(-1, values.shape[-1]) @ weights[name] + weights[f"{name}.bias"][None]
        return rows.reshape(*values.shape[:-1], -1)

    def recur(name: str, values: Array, reverse: bool) -> Array:
        def step(state: Array, driven: Array) -> tuple[Array, Array]:
            reset, update, new = jnp.split(driven, 3, axis=-1)
            own_reset, own_update, own_new = jnp.split(dense(f"{name}.state", state), 3, axis=-1)
            candidate = jnp.tanh(new + _gate(reset + own_reset) * own_new)
            state = candidate + _gate(update + own_update + 1) * (state - candidate)
            return state, state

        first = jnp.zeros((values.shape[1], architecture.width // 2))
        return jax.lax.scan(step, first, dense(f"{name}.input", values), reverse=reverse)[1]

    hidden = jax.nn.relu(dense("input", features))
    for layer, dilation in enumerate(architecture.dilations):
        padded = jnp.pad(hidden, ((dilation, dilation), (0, 0), (0, 0)))
        taps = jnp.concatenate([padded[: -2 * dilation], hidden, padded[2 * dilation :]], axis=-1)
        hidden += dense(f"mix{layer}", jax.nn.relu(dense(f"taps{layer}", taps)))
    for layer in range(architecture.num_recurrent):
        ways = recur(f"forward{layer}", hidden, False), recur(f"backward{layer}", hidden, True)
        hidden += jnp.concatenate(ways, axis=-1)
    logits = jnp.split(dense("output", hidden), np.cumsum(list(HEADS.values()))[:-1], axis=-1)
    return {head: jax.nn.log_softmax(each) for head, each in zip(HEADS, logits, strict=True)}


def _gate(logit: Array) -> Array:
    """The logistic function, in the form that XLA computes fastest on a CPU."""
    return 0.5 + 0.5 * jnp.tanh(0.5 * logit)


_compiled = precise("architecture")(log_probabilities)


def predict(
    weights: NetworkWeights, features: Float[np.ndarray, "step feature"], architecture: Architecture
) -> Heads:
    """Probabilities for a sequence of any length. Beyond its ends, the features are zero."""
    size, margin = architecture.chunk, architecture.margin
    padded = np.pad(features.astype(np.float32), ((margin, size), (0, 0)))
    pieces: dict[str, list[np.ndarray]] = {head: [] for head in HEADS}
    for chunk in chunks(len(features), size, margin):
        found = _compiled(weights, padded[chunk.start + margin :][:size, None], architecture)
        for head, values in found.items():
            pieces[head].append(np.exp(np.asarray(values)[chunk.own, 0]))
    return {head: np.concatenate(each) for head, each in pieces.items()}
