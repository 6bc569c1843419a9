"""Train the proposal network on simulated performances. Run it again to resume.

python -m jaxtrans.training.proposal BANK_DIR MATERIAL_DIR -o RUN_DIR --steps N [--start NETWORK]
"""

import argparse
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Int

from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.core.results.profile import Profile
from jaxtrans.formats.profiles import load_profile
from jaxtrans.models.events.network.architecture import Network
from jaxtrans.models.events.network.supervision import LOSS_WEIGHTS, Example, crop, loss
from jaxtrans.training.examples import RealRecording, from_clip, from_recording, real_recordings
from jaxtrans.training.simulation.clips import Simulator
from jaxtrans.training.simulation.replay import load_takes

# Many of a band's notes are masked, so their edges count for less, and their timbres for more.
_BAND_WEIGHTS = tuple(np.multiply(LOSS_WEIGHTS, (0.6, 0.6, 0.8, 1, 1, 0.3, 1, 1.3, 0.3)).tolist())


@dataclass(frozen=True)
class Recipe:
    """Each step learns from crops of the latest ``pool`` clips."""

    steps: int
    seed: int = 0
    batch: int = 6
    crop_steps: int = 90
    pool: int = 2500
    first_clips: int = 150
    steps_per_clip: int = 2
    real_share: float = 0.035  # of the clips, half of them with notes and half with only a timbre
    learning_rate: float = 3e-3
    cooling: float = 0.7  # the last share of the steps, in which the rate falls to zero
    narrow_keys: int = 56  # rows trained at once, in most steps
    dtype: str = "float32"  # bfloat16 is quicker on processors that have it, and slower on others

    def rate(self, step: int) -> float:
        remaining = (1 - step / self.steps) / self.cooling
        return self.learning_rate * min(1.0, (step + 1) / 100, remaining)

    def keys(self, step: int) -> int:
        cooling = step > (1 - self.cooling / 3) * self.steps
        return NUM_KEYS if step % (3 if cooling else 10) == 0 else self.narrow_keys


class State(NamedTuple):
    step: Int[Array, ""]
    network: Network
    average: Network
    optimiser: optax.OptState


def draw_example(
    simulator: Simulator, real: Sequence[RealRecording], recipe: Recipe, index: int
) -> tuple[Example, Sequence[float]]:
    """With the weight of each output's error."""
    rng = np.random.default_rng([recipe.seed, 0, index])
    labelled = rng.random() < 0.5
    choices = [each for each in real if (each.notes is not None) == labelled]
    if choices and rng.random() < recipe.real_share:
        return from_recording(rng, choices[rng.integers(len(choices))]), LOSS_WEIGHTS
    clip = simulator.clip(rng)
    return from_clip(rng, clip), _BAND_WEIGHTS if clip.ensemble == "band" else LOSS_WEIGHTS


def _optimiser(rate: Array | float) -> optax.GradientTransformation:
    """Muon for the matrices that mix channels, and Adam for the rest."""

    def shapes(network: Network) -> Network:
        def choose(path: tuple, _: Array) -> optax.contrib.MuonDimensionNumbers | None:
            mixes = path[-1].name in ("stem", "expand", "project")
            return optax.contrib.MuonDimensionNumbers(1, 0) if mixes else None

        return jax.tree.map_with_path(choose, network)

    muon = optax.contrib.muon(
        rate,
        weight_decay=0.03,
        consistent_rms=0.2,
        adam_b2=0.99,
        muon_weight_dimension_numbers=shapes,
    )
    return optax.chain(optax.clip_by_global_norm(2.0), muon)


_gradient = jax.jit(jax.grad(loss, has_aux=True), static_argnums=2)


@jax.jit
def _update(state: State, gradients: list[Network], rate: float) -> State:
    gradient = jax.tree.map(lambda *each: sum(each) / len(each), *gradients)
    updates, optimiser = _optimiser(rate).update(gradient, state.optimiser, state.network)
    network = eqx.apply_updates(state.network, updates)
    average = optax.incremental_update(
        network, state.average, jnp.maximum(0.003, 5 / (state.step + 5))
    )
    return State(state.step + 1, network, average, optimiser)


def train(
    simulator: Simulator,
    real: Sequence[RealRecording],
    recipe: Recipe,
    folder: Path,
    network: Network | None = None,
) -> None:
    """Go on from the checkpoint in ``folder``, or else from ``network`` or from random weights."""
    network = network or Network.random(jax.random.key(recipe.seed))
    state = State(jnp.array(0), network, network, _optimiser(0.0).init(network))
    checkpoint = folder / "checkpoint.eqx"
    if checkpoint.exists():
        state = eqx.tree_deserialise_leaves(checkpoint, state)
    first, started, losses = int(state.step), time.monotonic(), []
    draw = partial(draw_example, simulator, real, recipe)
    pool = deque(map(draw, range(first, first + recipe.first_clips)), recipe.pool)
    for step in range(first, recipe.steps):
        # A small pool is topped up faster, so that no clip is heard too often.
        if (step + 1) % (recipe.steps_per_clip - (len(pool) < recipe.pool / 5)) == 0:
            pool.append(draw(step + recipe.first_clips))
        rng = np.random.default_rng([recipe.seed, 1, step])
        picks = rng.integers(len(pool), size=recipe.batch)
        size = recipe.crop_steps, recipe.keys(step)
        results = (
            _gradient(state.network, crop(rng, example, *size), recipe.dtype, weights)
            for example, weights in (pool[i] for i in picks)
        )
        gradients, errors = zip(*results, strict=True)
        state = _update(state, list(gradients), recipe.rate(step))
        losses += jax.device_get(errors)
        if (step + 1) % 100 == 0 or step + 1 == recipe.steps:
            _save(state, folder)
            elapsed = f"{time.monotonic() - started:.0f} s"
            print(step + 1, elapsed, *(f"{e:.3f}" for e in np.mean(losses, 0)), flush=True)
            losses.clear()


def _save(state: State, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    eqx.tree_serialise_leaves(folder / "partial.eqx", state)
    (folder / "partial.eqx").replace(folder / "checkpoint.eqx")
    Profile("events", state.average.to_arrays()).save(
        folder / "events.proposal.npz", overwrite=True
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bank", type=Path)
    parser.add_argument("material", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--start", type=Path, help="an events.proposal.npz to go on from")
    parser.add_argument("--learning-rate", type=float, default=Recipe.learning_rate)
    parser.add_argument("--dtype", choices=("float32", "bfloat16"), default=Recipe.dtype)
    arguments = parser.parse_args()
    simulator = Simulator.load(arguments.bank, arguments.material)
    train(
        replace(simulator, real=load_takes(arguments.bank)),
        real_recordings(arguments.material),
        Recipe(
            arguments.steps,
            arguments.seed,
            learning_rate=arguments.learning_rate,
            dtype=arguments.dtype,
        ),
        arguments.output,
        arguments.start and Network.from_arrays(load_profile(arguments.start).arrays),
    )
