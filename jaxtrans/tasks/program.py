"""For prototyping: a model's NumPyro program, and models of the user's own."""

from collections.abc import Callable, Iterable

import numpy as np

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.sources.source import Source
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.note import Note
from jaxtrans.formats.dispatch import Notes, as_transcription
from jaxtrans.models.family import MODELS, REGISTERED, Options, on_keyboard
from jaxtrans.models.program import Program
from jaxtrans.tasks.parameters import ModelSource, ProfileSource, choose
from jaxtrans.tasks.transcribe import find_notes

_LONGEST_S = 30


def program(
    audio: Source,
    rate: float | None = None,
    *,
    model: ModelSource | None = None,
    profile: ProfileSource | None = None,
    notes: Notes | None = None,
) -> Program:
    """A model's NumPyro program for a short excerpt, with its discrete variables set by notes.

    >>> from numpyro.infer import Predictive
    >>> program = jaxtrans.program("take.wav", model="intensity")
    >>> Predictive(program, num_samples=3)(jax.random.key(0), observe=False)["spectrogram"]

    Args:
        audio, rate, model, profile: As for ``transcribe``.
        notes: By default, what the default model hears.
    """
    _, family, chosen = choose(model, profile)
    with Recording(audio, rate) as recording:
        if recording.duration_s > _LONGEST_S:
            raise JaxtransError(
                f"a program holds every variable at once; give it {_LONGEST_S} s at most"
            )
        heard = (
            find_notes(recording, choose(None, None), Options())
            if notes is None
            else as_transcription(notes)
        )
        if not (inside := on_keyboard(n for n in heard if n.onset_s < recording.duration_s)):
            raise JaxtransError("a program needs at least one note within the audio")
        return family.program(recording, inside, chosen)


def register(name: str, transcriber: Callable[[np.ndarray, int], Iterable[Note]]) -> None:
    """Let ``transcribe`` and ``evaluate`` run a model of your own, as ``model=name``.

    >>> jaxtrans.register("mine", lambda audio, rate: [jaxtrans.Note(0, len(audio) / rate, 60)])
    >>> jaxtrans.transcribe("take.wav", model="mine")

    ``transcriber(audio, rate)`` gets mono audio with its loud passages at unit RMS, and returns
    notes or a ``Transcription``. Registering a name again replaces it.
    """
    if name in MODELS or not name.isidentifier():
        raise JaxtransError(f"{name!r} cannot name a model; use a new word, without spaces")
    REGISTERED[name] = transcriber
