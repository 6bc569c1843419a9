"""Bayesian music transcription in JAX.

>>> import jaxtrans
>>> jaxtrans.transcribe("take.wav").save("take.mid")

The names below are the public interface. Each loads on first use, so importing is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxtrans.core.beats import Alignment, Beats
    from jaxtrans.core.errors import JaxtransError, JaxtransWarning
    from jaxtrans.core.event import Event
    from jaxtrans.core.melody import Contour, Melody
    from jaxtrans.core.note import Note
    from jaxtrans.core.profile import Profile
    from jaxtrans.core.transcription import Transcription
    from jaxtrans.formats.dispatch import load
    from jaxtrans.formats.profiles import load_profile
    from jaxtrans.models.gabor.kernel import ReversibleJump
    from jaxtrans.models.program import Program
    from jaxtrans.priors.keys import KeyPrior
    from jaxtrans.priors.roll import RollPrior
    from jaxtrans.tasks.beats import beats
    from jaxtrans.tasks.chord import chord
    from jaxtrans.tasks.collection.batch import Report, batch
    from jaxtrans.tasks.evaluate import evaluate
    from jaxtrans.tasks.follow import follow
    from jaxtrans.tasks.learn import learn
    from jaxtrans.tasks.pitch import PitchTracker, pitch
    from jaxtrans.tasks.program import program, register
    from jaxtrans.tasks.separate import Separation, separate
    from jaxtrans.tasks.stream import Stream
    from jaxtrans.tasks.synth import synth
    from jaxtrans.tasks.transcribe import transcribe

__version__ = "0.1.0"
__all__ = [
    "Alignment",
    "Beats",
    "Contour",
    "Event",
    "JaxtransError",
    "JaxtransWarning",
    "KeyPrior",
    "Melody",
    "Note",
    "PitchTracker",
    "Profile",
    "Program",
    "Report",
    "ReversibleJump",
    "RollPrior",
    "Separation",
    "Stream",
    "Transcription",
    "batch",
    "beats",
    "chord",
    "evaluate",
    "follow",
    "learn",
    "load",
    "load_profile",
    "pitch",
    "program",
    "register",
    "separate",
    "synth",
    "transcribe",
]

_HOMES = {
    "Alignment": "core.beats",
    "Beats": "core.beats",
    "Contour": "core.melody",
    "Event": "core.event",
    "JaxtransError": "core.errors",
    "JaxtransWarning": "core.errors",
    "KeyPrior": "priors.keys",
    "Melody": "core.melody",
    "Note": "core.note",
    "PitchTracker": "tasks.pitch",
    "Profile": "core.profile",
    "Program": "models.program",
    "Report": "tasks.collection.batch",
    "ReversibleJump": "models.gabor.kernel",
    "RollPrior": "priors.roll",
    "Separation": "tasks.separate",
    "Stream": "tasks.stream",
    "Transcription": "core.transcription",
    "batch": "tasks.collection.batch",
    "beats": "tasks.beats",
    "chord": "tasks.chord",
    "evaluate": "tasks.evaluate",
    "follow": "tasks.follow",
    "learn": "tasks.learn",
    "load": "formats.dispatch",
    "load_profile": "formats.profiles",
    "pitch": "tasks.pitch",
    "program": "tasks.program",
    "register": "tasks.program",
    "separate": "tasks.separate",
    "synth": "tasks.synth",
    "transcribe": "tasks.transcribe",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxtrans' has no attribute {name!r}")
    return getattr(import_module(f"jaxtrans.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
