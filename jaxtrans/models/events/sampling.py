"""Posterior draws of a section's notes, for ``transcribe``."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxtrans import infer
from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.core.music.note import Note
from jaxtrans.models.events.data import Data
from jaxtrans.models.events.decode.sections import Section
from jaxtrans.models.events.latents import with_latents
from jaxtrans.models.events.metropolis import metropolis
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.network.proposal import Proposal
from jaxtrans.models.events.sound import STEP, STEP_S, Notes
from jaxtrans.models.family import Options

CHAINS = 4
_WARMUP_SWEEPS = 12
_FEWEST_PLACES = 512
_SITES = ("alive", "key", "onset_s", "length_s", "held", "amplitude")


def draw(
    model: Model, recording: Recording, proposal: Proposal, section: Section, options: Options
) -> tuple[list[Notes], float]:
    """Draws from the chains in turn, with only the section's own notes; and the acceptance."""
    count, chunk, fit = options.samples, section.chunk, section.fit
    # A move's cost grows with the places. Powers of two keep the shapes to compile few.
    living = np.flatnonzero(section.notes.alive)
    wanted = int(living.max(initial=section.own[-1])) + len(living) // 2
    places = np.arange(len(section.layout.given))[: max(_FEWEST_PLACES, 2 ** wanted.bit_length())]
    start = section.notes.at(places)
    # Notes that cross the chunk's first edge belong to the section before, and stay as they are.
    layout = section.layout._replace(
        start=start._replace(onset_s=np.maximum(start.onset_s, np.float32(1e-4))),
        given=section.layout.given[places] | (start.alive & (start.onset_s <= 0)),
    )
    data = Data(
        Analyser(recording, STEP)(chunk),
        proposal=proposal.output(chunk.start, chunk.size),
        **layout._asdict(),
    )
    run = infer.sample(
        metropolis(model, data),
        jax.random.fold_in(jax.random.key(options.seed), chunk.first),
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
        draws.append(Notes(*map(np.asarray, notes))._replace(alive=np.asarray(notes.alive & own)))
    return draws, float(run.info.accept_prob.mean())


def by_chain(samples: Sequence[Sequence[Note]]) -> dict[str, np.ndarray]:
    """Summaries of the draws, shaped chain by draw, for diagnostics."""
    chains = min(CHAINS, len(samples))
    sums = np.array([(len(draw), sum(note.duration_s for note in draw)) for draw in samples])
    count, seconds = sums[: len(sums) // chains * chains].reshape(-1, chains, 2).T
    return {"draws.count": count, "draws.sounding_s": seconds}
