"""What the ``events`` model observes, and the fixed-size arrays that hold notes."""

from collections.abc import Sequence
from itertools import repeat
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, PROBABILITY, REAL, Checked, numeric
from jaxtrans.core.masks import extended, hidden
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.models.events.kit import Strokes
from jaxtrans.models.events.network.architecture import Output, Planes
from jaxtrans.models.events.network.features import FRAMES_PER_STEP
from jaxtrans.models.events.sound import NUM_PARTS, STEP, STEP_S, Counts, Notes

_FIRST_AMPLITUDE = 100.0  # counts; a note of middling strength
_PLACES_PER_S = 64  # room for the candidates of the densest piano music
_FEWEST_PLACES = 32
ROUNDING_STEPS = 1e-3  # under a sample, and over float32's error in a time
EDGE_S = 1e-4  # keeps an onset inside the open support of its prior
_SILENT = Planes(-16.0, -2.2, -16.0, 0, 0, 0, 0)  # in padding nothing starts, and a note may end


class Data(Checked):
    """A spectrogram, and what else is known of it. Only ``counts`` is needed.

    >>> data = events.Model().prepare("take.wav")
    >>> without_network = events.Data(data.counts, tuning_cents=data.tuning_cents)

    Attributes:
        counts: The spectrogram, at a hop of 40 ms.
        bend: The pitch contour on each key, in semitones above it. By default it is flat.
        held_share: How far each key's templates start from the held ones, not the struck ones.
        tuning_cents: How far the spectrogram's bins lie from A4 = 440 Hz.
        proposal: The network's output. Without it, the program has no factor from the network.
        start: The places for notes, as inference first finds them. By default all are empty.
        given: Which of those places hold notes that are known to be right.
        observed: Which steps, or which cells, were observed. By default all were.
        end_s: Where the audio ends, if that is before the last step does.
        audio: The samples at 16 kHz, from which ``notes`` refines each note's ``cents``.
        latency_s: How far the given notes lag behind the network's, as all other notes then do.
        strokes: When each drum is struck. Without them, the program has no drums.
    """

    counts: Counts = numeric(support=NONNEGATIVE, shape=("step", "bin"))
    bend: Any = numeric(None, REAL, ("step", NUM_KEYS))
    held_share: Any = numeric(None, PROBABILITY, (NUM_KEYS,))
    tuning_cents: float = numeric(0.0)
    proposal: Output | None = None
    start: Notes | None = None
    given: Bool[AnyArray, " note"] | None = eqx.field(default=None)
    observed: Any = None
    end_s: Any = numeric(None, POSITIVE)
    audio: Any = numeric(None, REAL, ("sample",))
    latency_s: float = numeric(0.0)
    strokes: Strokes | None = None

    def __post_init__(self) -> None:
        self.counts, self.observed = hidden(self.counts, self.observed)

    def __check_init__(self) -> None:
        if not self.steps:
            raise JaxtransError("counts must have at least one step")
        if self.proposal is not None and len(self.proposal.pedal) != self.steps:
            raise JaxtransError(f"proposal must cover the {self.steps} steps of counts")
        if self.given is not None and (self.start is None or len(self.given) != self.places):
            raise JaxtransError("given must have a value for each place of start")

    @property
    def steps(self) -> int:
        return self.counts.shape[-2]

    @property
    def duration_s(self) -> float:
        return self.steps * STEP_S

    @property
    def span_s(self) -> Any:
        """The steps in which a note may start, which leaves out any padding."""
        if self.end_s is None:
            return self.duration_s
        return jnp.minimum(jnp.ceil(self.end_s / STEP_S - ROUNDING_STEPS), self.steps) * STEP_S

    @property
    def places(self) -> int:
        return places_for(self.steps) if self.start is None else self.start.key.shape[-1]

    def first_notes(self) -> Notes:
        notes = pack([], [], [], [], [], self.places) if self.start is None else self.start
        return Notes(*map(jnp.asarray, notes))

    def contour(self) -> Float[AnyArray, "step key"]:
        return jnp.zeros((self.steps, NUM_KEYS)) if self.bend is None else jnp.asarray(self.bend)

    def known(self) -> Bool[AnyArray, " note"]:
        """Which places hold given notes."""
        return np.zeros(self.places, bool) if self.given is None else self.given

    def weights(self) -> Float[AnyArray, "step #bin"]:
        """One for each observed cell, and zero for the others."""
        observed = np.ones(self.steps, bool) if self.observed is None else self.observed
        return observed.reshape(self.steps, -1).astype(np.float32)

    def padded(self, batch: Sequence["Data"]) -> Self:
        """With the steps, the places and the fields of every clip in the batch, for ``stack``."""
        steps, places = (max(getattr(d, size) for d in batch) for size in ("steps", "places"))
        if len({each.proposal is None for each in batch}) > 1:
            raise JaxtransError("either every clip of a batch has a proposal, or none has")
        empty = pack([], [], [], [], [], places - self.places)
        weights = self.weights() * np.ones(max(each.weights().shape[1] for each in batch))
        struck = np.zeros(NUM_KEYS, np.float32)
        proposal = self.proposal and Output(
            Planes(*map(extended, self.proposal.planes, repeat(FRAMES_PER_STEP * steps), _SILENT)),
            extended(self.proposal.timbre, steps, axis=1),
            extended(self.proposal.pedal, steps),
        )
        audible = all(each.audio is not None for each in batch)
        strokes = max((len(each.strokes.key) for each in batch if each.strokes), default=0)
        own = self.strokes or Strokes.of([], 0.0, 0)
        return self.replace(
            counts=extended(self.counts, steps),
            bend=extended(self.contour(), steps),
            held_share=struck if self.held_share is None else self.held_share,
            proposal=proposal,
            start=Notes(*map(np.concatenate, zip(self.first_notes(), empty, strict=True))),
            given=extended(self.known(), places),
            observed=extended(weights if weights.shape[1] > 1 else weights[:, 0], steps) > 0,
            end_s=self.duration_s if self.end_s is None else self.end_s,
            audio=extended(self.audio, steps * STEP) if audible else None,
            strokes=own.extended(strokes) if strokes else None,
        )


def places_for(steps: int) -> int:
    return _FEWEST_PLACES + int(_PLACES_PER_S * steps * STEP_S)


def pack(keys: Any, onsets_s: Any, offsets_s: Any, held: Any, alive: Any, places: int) -> Notes:
    """Columns of equal length, padded with empty places that lie within the prior's support."""

    def pad(values: Any, dtype: type, fill: float) -> np.ndarray:
        return np.pad(np.asarray(values, dtype), (0, places - len(values)), constant_values=fill)

    return Notes(
        pad(keys, np.int32, NUM_KEYS // 2),
        pad(onsets_s, np.float32, STEP_S / 2),
        pad(offsets_s, np.float32, 10 * STEP_S),
        pad(held, np.float32, 0.5),
        np.full((places, NUM_PARTS), _FIRST_AMPLITUDE, np.float32),
        pad(alive, bool, False),
    )


def pack_score(notes: Sequence[Note], start_s: float, places: int, held: float = 0.0) -> Notes:
    """Living notes, timed from ``start_s``."""
    rows = [(n.pitch - LOWEST_KEY, n.onset_s - start_s, n.offset_s - start_s) for n in notes]
    keys, onsets_s, offsets_s = np.array(rows).reshape(-1, 3).T
    return pack(keys, onsets_s, offsets_s, np.full(len(keys), held), keys >= 0, places)
