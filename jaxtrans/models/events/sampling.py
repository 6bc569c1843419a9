"""Posterior draws of a section's notes, for ``transcribe``."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxtrans import infer
from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.core.note import Note
from jaxtrans.models.events.data import Data
from jaxtrans.models.events.latents import with_latents
from jaxtrans.models.events.metropolis import metropolis
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.proposal import Proposal
from jaxtrans.models.events.sections import Section
from jaxtrans.models.events.sound import STEP, STEP_S, Notes

CHAINS = 4
_WARMUP_SWEEPS = 12
_SITES = ("alive", "key", "onset_s", "length_s", "held", "amplitude")


def draw(
    model: Model, recording: Recording, proposal: Proposal, section: Section, count: int, seed: int
) -> tuple[list[Notes], float]:
    """``count`` draws, taken from the chains in turn, and the share of moves accepted."""
    chunk, fit, start = section.chunk, section.fit, section.notes
    # Notes that cross the chunk's first edge belong to the section before, and stay as they are.
    layout = section.layout._replace(
        start=start._replace(onset_s=np.maximum(start.onset_s, np.float32(1e-4))),
        given=section.layout.given | (start.alive & (start.onset_s <= 0)),
    )
    data = Data(
        Analyser(recording, STEP)(chunk),
        proposal=proposal.output(chunk.start, chunk.size),
        **layout._asdict(),
    )
    run = infer.sample(
        metropolis(model, data),
        jax.random.fold_in(jax.random.key(seed), chunk.first),
        num_chains=CHAINS,
        num_warmup=_WARMUP_SWEEPS,
        num_samples=-(-count // CHAINS),
        sites=_SITES,
        init_latents={"templates": fit.templates, "noise": fit.noise, "room": fit.room},
        progress=False,
    )
    sites, draws = jax.device_get(run.draws), []
    for index in range(count):
        notes = with_latents(
            start, {name: sites[name][index % CHAINS, index // CHAINS] for name in sites}
        )
        step = chunk.start + notes.onset_s / STEP_S
        own = (step >= (chunk.first or -np.inf)) & (step < chunk.last)
        draws.append(notes.at(notes.alive & own))
    return draws, float(run.info.accept_prob.mean())


def by_chain(samples: Sequence[Sequence[Note]]) -> dict[str, np.ndarray]:
    """Summaries of the draws, shaped chain by draw, for diagnostics."""
    chains = min(CHAINS, len(samples))
    sums = np.array([(len(draw), sum(note.duration_s for note in draw)) for draw in samples])
    count, seconds = sums[: len(sums) // chains * chains].reshape(-1, chains, 2).T
    return {"draws.count": count, "draws.sounding_s": seconds}
