"""What a model offers to the tasks, and the table of models."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from importlib import import_module, metadata
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import HIGHEST_KEY, LOWEST_KEY, NUM_KEYS
from jaxtrans.core.results.transcription import Transcription

if TYPE_CHECKING:
    from jaxtrans.audio.recording import Recording
    from jaxtrans.models.program import Program

DEFAULT_MODEL = "events"
# Families are named here and not imported, so that a command loads only the one that it runs.
MODELS = {
    "events": "jaxtrans.models.events.family:EVENTS",
    "intensity": "jaxtrans.models.factorization.family:INTENSITY",
    "variance": "jaxtrans.models.factorization.family:VARIANCE",
    "oscillator": "jaxtrans.models.oscillator.family:OSCILLATOR",
    "gabor": "jaxtrans.models.gabor.family:GABOR",
    "eigen": "jaxtrans.models.eigen.family:EIGEN",
    "performance": "jaxtrans.models.performance.family:PERFORMANCE",
}

REGISTERED: dict[str, Callable] = {}  # the user's own
_PLUGINS = "jaxtrans.models"  # the group of entry points by which a package adds its own

_COMMON_OPTIONS = (
    "seed",
    "lowest_pitch",
    "highest_pitch",
    "shortest_note_s",
    "least_confidence",
    "parts",
    "strokes",
)


@dataclass(frozen=True)
class Options:
    """The choices of ``transcribe`` that reach a model. None leaves a choice to the model."""

    seed: int = 0
    lowest_pitch: int = LOWEST_KEY
    highest_pitch: int = HIGHEST_KEY
    shortest_note_s: float = 0.0
    least_confidence: float | None = None
    samples: int = 0
    bends: bool = False
    prior: str | Callable | None = None
    likelihood: Callable | None = None
    inference: str | None = None
    onsets: tuple[float, ...] | None = None
    parts: tuple[str, ...] = ()  # each one's instrument or family, or empty if that is unknown
    given: tuple[Note, ...] = ()  # known to be right
    ruled_out: tuple[Note, ...] = ()  # known to be wrong
    strokes: tuple[Note, ...] = ()  # of the drums, which the task finds first and reports itself

    def __post_init__(self) -> None:
        check_seed(self.seed)
        if not 0 <= self.lowest_pitch <= self.highest_pitch <= 127:
            pair = f"{self.lowest_pitch} to {self.highest_pitch}"
            raise JaxtransError(f"the pitch range {pair} must rise, within MIDI's 0 to 127")
        if not 0 <= (self.least_confidence or 0) <= 1:
            raise JaxtransError(f"least confidence {self.least_confidence} is not between 0 and 1")
        if not (self.shortest_note_s >= 0 and self.samples >= 0):
            raise JaxtransError("the shortest note and the number of samples cannot be negative")


class TrainingExample(NamedTuple):
    """A recording and the notes in it. ``velocities`` says whether theirs are to be believed."""

    recording: "Recording"
    notes: Sequence[Note]
    velocities: bool


class Family:
    """The host code that runs a ``Model`` for the tasks, over recordings of any length.

    It must have a ``name``, ``default_model`` and ``transcribe``; the rest is optional.

    Attributes:
        choices: Which options it takes beyond the common ones, each with its allowed values,
            or with none listed if any will do.
        finds_parts: Whether it gives notes to ``Options.parts`` itself. If not, the task does.
    """

    name: str
    choices: Mapping[str, tuple[str, ...]] = {}
    finds_parts = False

    def default_model(self) -> Any:
        """The ``Model`` for which the name stands."""
        return None

    def configure(self, model: Any, options: Options) -> Any:
        """Set the fields for which options are shorthand, such as ``prior``."""
        return model

    def check(self, options: Options) -> None:
        """Refuse options that make no sense here, before any audio is read."""
        for field in fields(options):
            value = getattr(options, field.name)
            if field.name in _COMMON_OPTIONS or value == field.default:
                continue
            if field.name not in self.choices:
                flag = field.name.replace("_", "-")
                raise JaxtransError(f"the {self.name} model has no option --{flag}")
            if (allowed := self.choices[field.name]) and value not in allowed:
                raise JaxtransError(
                    f"there is no {field.name} {value!r}; choose from {', '.join(allowed)}"
                )

    def transcribe(self, recording: "Recording", model: Any, options: Options) -> Transcription:
        """Find the notes. The task ends them with the recording, and applies the user's limits."""
        raise NotImplementedError

    def learn(self, examples: Iterable[TrainingExample], model: Any) -> Any:
        """The model, fitted to the examples. Each one's recording closes when the next is taken."""
        raise JaxtransError(f"the {self.name} model has nothing to learn")

    def program(self, recording: "Recording", notes: Sequence[Note], model: Any) -> "Program":
        raise JaxtransError(f"the {self.name} model has no NumPyro program")

    def draw_notes(self, model: Any, duration_s: float, seed: int) -> Sequence[Note]:
        """Notes from the prior."""
        raise JaxtransError(f"the {self.name} model has no prior over pieces; give it notes")

    def perform(self, score: Transcription, model: Any, seed: int) -> Transcription:
        """The notes as they would be played; by default, as written."""
        return score

    def synth(self, score: Transcription, model: Any, seed: int) -> Float[np.ndarray, " sample"]:
        """The sound of the notes, at the analysis rate."""
        raise JaxtransError(f"the {self.name} model cannot make sound")


@dataclass(frozen=True)
class _Registered(Family):
    name: str
    transcriber: Callable

    def transcribe(self, recording: "Recording", model: Any, options: Options) -> Transcription:
        found = self.transcriber(recording.read(0, recording.num_samples), recording.rate_hz)
        return found if isinstance(found, Transcription) else Transcription(list(found))


def find_family(model: str) -> Family:
    if model in MODELS:
        module, _, name = MODELS[model].partition(":")
        return getattr(import_module(module), name)
    plugins = metadata.entry_points(group=_PLUGINS)
    if model in REGISTERED or model in plugins.names:
        return _Registered(model, REGISTERED.get(model) or plugins[model].load())
    known = ", ".join([*MODELS, *REGISTERED, *sorted(plugins.names)])
    raise JaxtransError(f"there is no model {model!r}; choose from {known}")


def check_seed(seed: int) -> None:
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise JaxtransError(f"the seed must be a whole number from 0 to {2**32 - 1}, not {seed}")


def on_keyboard(notes: Iterable[Note]) -> list[Note]:
    """The notes that the 88 keys can play."""
    return [note for note in notes if 0 <= note.pitch - LOWEST_KEY < NUM_KEYS]
