"""Train the proposal network on simulated performances. Run it again to resume.

python -m jaxtrans.training.proposal BANK_DIR PERFORMANCES_DIR -o RUN_DIR --steps N
"""

import argparse
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from jaxtrans.audio.level import block_levels, loud_level
from jaxtrans.audio.spectrogram import BINS_PER_SEMITONE, NUM_BINS
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.core.profile import Profile
from jaxtrans.models.events.features import HOP, HOP_S, PADDING, Filters, Spectra, analyse
from jaxtrans.models.events.network import Logits, Network
from jaxtrans.training.simulation.clips import Clip, Simulator


@dataclass(frozen=True)
class Recipe:
    """Each step learns from crops of the latest ``pool`` clips, while the next is simulated."""

    steps: int
    seed: int = 0
    batch: int = 4
    crop_steps: int = 80
    pool: int = 900
    first_clips: int = 120
    steps_per_clip: int = 3
    learning_rate: float = 3e-3
    cooling: float = 0.4  # the last share of the steps, in which the rate falls to zero
    narrow_keys: int = 56  # rows trained at once, in all but every fourth step of the cooling

    def rate(self, step: int) -> float:
        remaining = (1 - step / self.steps) / self.cooling
        return self.learning_rate * min(1.0, (step + 1) / 100, remaining)

    def keys(self, step: int) -> int:
        cooling = step > (1 - self.cooling) * self.steps
        return NUM_KEYS if step % (4 if cooling else 16) == 0 else self.narrow_keys


class Example(NamedTuple):
    spectra: Spectra
    targets: Float[np.ndarray, "4 frame key"]
    first_key: Int[AnyArray, ""]


class State(NamedTuple):
    step: Int[Array, ""]
    network: Network
    average: Network
    optimiser: optax.OptState


_filters = cache(Filters.tuned)


def targets(clip: Clip) -> Float[np.ndarray, "4 frame key"]:
    """What ``Logits`` should say. An onset or offset is shared between its two nearest frames."""
    frames = np.arange(len(clip.sound) // HOP)
    onset, offset, sounding, held = planes = np.zeros((4, len(frames), NUM_KEYS), np.float32)
    for take in clip.takes:
        for event in take.events:
            key = event.pitch - LOWEST_KEY
            start = event.onset_s / HOP_S
            stop = event.offset_s / HOP_S
            inside = np.clip(np.minimum(frames - start, stop - frames) + 0.5, 0, 1)
            for plane, value in (
                (onset, 1 - np.abs(frames - start)),
                (offset, 1 - np.abs(frames - stop)),
                (sounding, inside),
                (held, take.held * (inside > 0)),
            ):
                plane[:, key] = np.maximum(plane[:, key], value)
    return planes


def simulate(simulator: Simulator, seed: int, index: int) -> Example:
    """Clip number ``index``, heard through slightly mistuned filters."""
    rng = np.random.default_rng([seed, 0, index])
    clip = simulator.clip(rng)
    gain = 1 / loud_level(block_levels(clip.sound))
    samples = np.pad(clip.sound * np.float32(gain), PADDING)
    spectra = analyse(samples, _filters(6 * round(rng.normal(0, 1.5))))
    return Example(jax.tree.map(np.asarray, spectra), targets(clip), np.array(0))


def crop(rng: np.random.Generator, example: Example, steps: int, keys: int) -> Example:
    """A random stretch of time, altered a little, and a range of keys around the notes in it."""
    start = rng.integers(len(example.spectra.long) - steps + 1)
    frames = slice(2 * start, 2 * (start + steps))
    long, short, surprise = example.spectra
    shift = int(rng.integers(-2, 3))
    planes = _transpose(example.targets[:, frames], shift)
    gain_db = rng.triangular(-20, 0, 6) + np.interp(
        np.linspace(0, 8, NUM_BINS), np.arange(9), rng.normal(0, 2.5, 9)
    )
    gain = (10 ** (gain_db / 20)).astype(np.float32)
    used = np.flatnonzero(planes[2].any(axis=0))
    centre = (used[0] + used[-1]) / 2 + 2 if len(used) else NUM_KEYS / 2
    first = int(np.clip(centre - keys / 2 + rng.normal(0, 5), 0, NUM_KEYS - keys))
    views = (long[start : start + steps], short[frames], surprise[frames])
    spectra = Spectra(*(gain * _transpose(view, BINS_PER_SEMITONE * shift) for view in views))
    return Example(spectra, planes[..., first : first + keys], np.array(first))


def _transpose(rows: np.ndarray, shift: int) -> np.ndarray:
    """Move the last axis up by ``shift``, filling with zeros."""
    padded = np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(max(shift, 0), max(-shift, 0))])
    return padded[..., max(-shift, 0) :][..., : rows.shape[-1]]


def loss(network: Network, example: Example) -> tuple[Float[Array, ""], Float[Array, " 4"]]:
    """Cross-entropy per frame, in total and for each output."""
    truth = Logits(*example.targets)
    logits = network(example.spectra, example.first_key, truth.onset.shape[1])
    errors = Logits(*map(optax.sigmoid_binary_cross_entropy, logits, truth))
    errors = errors._replace(held=errors.held * truth.sounding)
    each = jnp.stack([error.sum(axis=1).mean() for error in errors])
    return each @ jnp.array([1.0, 0.35, 0.25, 0.02]), each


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


_gradient = jax.jit(jax.grad(loss, has_aux=True))


@jax.jit
def _update(state: State, gradients: list[Network], rate: float) -> State:
    gradient = jax.tree.map(lambda *each: sum(each) / len(each), *gradients)
    updates, optimiser = _optimiser(rate).update(gradient, state.optimiser, state.network)
    network = eqx.apply_updates(state.network, updates)
    average = optax.incremental_update(
        network, state.average, jnp.maximum(0.005, 5 / (state.step + 5))
    )
    return State(state.step + 1, network, average, optimiser)


def train(simulator: Simulator, recipe: Recipe, folder: Path) -> None:
    network = Network.random(jax.random.key(recipe.seed))
    state = State(jnp.array(0), network, network, _optimiser(0.0).init(network))
    checkpoint = folder / "checkpoint.eqx"
    if checkpoint.exists():
        state = eqx.tree_deserialise_leaves(checkpoint, state)
    first, started, losses = int(state.step), time.monotonic(), []
    draw = partial(simulate, simulator, recipe.seed)
    with ThreadPoolExecutor(1) as worker:
        pool = deque(map(draw, range(first, first + recipe.first_clips)), recipe.pool)
        fresh = worker.submit(draw, first + recipe.first_clips)
        for step in range(first, recipe.steps):
            if (step + 1) % recipe.steps_per_clip == 0:
                pool.append(fresh.result())
                fresh = worker.submit(draw, step + 1 + recipe.first_clips)
            rng = np.random.default_rng([recipe.seed, 1, step])
            picks = rng.integers(len(pool), size=recipe.batch)
            batch = [crop(rng, pool[i], recipe.crop_steps, recipe.keys(step)) for i in picks]
            gradients, errors = zip(
                *(_gradient(state.network, each) for each in batch), strict=True
            )
            state = _update(state, list(gradients), recipe.rate(step))
            losses += jax.device_get(errors)
            if (step + 1) % 100 == 0 or step + 1 == recipe.steps:
                _save(state, folder)
                print(
                    step + 1, f"{time.monotonic() - started:.0f} s", np.mean(losses, 0), flush=True
                )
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
    parser.add_argument("performances", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    simulator = Simulator.load(arguments.bank, arguments.performances)
    train(simulator, Recipe(arguments.steps, arguments.seed), arguments.output)
