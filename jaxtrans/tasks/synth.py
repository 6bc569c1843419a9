"""Draw audio from a model."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.dispatch import Notes, as_transcription
from jaxtrans.formats.sound import save_audio
from jaxtrans.models.family import check_seed, on_keyboard
from jaxtrans.tasks.parameters import ModelSource, ProfileSource, choose

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LONGEST_S = 3600
_RING_S = 0.5


class Synthesis(NamedTuple):
    """Mono audio that peaks at 0.9, its rate in Hz, and the notes in it."""

    audio: Float[np.ndarray, " sample"]
    rate: int
    transcription: Transcription

    def plot(self, axes: "Axes | None" = None) -> "Axes":
        """Draw the spectrogram on Matplotlib axes, or in a new figure, and return the axes."""
        from jaxtrans.core.results.charts import axes_or_new
        from jaxtrans.formats.pictures.curves import draw_sound

        draw_sound(axes := axes_or_new(axes), self.audio, self.rate)
        return axes

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the audio as ``.wav`` or ``.flac``, whole or not at all."""
        save_audio(Path(path), self.audio, self.rate, overwrite=overwrite)


def synth(
    notes: Notes | None = None,
    *,
    model: ModelSource | None = None,
    profile: ProfileSource | None = None,
    duration_s: float = 10.0,
    seed: int = 0,
) -> Synthesis:
    """Play notes as a model imagines them.

    >>> audio, rate, played = jaxtrans.synth("tune.mid", model="intensity")

    Args:
        notes: A ``Transcription``, or a path to MIDI, CSV or JSON. By default, a prior draw.
        model: A name or a ``Model``; by default the profile's model, or ``events``.
        profile: What ``learn`` returned, or a path to it.
        duration_s: How long a draw from the prior is. Given notes are played to their end.
        seed: Fixes whatever is drawn at random.
    """
    check_seed(seed)
    name, family, chosen = choose(model, profile)
    score = None if notes is None else as_transcription(notes)
    length_s = duration_s if score is None else score.duration_s + _RING_S
    if not 0 < length_s <= _LONGEST_S:
        raise JaxtransError(
            f"synth makes up to {_LONGEST_S} s of audio, and cannot make {length_s} s"
        )
    played = family.draw_notes(chosen, length_s, seed) if score is None else score.notes
    if len(on_keyboard(played)) < len(played):
        raise JaxtransError("synth plays only the 88 keys, MIDI pitches 21 to 108")
    score = Transcription(played, duration_s=length_s, model=name)
    score = family.perform(score, chosen, seed)
    audio = family.synth(score, chosen, seed)[: round(score.duration_s * RATE_HZ)]
    return Synthesis(0.9 * audio / (np.abs(audio).max(initial=0) or 1), RATE_HZ, score)
