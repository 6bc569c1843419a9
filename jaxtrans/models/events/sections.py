"""Fitting the generative model to a recording, half a minute at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.audio.chunks import Chunk, chunks
from jaxtrans.core.kernels import precise
from jaxtrans.core.pitch import NUM_KEYS
from jaxtrans.core.progress import track
from jaxtrans.models.events import em, trials
from jaxtrans.models.events.em import Counts, Fit
from jaxtrans.models.events.features import FRAMES_PER_STEP
from jaxtrans.models.events.packing import pack
from jaxtrans.models.events.priors import NUM_BANDS, Hyperparameters
from jaxtrans.models.events.proposal import (
    Candidates,
    Proposal,
    describe,
    find_candidates,
    find_offsets,
)
from jaxtrans.models.events.sound import STEP_S, Notes
from jaxtrans.models.events.trials import Trial
from jaxtrans.priors.templates import noise_bands


@dataclass(frozen=True)
class Settings:
    """How the fit is cut up and started.

    Attributes:
        first_mass: Candidates that the network believes this much begin alive.
        births_per_s: How many more places the residual may suggest.
        memory: The share of what the templates have heard that carries into the next section.
    """

    steps: int = 832
    margin_steps: int = 32
    places: int = 2048
    first_mass: float = 0.35
    births_per_s: float = 1.0
    memory: float = 0.7


class Section(NamedTuple):
    """A fitted stretch. ``fit.notes`` begins with ``candidates``, timed from the chunk's start.

    ``own`` indexes those that start in the part of the chunk that is its to report; ``trial`` and
    ``rivals`` have a row for each of them.
    """

    chunk: Chunk
    counts: Counts
    candidates: Candidates
    fit: Fit
    own: Int[np.ndarray, " own"]
    rivals: Int[np.ndarray, " own"]
    trial: Trial


_LONGEST_BIRTH_S = 2.0
_TOUCHING_S = 0.03


def fit_sections(
    proposal: Proposal,
    analyse: Callable[[Chunk], Counts],
    profile: Float[np.ndarray, "2 key part bin"],
    settings: Settings,
) -> Iterator[Section]:
    everyone = find_candidates(proposal)
    alive = everyone.mass > settings.first_mass
    ends_s = _run_ends(proposal, everyone, alive)
    heard, steps = np.zeros_like(profile[0]), -(-proposal.num_frames // FRAMES_PER_STEP)
    for chunk in track(chunks(steps, settings.steps, settings.margin_steps), "Fitting"):
        start_s = chunk.start * STEP_S
        births = int(settings.births_per_s * (chunk.last - chunk.first) * STEP_S)
        inside = (np.where(alive, ends_s, everyone.onset_s) > start_s) & (
            everyone.onset_s < start_s + chunk.size * STEP_S
        )
        chosen = np.sort(
            np.argsort(-everyone.mass * inside)[: min(inside.sum(), settings.places - births)]
        )
        candidates, counts = everyone.at(chosen), analyse(chunk)
        hyper = Hyperparameters(_centre(profile, candidates) + heard, noise_bands(NUM_BANDS))
        notes = pack(
            candidates.key,
            candidates.onset_s - start_s,
            ends_s[chosen] - start_s,
            candidates.held,
            alive[chosen],
            settings.places,
        )
        fit = em.fit(hyper, counts, notes)
        heard = settings.memory * (heard + np.asarray(fit.heard))
        born = _births(proposal, chunk, np.asarray(_unexplained(counts, fit)), candidates, births)
        candidates, fit = _insert(proposal, candidates, fit, born, start_s)
        step = np.minimum(candidates.onset_s / STEP_S, steps - 1)
        own = np.flatnonzero((step >= chunk.first) & (step < chunk.last))
        rivals = _rivals(candidates, np.asarray(fit.notes.alive), own)
        trial = trials.in_batches(
            partial(trials.try_notes, *jax.device_put((hyper, counts, fit))), own, rivals
        )
        yield Section(chunk, counts, candidates, fit, own, rivals, trial)


def _run_ends(
    proposal: Proposal, candidates: Candidates, alive: Bool[np.ndarray, " note"]
) -> Float[np.ndarray, " note"]:
    """Offsets as ``Notes`` wants them: a note that reaches its key's next runs on through it."""
    ends_s = np.zeros(len(alive))
    for key in np.unique(candidates.key):
        mine = np.flatnonzero(candidates.key == key)
        living = mine[alive[mine]]
        following = np.searchsorted(living, mine, side="right")
        next_s = np.append(candidates.onset_s[living], np.inf)[following]
        ends_s[mine] = find_offsets(proposal, candidates.at(mine), next_s)
        for place in np.flatnonzero(ends_s[mine] > next_s - _TOUCHING_S)[::-1]:
            ends_s[mine[place]] = ends_s[living[following[place]]]
    return ends_s


