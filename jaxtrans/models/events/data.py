"""What the ``events`` model observes, and the fixed-size arrays that hold notes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import NONNEGATIVE, PROBABILITY, REAL, Checked, numeric
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.models.events.network.architecture import Output
from jaxtrans.models.events.sound import NUM_PARTS, STEP_S, Counts, Notes

_FIRST_AMPLITUDE = 100.0  # counts; a note of middling strength
_PLACES_PER_S = 64  # room for the candidates of the densest piano music
_FEWEST_PLACES = 32


class Data(Checked):
    """A spectrogram, and what else is known of it. Only ``counts`` is needed.

    >>> data = events.Model().prepare("take.wav")
    >>> without_network = events.Data(data.counts)

    Attributes:
        counts: The spectrogram, at a hop of 40 ms.
        bend: The pitch contour on each key, in semitones above it. By default it is flat.
        held_share: How far each key's templates start from the held ones, not the struck ones.
        tuning_cents: How far the spectrogram's bins lie from A4 = 440 Hz.
        proposal: The network's output. Without it, the program has no factor from the network.
        start: The places for notes, as inference first finds them. By default all are empty.
        given: Which of those places hold notes that are known to be right.
    """

    counts: Counts = numeric(support=NONNEGATIVE, shape=("step", "bin"))
    bend: Any = numeric(None, REAL, ("step", NUM_KEYS))
    held_share: Any = numeric(None, PROBABILITY, (NUM_KEYS,))
    tuning_cents: float = numeric(0.0)
    proposal: Output | None = None
    start: Notes | None = None
    given: Bool[AnyArray, " note"] | None = eqx.field(default=None)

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
    def places(self) -> int:
        return places_for(self.steps) if self.start is None else self.start.key.shape[-1]

    def first_notes(self) -> Notes:
        notes = pack([], [], [], [], [], self.places) if self.start is None else self.start
        return Notes(*map(jnp.asarray, notes))

    def contour(self) -> Float[AnyArray, "step key"]:
        return jnp.zeros((self.steps, NUM_KEYS)) if self.bend is None else jnp.asarray(self.bend)


class Layout(NamedTuple):
    """The fields of ``Data`` that the host lays out from the network's candidates."""

    bend: Float[AnyArray, "step key"]
    held_share: Float[AnyArray, " key"]
    start: Notes
    given: Bool[AnyArray, " note"]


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
