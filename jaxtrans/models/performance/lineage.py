"""The particle filter over a long recording, and the notes along its best particle's ancestry."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import jax
import numpy as np
from jaxtyping import Int

from jaxtrans.models.performance.particles import Heard, Trace, run, scatter
from jaxtrans.models.performance.timer import Timer
from jaxtrans.models.performance.voices import Sound
from jaxtrans.priors.scoring import Scoring


def best_lineage(
    seed: int,
    timer: Timer,
    sound: Sound,
    scoring: Scoring,
    size: tuple[int, int],
    chunks: Iterable[Heard],
) -> Trace:
    """``size`` is the numbers of particles and of voices. Each chunk is settled a chunk later."""
    rng_key = jax.random.key(seed)
    particles, pieces = scatter(rng_key, timer, sound, *size), []
    waiting: list[Trace] = []
    for index, heard in enumerate(chunks):
        particles, trace, _ = run(
            jax.random.fold_in(rng_key, index), timer, sound, scoring, particles, heard
        )
        trace = jax.device_get(trace)
        newest = _ancestry(trace, int(particles.log_weight.argmax()))
        pieces += [_ancestry(each, newest.parent[0]) for each in waiting]
        waiting = [trace]
    return Trace(*map(np.concatenate, zip(*pieces, newest, strict=True)))


def _ancestry(trace: Trace, particle: int) -> Trace:
    blocks, line = np.arange(len(trace.parent)), []
    for parent in trace.parent[::-1]:
        line.append(particle)
        particle = parent[particle]
    return Trace(*(each[blocks, line[::-1]] for each in trace))


def spans(lineage: Trace) -> Iterator[tuple[int, int, int]]:
    """The voice, the first block and the block after the last, for each note."""
    for voice, (struck, sounding) in enumerate(
        zip(lineage.struck.T, lineage.sounding.T, strict=True)
    ):
        starts: Int[np.ndarray, " note"] = np.append(np.flatnonzero(struck), len(struck))
        for start, limit in pairwise(starts.tolist()):
            yield voice, start, start + int(sounding[start:limit].sum())