def _centre(profile: np.ndarray, candidates: Candidates) -> Float[np.ndarray, "key part bin"]:
    """Struck and held templates, mixed as each key's notes are."""
    weight = candidates.mass**2
    overall = np.sum(weight * candidates.held) / (weight.sum() + 1e-6)
    held, total = (
        np.bincount(candidates.key, each, NUM_KEYS) for each in (weight * candidates.held, weight)
    )
    share = ((held + overall) / (total + 1))[:, None, None].astype(np.float32)
    return (1 - share) * profile[0] + share * profile[1]


@precise()
def _unexplained(counts: Counts, fit: Fit) -> Float[Array, "step key"]:
    """In standard errors, how much more of each key the next steps want than the last ones did."""
    templates = fit.stage.templates[:, 1]
    wanted = ((counts / fit.mean - 1) @ templates.T) / jnp.sqrt((1 / fit.mean) @ (templates**2).T)
    total = jnp.pad(wanted, ((3, 3), (0, 0)))
    before, after = (sum(total[k : k + len(wanted)] for k in ks) for ks in ((0, 1, 2), (3, 4, 5)))
    return after - jnp.maximum(before, 0)


def _births(
    proposal: Proposal, chunk: Chunk, unexplained: np.ndarray, known: Candidates, count: int
) -> Candidates:
    """The highest peaks of the residual that lie clear of every known candidate."""
    clear, padded = np.zeros(unexplained.shape, bool), np.pad(unexplained, ((2, 2), (0, 0)))
    clear[chunk.own] = True
    steps = known.frame[:, None] // FRAMES_PER_STEP - chunk.start + np.arange(-3, 4)
    clear[steps.clip(0, chunk.size - 1), known.key[:, None]] = False
    peaks = clear & (unexplained > np.max([padded[k:][: chunk.size] for k in (0, 1, 3, 4)], axis=0))
    step, key = np.nonzero(peaks & (unexplained > 0))
    best = np.argsort(-unexplained[step, key])[:count]
    return describe(proposal, key[best], FRAMES_PER_STEP * (chunk.start + step[best]))


def _insert(
    proposal: Proposal, known: Candidates, fit: Fit, born: Candidates, start_s: float
) -> tuple[Candidates, Fit]:
    """Put new places, not yet alive, among the known ones."""
    notes, count = Notes(*map(np.array, fit.notes)), len(known.key)
    fresh = slice(count, count + len(born.key))
    notes.key[fresh], notes.held[fresh] = born.key, born.held
    notes.onset_s[fresh] = born.onset_s - start_s
    notes.offset_s[fresh] = find_offsets(proposal, born, born.onset_s + _LONGEST_BIRTH_S) - start_s
    both = Candidates(*map(np.concatenate, zip(known, born, strict=True)))
    order = np.lexsort((both.onset_s, both.key))
    return both.at(order), fit._replace(
        notes=notes.at(np.append(order, np.arange(len(order), len(notes.key))))
    )


def _rivals(candidates: Candidates, alive: np.ndarray, own: np.ndarray) -> Int[np.ndarray, " own"]:
    """For each of ``own``, the likeliest living note that starts with it an octave away, or -1."""
    if not len(own):
        return own
    together = np.abs(candidates.onset_s[own, None] - candidates.onset_s) < 2 * STEP_S
    octave = np.abs(candidates.key[own, None] - candidates.key) == 12
    claims = (together & octave & alive[: len(candidates.key)]) * candidates.mass
    return np.where(claims.any(axis=1), claims.argmax(axis=1), -1)
