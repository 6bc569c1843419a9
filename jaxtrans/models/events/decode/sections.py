"""Fitting the generative model to a recording, half a minute at a time.

All the work on a section is one kernel, from samples to trials, and no section depends on another.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtrans.audio import loudness
from jaxtrans.audio.chunks import Chunk, chunks
from jaxtrans.audio.recording import Recording
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.core.runtime.devices import map_batched, resident
from jaxtrans.core.runtime.executables import kept, load_ahead
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.core.runtime.progress import track
from jaxtrans.models.events import sound
from jaxtrans.models.events.data import Data, Layout, pack, places_for
from jaxtrans.models.events.decode import trials
from jaxtrans.models.events.decode.candidates import Candidates
from jaxtrans.models.events.decode.listening import Hearing
from jaxtrans.models.events.decode.trials import Fitted, Trial
from jaxtrans.models.events.em import State, em
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.sound import STEP, STEP_S, Notes

FIRST_MASS = 0.35  # candidates that the network believes this much are alive during the fit
SECTION_STEPS = 832
_SHORT_STEPS = 320  # a recording that fits in this many does not pay for a whole section
_MARGIN_STEPS = 32
_EM_STEPS = 3
_LEAST_HELD = 0.2  # the network times struck notes better than the likelihood can


class Excerpt(NamedTuple):
    """A section as it goes to the device. Each ``own`` place starts in the part that it reports."""

    samples: Float[AnyArray, " sample"]
    tuning_cents: Float[AnyArray, ""]
    layout: Layout
    own: Bool[AnyArray, " note"]


class Fit(NamedTuple):
    """What comes back. ``onsets`` is from ``try_onsets``, and ``totals`` sums the counts."""

    amplitude: Float[AnyArray, "note part"]
    templates: Float[AnyArray, "key part bin"]
    noise: Float[AnyArray, "step band"]
    room: Int[AnyArray, ""]
    trial: Trial
    onsets: Float[AnyArray, "note shift"]
    totals: Float[AnyArray, " step"]


class Section(NamedTuple):
    """A fitted stretch, timed from its start. ``candidates`` are those in its ``own`` places."""

    chunk: Chunk
    layout: Layout
    fit: Fit
    own: Int[np.ndarray, " own"]
    candidates: Candidates

    @property
    def notes(self) -> Notes:
        return self.layout.start._replace(amplitude=self.fit.amplitude)

    @property
    def trial(self) -> Trial:
        return Trial(*(each[self.own] for each in self.fit.trial))


def fit_sections(model: Model, hearing: Hearing, recording: Recording) -> Iterator[Section]:
    steps = hearing.proposal.num_steps
    size = _section_steps(steps)
    places, tuning_cents = places_for(size), np.float32(recording.tuning_cents)

    waiting: deque[tuple[Chunk, Candidates, Excerpt]] = deque()  # tee would hold dozens at once

    def laid_out() -> Iterator[Excerpt]:
        for chunk in track(chunks(steps, size, _MARGIN_STEPS), "Fitting"):
            inside = hearing.within(chunk, places)
            step = np.minimum(inside.candidates.onset_s / STEP_S, steps - 1)
            own = (step >= chunk.first) & (step < chunk.last)
            if own.any():
                samples = loudness.samples_under(recording, chunk, STEP)
                layout, padded = inside.layout(chunk, places), np.pad(own, (0, places - len(own)))
                excerpt = Excerpt(samples, tuning_cents, layout, padded)
                waiting.append((chunk, inside.candidates.at(own), excerpt))
                yield excerpt

    for fit in map_batched(kept(fit_and_try), resident(model), laid_out()):
        chunk, candidates, excerpt = waiting.popleft()
        yield Section(chunk, excerpt.layout, fit, np.flatnonzero(excerpt.own), candidates)


def load_kernel(model: Model, recording: Recording) -> None:
    """Start on the kernel of ``fit_sections``, which can compile while the network listens."""
    size = _section_steps(-(-recording.num_samples // STEP))
    start = pack([], [], [], [], [], places_for(size))
    bend = np.zeros((size, NUM_KEYS), np.float32)
    samples = loudness.samples_under(recording, Chunk(0, size, 0, size), STEP)
    layout = Layout(bend, bend[0], start, start.alive)
    load_ahead(fit_and_try, resident(model), Excerpt(samples, np.float32(0), layout, start.alive))


def _section_steps(steps: int) -> int:
    return _SHORT_STEPS if steps <= _SHORT_STEPS - 2 * _MARGIN_STEPS else SECTION_STEPS


@precise()
def fit_and_try(model: Model, excerpt: Excerpt) -> Fit:
    filters = loudness.filters(excerpt.tuning_cents)
    counts = loudness.counts(excerpt.samples, filters, STEP, None)
    state = fit(model, Data(counts, **excerpt.layout._asdict()))
    notes, acoustics, prior = state.notes, state.acoustics, model.amplitude_prior()
    fitted = Fitted(counts, state.mean(), notes, acoustics, prior, *sound.neighbours(notes))
    movable = excerpt.own & notes.alive & (notes.held > _LEAST_HELD) & ~excerpt.layout.given
    return Fit(
        notes.amplitude,
        acoustics.templates,
        acoustics.noise,
        state.room,
        trials.where(excerpt.own, trials.try_notes, fitted),
        trials.where(movable, trials.try_onsets, fitted),
        counts.sum(axis=1),
    )


@precise()
def fit(model: Model, data: Data) -> State:
    """A few steps of ``em``."""
    algorithm, key = em(model, data), jax.random.key(0)  # the key goes unused
    return jax.lax.fori_loop(
        0, _EM_STEPS, lambda _, state: algorithm.step(key, state)[0], algorithm.init(key)
    )
