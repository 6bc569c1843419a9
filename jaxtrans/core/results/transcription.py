"""What every model returns."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.tempo_map import TempoMap
from jaxtrans.core.results.beats import Beats
from jaxtrans.core.results.outputs import output

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIME_ARRAYS = ("time_s", "onset_s", "offset_s")  # how the names of posterior times end


@dataclass(frozen=True, eq=False, repr=False)
class Transcription:
    """Notes in order of onset, with what the model believes about them.

    >>> tune = Transcription([Note(0.0, 0.5, 60), Note(0.5, 1.0, 64)])
    >>> [note.pitch for note in tune]
    [60, 64]

    Attributes:
        notes: The single best answer.
        duration_s: Where the recording or its excerpt ends; at least the end of the last note.
        model: The model's name; empty for notes from elsewhere.
        tuning_cents: How far the recording lies from A4 = 440 Hz.
        posterior: Named arrays. Each model's page under docs/ lists its own.
        beats: The beats and bars, if they were asked for.
        samples: Other transcriptions of the same audio, drawn from the posterior.
        pedal: When the sustain pedal was down, as (down_s, up_s) spans in time order.
        key: The key that the user gave for notation, such as ``F# minor``.
        start_s: Where the excerpt starts, if only part of the recording was heard. Every time is
            on the recording's clock, but a posterior array's frames are counted from here.
        title: A heading for scores and pictures. Equality ignores it.
        source: The audio and its rate, for the web page to read again. It is never stored.
        tempo_map: The tempos, metres and keys that a MIDI file or a score stated. They are saved
            again unless there are ``beats``. Equality ignores them.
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
    key: str = ""
    start_s: float = 0.0
    title: str = ""
    source: tuple[Any, float | None] | None = None
    tempo_map: TempoMap | None = None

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
        plain = ("notes", "duration_s", "model", "tuning_cents", "samples", "pedal", "key")
        return (
            all(getattr(self, name) == getattr(other, name) for name in plain)
            and (self.start_s, self._details()) == (other.start_s, other._details())
            and np.array_equal(np.hstack(self.beats or [0]), np.hstack(other.beats or [0]))
            and self.posterior.keys() == other.posterior.keys()
            and all(np.array_equal(a, other.posterior[name]) for name, a in self.posterior.items())
        )

    def _details(self) -> list[tuple[float, float | None]]:
        return [(n.cents, n.release_s) for notes in (self.notes, *self.samples) for n in notes]

    def _repr_html_(self) -> str:
        return output("show_transcription")(self)

    @property
    def heading(self) -> str:
        """The title, or else the stem of the audio file; empty if there is neither."""
        audio = self.source[0] if self.source else None
        stem = Path(audio).stem if isinstance(audio, str | os.PathLike) else ""
        return (self.title or stem).encode(errors="replace").decode()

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

    def plot(
        self,
        axes: "Axes | None" = None,
        *,
        truth: Iterable[Note] = (),
        samples: bool = False,
    ) -> "Axes":
        """Draw the piano roll on Matplotlib axes, or in a new figure, and return the axes.

        >>> jaxtrans.transcribe("take.wav").plot().set_xlim(0, 10)

        Args:
            axes: Where to draw.
            truth: Notes to draw as outlines, for comparison.
            samples: Draw all the ``samples`` in place of the best answer, so that a note is as
                dark as the share of them that hold it.
        """
        if samples and not self.samples:
            raise JaxtransError("there are no samples to plot; transcribe with samples=100")
        return output("plot_transcription")(self, axes, tuple(truth), samples)

    def shifted(self, by_s: float) -> "Transcription":
        """Everything that many seconds later, as from an excerpt's clock to its recording's."""
        if not by_s:
            return self
        return replace(
            self,
            notes=[note.shifted(by_s) for note in self.notes],
            samples=[[note.shifted(by_s) for note in draw] for draw in self.samples],
            pedal=[(down_s + by_s, up_s + by_s) for down_s, up_s in self.pedal],
            beats=self.beats and self.beats._replace(time_s=self.beats.time_s + by_s),
            tempo_map=self.tempo_map and self.tempo_map.shifted(by_s),
            posterior={
                name: array + np.float64(by_s) if name.endswith(_TIME_ARRAYS) else array
                for name, array in self.posterior.items()
            },
            start_s=self.start_s + by_s,
            duration_s=self.duration_s + by_s,
        )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the format that the name ends in, whole or not at all; docs/formats.md has them."""
        output("save_transcription")(self, path, overwrite=overwrite)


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
