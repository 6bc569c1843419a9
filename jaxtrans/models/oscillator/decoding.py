"""What ``transcribe`` runs: the search for a piano roll, or with one voice, for a line."""

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxtrans.core.masks import extended
from jaxtrans.core.runtime.threads import one_blas_thread
from jaxtrans.infer import fit
from jaxtrans.models.oscillator.data import Data, Waveform
from jaxtrans.models.oscillator.kalman.em import em
from jaxtrans.models.oscillator.kalman.switching import best_path
from jaxtrans.models.oscillator.line.contour import find_contour
from jaxtrans.models.oscillator.model import Model
from jaxtrans.models.oscillator.notes import reads_contours
from jaxtrans.models.oscillator.roll.search import find_spans
from jaxtrans.models.oscillator.transitions import HOLD, MUTE, ONSET

_LEARNING_S = 3  # a few notes; each step of EM smooths them all


@one_blas_thread()
def decode(model: Model, data: Data, *, key: PRNGKeyArray | None = None) -> dict[str, np.ndarray]:
    """The latents whose notes are those of ``transcribe``. It loops over pure kernels on the host.

    Args:
        model, data: The model, and what its ``prepare`` gave.
        key: For the Metropolis search. By default that of seed 0.

    Returns:
        The site ``sounding`` of ``model.piano_roll``, with the ``power`` and ``log_odds`` of each
        note, in order of key and then of time. With one voice, the sites ``event`` and ``pitch`` of
        ``model.melody``, with each block's ``detuning`` in semitones and the signs of an onset.

    Example:
        >>> model = oscillator.Model(lowest_pitch=48, highest_pitch=84)
        >>> data = model.prepare("take.wav")
        >>> notes = model.notes(oscillator.decode(model, data), data)
    """
    waveform = Waveform.from_data(data)
    if model.polyphony.voices == 1:
        line = decode_line(model, waveform)
        line["event"] = extended(
            line["event"], len(data.audio) // model.block, min(line["event"][-1], HOLD)
        )
        return line | {"pitch": extended(line["pitch"], len(line["event"]), line["pitch"][-1])}
    spans = find_spans(model, waveform, jax.random.key(0) if key is None else key)
    sounding = np.zeros((len(data.audio), len(model.keys)), np.int8)
    for span in spans:
        sounding[span.start : span.stop, span.key] = 1
    power, log_odds = np.reshape([span[3:] for span in spans], (-1, 2)).T
    return {"sounding": sounding, "power": power, "log_odds": log_odds}


def decode_line(model: Model, waveform: Waveform) -> dict[str, np.ndarray]:
    """The contour of ``pitch``. A model that the fast filter cannot run gets ``best_path``."""
    fitted = learned_instrument(model, waveform)
    model = model.replace(**fitted)
    if not reads_contours(model, waveform):
        return fitted | jax.device_get(best_path(model, waveform.data(), model.keep).latents)
    measures = find_contour(model, waveform)._asdict()
    contour = measures.pop("pitch") - waveform.tuning_cents / 100
    return fitted | line_sites(model, contour) | measures


def learned_instrument(model: Model, waveform: Waveform) -> dict[str, np.ndarray]:
    """The sites that ``model.learning_steps`` of EM fit to the start of a line; none without."""
    if not model.learning_steps:
        return {}
    excerpt = waveform._replace(length=min(waveform.length, _LEARNING_S * waveform.rate_hz))
    algorithm, key = em(model, excerpt.data()), jax.random.key(0)  # EM draws nothing
    return jax.device_get(fit(algorithm, key, model.learning_steps, progress=False).latents)


def line_sites(model: Model, contour: Float[np.ndarray, " block"]) -> dict[str, np.ndarray]:
    """The nearest path to a contour, which is NaN where mute. A note starts wherever it leaps."""
    voiced, grid = np.isfinite(contour), model.pitches
    steps = np.round((np.where(voiced, contour, grid[0]) - grid[0]) * model.steps_per_semitone)
    latest = np.maximum.accumulate(voiced * np.arange(len(voiced)))  # a mute line keeps its pitch
    pitch = steps.clip(0, len(grid) - 1).astype(int)[latest]
    held = np.append(False, voiced[:-1] & (abs(np.diff(pitch)) <= len(model.drift) // 2))
    event = np.where(voiced, np.where(held, HOLD, ONSET), MUTE)
    return {"event": event, "pitch": pitch, "detuning": np.nan_to_num(contour - grid[pitch])}
