"""Posterior draws of a section's notes, for ``transcribe``."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool

from jaxtrans import infer
from jaxtrans.core.music.note import Note
from jaxtrans.models.events.data import EDGE_S
from jaxtrans.models.events.decode.evidence import Evidence
from jaxtrans.models.events.decode.sections import Section
from jaxtrans.models.events.latents import with_latents
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.sampler.metropolis import metropolis
from jaxtrans.models.events.sound import STEP_S, Notes
from jaxtrans.models.family import Options

CHAINS = 4
_WARMUP_SWEEPS, _SWEEPS_PER_DRAW = 12, 2
_FEWEST_PLACES = 512
_SITES = ("alive", "key", "onset_s", "length_s", "held", "amplitude")


def draw(
    model: Model, evidence: Evidence, section: Section, options: Options
) -> tuple[list[Notes], Bool[np.ndarray, " note"], float]:
    """Draws of the section's own notes, from the chains in turn and on the recording's clock.

    Returns them, the places of the given notes, and the share of the moves that were accepted.
    """
    assert evidence.proposal
    count, chunk, fit, data = options.samples, section.chunk, section.fit, section.data
    # A move's cost grows with the places. Powers of two keep the shapes to compile few.
    living = np.flatnonzero(section.notes.alive)
    wanted = int(living.max(initial=section.own[-1])) + len(living) // 2
    places = np.arange(data.places)[: max(_FEWEST_PLACES, 2 ** wanted.bit_length())]
    start, given, start_s = section.notes.at(places), data.known()[places], chunk.start * STEP_S
    data = data.replace(
        proposal=evidence.proposal.output(chunk.start, chunk.size),
        start=start._replace(onset_s=np.maximum(start.onset_s, np.float32(EDGE_S))),
        # Notes that cross the chunk's first edge belong to the section before, and stay so.
        given=given | (start.alive & (start.onset_s <= 0)),
        # No note starts before the recording or after it, as one might in a gap.
        observed=data.observed | (chunk.start + np.arange(chunk.size) < 0),
        end_s=min(evidence.duration_s - start_s, data.duration_s),
    )
    run = infer.sample(
        metropolis(model, data),
        jax.random.fold_in(jax.random.key(options.seed), chunk.first),
        num_chains=CHAINS,
        num_warmup=_WARMUP_SWEEPS,
        num_samples=-(-count // CHAINS),
        thinning=_SWEEPS_PER_DRAW,
        sites=_SITES,
        init_latents={"templates": fit.templates, "noise": fit.noise, "room": fit.room} | fit.kit,
        progress=False,
        check=False,
        log_likelihood=False,
    )
    sites, draws = jax.device_get(run.draws), []
    for index in range(count):
        notes = with_latents(
            start, {name: sites[name][index % CHAINS, index // CHAINS] for name in sites}
        )
        step = chunk.start + notes.onset_s / STEP_S
        own = (step >= (chunk.first or -np.inf)) & (step < chunk.last)
        onset_s, offset_s = (start_s + each.astype(float) for each in notes[1:3])
        draws.append(notes._replace(onset_s=onset_s, offset_s=offset_s, alive=notes.alive & own))
    return draws, given, float(run.info.accept_prob.mean())


def by_chain(samples: Sequence[Sequence[Note]]) -> dict[str, np.ndarray]:
    """Summaries of the draws, shaped chain by draw, for diagnostics."""
    chains = min(CHAINS, len(samples))
    sums = np.array([(len(draw), sum(note.duration_s for note in draw)) for draw in samples])
    count, seconds = sums[: len(sums) // chains * chains].reshape(-1, chains, 2).T
    return {"draws.count": count, "draws.sounding_s": seconds}
