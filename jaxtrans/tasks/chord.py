"""The notes of one short, steady sound."""

from dataclasses import replace

from jaxtrans.audio.decode import Source
from jaxtrans.audio.recording import Recording
from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.core.transcription import Transcription
from jaxtrans.models.family import Options
from jaxtrans.models.gabor.family import GABOR, MOST_NOTES
from jaxtrans.tasks.transcribe import warn_if_empty

_DRAWS = range(16, 100_001)


def chord(
    audio: Source,
    rate: float | None = None,
    *,
    notes: int | None = None,
    prior: str = "envelope",
    draws: int = 96,
    seed: int = 0,
) -> Transcription:
    """Analyse up to two seconds in which no note starts or stops.

    The result's ``posterior`` holds the number of notes, their pitches, partials and audio, and the
    sampler's diagnostics; docs/models/gabor.md lists them.

    Args:
        audio: A path, a binary file object, or an array with channels first, last or absent.
        rate: An array's sample rate, in Hz.
        notes: How many notes there are, if that is known.
        prior: ``envelope``, ``piano``, ``constant``, or the paper's ``flat``.
        draws: How many each of the four chains keeps, after as many to warm up.
        seed: Fixes the sampler's draws.

    Warns:
        JaxtransWarning: There are no notes, or the chains disagree.
    """
    options = Options(seed=seed, prior=prior)
    GABOR.check(options)
    if notes is not None and notes not in range(1, MOST_NOTES + 1):
        raise JaxtransError(f"a chord has from 1 to {MOST_NOTES} notes, not {notes}")
    if draws not in _DRAWS:
        raise JaxtransError(f"draws must be from {_DRAWS[0]} to {_DRAWS[-1]}, not {draws}")
    with Recording(audio, rate) as recording, naming(recording.name):
        found = (
            Transcription() if recording.silent else GABOR.chord(recording, notes, draws, options)
        )
    warn_if_empty(found, recording)
    return replace(
        found, duration_s=recording.duration_s, model=GABOR.name, source=recording.source
    )
