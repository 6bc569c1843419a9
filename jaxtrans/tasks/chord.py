"""The notes of one short, steady sound."""

from dataclasses import replace

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.sources.source import Source
from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.family import Options
from jaxtrans.models.gabor.family import GABOR
from jaxtrans.models.gabor.model import Model
from jaxtrans.tasks.transcribe import warn_if_empty

MOST_NOTES = 8
_DRAWS = range(16, 100_001)


def chord(
    audio: Source,
    rate: float | None = None,
    *,
    notes: int | None = None,
    prior: str = "envelope",
    draws: int = 96,
    seed: int = 0,
    model: Model | str = "gabor",
    a4: float | None = None,
    start_s: float = 0.0,
    end_s: float | None = None,
) -> Transcription:
    """Analyse up to two seconds in which no note starts or stops.

    The result's ``posterior`` holds the number of notes, their pitches, partials and audio, and the
    sampler's diagnostics; docs/models/gabor.md lists them.

    >>> found = jaxtrans.chord("take.wav", start_s=0.15, end_s=0.45)
    >>> pitches = [note.pitch for note in found]

    Args:
        audio: A path, a binary file object, or an array with channels first, last or absent.
        rate: An array's sample rate, in Hz.
        notes: How many notes there are, if that is known.
        prior: ``envelope``, ``piano``, ``constant``, the paper's ``flat``, or ``waveform`` for
            those priors with the paper's likelihood.
        draws: How many each chain keeps, after as many to warm up.
        seed: Fixes the sampler's draws.
        model: A ``gabor.Model``, whose fields ``notes`` and ``prior`` then change.
        a4: The reference pitch in Hz, from which the estimate of tuning starts.
        start_s, end_s: The excerpt that holds the chord. Times stay on the recording's clock.

    Warns:
        JaxtransWarning: There are no notes, or the chains disagree.
    """
    chosen = Model() if isinstance(model, str) and model == GABOR.name else model
    if not isinstance(chosen, Model):
        raise JaxtransError(f"chord takes a gabor.Model as its model, not {model!r:.40}")
    options = Options(seed=seed, prior=prior)
    GABOR.check(options)
    if notes is not None and notes not in range(1, MOST_NOTES + 1):
        raise JaxtransError(f"a chord has from 1 to {MOST_NOTES} notes, not {notes}")
    if draws not in _DRAWS:
        raise JaxtransError(f"draws must be from {_DRAWS[0]} to {_DRAWS[-1]}, not {draws}")
    chosen = GABOR.configure(chosen, options)
    if notes is not None:
        chosen = chosen.with_count(int(notes))
    recording = Recording(audio, rate, a4=a4, start_s=start_s, end_s=end_s)
    with recording, naming(recording.name):
        is_silent = recording.silent
        found = Transcription() if is_silent else GABOR.chord(recording, chosen, int(draws), seed)
    warn_if_empty(found, recording)
    found = replace(
        found, duration_s=recording.duration_s, model=GABOR.name, source=recording.source
    )
    return found.shifted(start_s)
