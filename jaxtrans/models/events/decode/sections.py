"""Fitting the generative model to a section, and trying each candidate in it.

All the work on a section's spectrogram is one pure kernel, and no section depends on another.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtrans.audio.chunks import Chunk
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.core.runtime.devices import map_batched, resident
from jaxtrans.core.runtime.executables import kept, load_ahead
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.core.runtime.progress import track
from jaxtrans.models.events import sound
from jaxtrans.models.events.data import Data, pack, places_for
from jaxtrans.models.events.decode import trials
from jaxtrans.models.events.decode.candidates import Candidates
from jaxtrans.models.events.decode.evidence import Evidence
from jaxtrans.models.events.decode.hypothesis import Hypothesis
from jaxtrans.models.events.decode.trials import Fitted, Trial
from jaxtrans.models.events.em import State, em
from jaxtrans.models.events.latents import kit_sites
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.sound import STEP_S, Notes


class SectionFit(NamedTuple):
    """What comes back from the device. ``onsets`` is from ``try_onsets``.

    ``kit`` has the sites of the drums, if there are any.
    """

    amplitude: Float[AnyArray, "note part"]
    templates: Float[AnyArray, "key part bin"]
    noise: Float[AnyArray, "step band"]
    room: Int[AnyArray, ""]
    trial: Trial
    onsets: Float[AnyArray, "note shift"]
    kit: dict[str, Any]


class Section(NamedTuple):
    """A fitted stretch, timed from its start. It reports the candidates in its ``own`` places."""

    chunk: Chunk
    data: Data
    own: Int[np.ndarray, " own"]
    candidates: Candidates
    fit: SectionFit

    @property
    def notes(self) -> Notes:
        assert self.data.start
        return self.data.start._replace(amplitude=self.fit.amplitude)

    @property
    def trial(self) -> Trial:
        return Trial(*(each[self.own] for each in self.fit.trial))


def fit_sections(
    model: Model, evidence: Evidence, hypothesis: Hypothesis, chunks: Sequence[Chunk]
) -> Iterator[Section]:
    """Those of the chunks in which a candidate starts."""
    waiting: deque[tuple] = deque()  # tee would hold dozens at once

    def starts_in(chunk: Chunk, found: Candidates) -> Bool[np.ndarray, " note"]:
        step = np.minimum(found.onset_s / STEP_S, evidence.num_steps - 1)
        return (step >= chunk.first) & (step < chunk.last)

    def laid_out() -> Iterator[tuple[Data, Bool[np.ndarray, " note"]]]:
        busy = [chunk for chunk in chunks if starts_in(chunk, hypothesis.candidates).any()]
        spectrograms = evidence.spectrograms(busy)
        for chunk, spectrogram in zip(track(busy, "Fitting"), spectrograms, strict=True):
            inside = hypothesis.within(chunk, places_for(chunk.size))
            data = inside.as_data(evidence, chunk, *spectrogram)
            if (own := starts_in(chunk, inside.candidates)).any():
                waiting.append((chunk, data, np.flatnonzero(own), inside.candidates.at(own)))
                yield data, np.pad(own, (0, data.places - len(own)))

    for fit in map_batched(kept(fit_and_try), resident(model), laid_out()):
        chunk, data, own, candidates = waiting.popleft()
        yield Section(chunk, data, own, candidates, fit)


def load_kernel(model: Model, size: int) -> None:
    """Start on the kernel of ``fit_sections``, which can compile while the network listens."""
    start, bend = pack([], [], [], [], [], places_for(size)), np.zeros((size, NUM_KEYS), np.float32)
    counts = np.zeros((size, model.bands.shape[1]), np.float32)
    data = Data(counts, bend, bend[0], start=start, given=start.alive, observed=np.ones(size, bool))
    load_ahead(fit_and_try, resident(model), (data, start.alive))


@precise()
def fit_and_try(model: Model, section: tuple[Data, Bool[AnyArray, " note"]]) -> SectionFit:
    """``section`` is the data, and which of its places to try."""
    data, own = section
    state, weights = fit(model, data), data.weights()
    notes, acoustics, mean = state.notes, state.acoustics, state.mean()
    counts, prior = jnp.where(weights > 0, data.counts, mean), model.amplitude_prior()
    fitted = Fitted(counts, mean, weights, notes, acoustics, prior, *sound.neighbours(notes))
    movable = own & notes.alive & (notes.held >= model.fit.least_held) & ~data.known()
    return SectionFit(
        notes.amplitude,
        acoustics.templates,
        acoustics.noise,
        state.room,
        trials.where(own, trials.try_notes, fitted),
        trials.where(movable, trials.try_onsets, fitted),
        kit_sites(acoustics.kit),
    )


@precise()
def fit(model: Model, data: Data) -> State:
    """A few steps of ``em``."""
    algorithm, key = em(model, data), jax.random.key(0)  # the key goes unused
    return jax.lax.fori_loop(
        0, model.fit.em_steps, lambda _, state: algorithm.step(key, state)[0], algorithm.init(key)
    )
