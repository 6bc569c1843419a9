"""A given score, played by the timer and the voices."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.transcription import Transcription
from jaxtrans.models.performance.timer import Timer
from jaxtrans.priors.generators import Instrument

_TRANSIENT, _TRANSIENT_S = 0.05, 0.01
_DRIFT = 0.002  # the spread of log frequency after a second
_STEADYING_S = 4.0  # a free walk would take a long piece to an absurd tempo


def perform(rng: np.random.Generator, timer: Timer, score: Transcription) -> Transcription:
    """The tempo walks about the written one, and each onset has the sigmoid's logistic error."""
    written_s = np.arange(0, score.duration_s + 0.2, 0.1)
    period, kept = np.zeros(len(written_s)), np.exp(-0.1 / _STEADYING_S)
    for step, shock in enumerate(rng.normal(0, timer.wander * np.sqrt(0.1), len(period) - 1)):
        period[step + 1] = kept * period[step] + shock
    played_s = 0.1 * (np.cumsum(2**period) - 1)
    errors_s = rng.logistic(0, 2 ** timer.first_period[0] / timer.accuracy / 2, len(score))
    notes = []
    for note, error_s in zip(score, errors_s, strict=True):
        times_s = np.interp([note.onset_s, note.offset_s], written_s, played_s) + error_s
        notes.append(replace(note, onset_s=max(0, times_s[0]), offset_s=max(0, times_s[1])))
    return replace(
        score, notes=notes, duration_s=float(np.interp(score.duration_s, written_s, played_s))
    )


def sound(
    rng: np.random.Generator, instrument: Instrument, played: Transcription
) -> Float[np.ndarray, " sample"]:
    def roughened(note: Float[np.ndarray, " sample"]) -> Float[np.ndarray, " sample"]:
        time = np.arange(len(note))
        drift = np.cumsum(rng.normal(0, _DRIFT / np.sqrt(RATE_HZ), len(note)))
        spread = np.sqrt(_TRANSIENT * np.exp(-time / (_TRANSIENT_S * RATE_HZ)))
        return np.interp(time + np.cumsum(np.expm1(drift)), time, note) + rng.normal(0, spread)

    return instrument.play(rng, played, roughened)
