"""What every model returns."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxtrans.core.beats import Beats
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.note import Note
from jaxtrans.core.saving import late


@dataclass(frozen=True, eq=False, repr=False)
class Transcription:
    """Notes in order of onset, with what the model believes about them.

    Attributes:
        notes: The single best answer.
        duration_s: The length of the recording; at least the end of the last note.
        model: The model's name; empty for notes from elsewhere.
        tuning_cents: How far the recording lies from A4 = 440 Hz.
        posterior: Named arrays. Each model's page under docs/ lists its own.
        beats: The beats and bars, if they were asked for.
        pedal: When the sustain pedal was down, as (down_s, up_s) spans in time order.
        samples: Other transcriptions of the same audio, drawn from the posterior.
        source: The audio and its rate, for the web page to read again. It is never stored.
    """

    notes: Sequence[Note] = ()
    _: KW_ONLY
    duration_s: float = 0.0
    model: str = ""
    tuning_cents: float = 0.0
    posterior: Mapping[str, np.ndarray] = field(default_factory=dict)
    samples: Sequence[Sequence[Note]] = ()
    beats: Beats | None = None
    pedal: Sequence[tuple[float, float]] = ()
    source: tuple[Any, float | None] | None = None

    def __post_init__(self) -> None:
        notes = tuple(sorted(self.notes))
        object.__setattr__(self, "notes", notes)
        object.__setattr__(self, "samples", tuple(tuple(sorted(draw)) for draw in self.samples))
        object.__setattr__(self, "pedal", _joined(self.pedal))
        end_s = max([float(self.duration_s), *(note.offset_s for note in notes)])
        object.__setattr__(self, "duration_s", end_s)

    def __len__(self) -> int:
        return len(self.notes)

    def __iter__(self) -> Iterator[Note]:
        return iter(self.notes)

    def __repr__(self) -> str:
        return f"Transcription({len(self)} notes, {self.duration_s:.1f} s, model={self.model!r})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Transcription):
            return NotImplemented
        plain = ("notes", "duration_s", "model", "tuning_cents", "samples", "pedal")
        return (
            all(getattr(self, name) == getattr(other, name) for name in plain)
            and np.array_equal(np.hstack(self.beats or [0]), np.hstack(other.beats or [0]))
            and self.posterior.keys() == other.posterior.keys()
            and all(np.array_equal(a, other.posterior[name]) for name, a in self.posterior.items())
        )

    def _repr_html_(self) -> str:
        return late("tasks.report").inline(self)

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """The sampler's draws, each shaped chain by draw by anything, as ArviZ takes them."""
        chained = (name for name in self.posterior if name.startswith("draws."))
        return {name.removeprefix("draws."): self.posterior[name] for name in chained}

    def piano_roll(self, *, hop_s: float = 0.01) -> Int[np.ndarray, "frame 128"]:
        """The velocity of each MIDI pitch in each frame, and zero where it is silent."""
        if not hop_s > 0:
            raise JaxtransError(f"hop_s must be positive, not {hop_s}")
        roll = np.zeros((round(self.duration_s / hop_s), 128), np.uint8)
        for note in self.notes:
            start, stop = (max(0, round(t / hop_s)) for t in (note.onset_s, note.offset_s))
            roll[start:stop, note.pitch] = np.maximum(roll[start:stop, note.pitch], note.velocity)
        return roll

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the format that the name ends in, whole or not at all; docs/formats.md has them."""
        name = os.fspath(path).lower()
        timed = name.endswith((".musicxml", ".beats.csv")) and self.beats is None
        data = late("tasks.report").page(self) if name.endswith(".html") else None
        whole = late("tasks.beats").beats(self) if timed else self
        late("formats.dispatch").save(whole, path, overwrite=overwrite, data=data)


def _joined(spans: Iterable[tuple[float, float]]) -> tuple[tuple[float, float], ...]:
    """In time order, with overlaps merged. Spans that only touch are a change of pedal."""
    joined: list[tuple[float, float]] = []
    for down_s, up_s in sorted((float(down_s), float(up_s)) for down_s, up_s in spans):
        if not -math.inf < down_s <= up_s < math.inf:
            raise JaxtransError(f"the pedal cannot be down from {down_s} s to {up_s} s")
        if joined and down_s < joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], up_s)
        elif down_s < up_s:
            joined.append((down_s, up_s))
    return tuple(joined)
