"""Notes from the sites of the model's programs."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxtrans.audio.level import velocity
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.note import Note
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.oscillator.data import Data, Waveform
from jaxtrans.models.oscillator.kalman.switching import best_path
from jaxtrans.models.oscillator.line.contour import find_contour
from jaxtrans.models.oscillator.line.notes import to_transcription
from jaxtrans.models.oscillator.line.periodicity import Measures
from jaxtrans.models.oscillator.line.tracker import obstacle_to_tracking
from jaxtrans.models.oscillator.parameters import OscillatorParameters
from jaxtrans.models.oscillator.roll.search import KeySpan
from jaxtrans.models.oscillator.transitions import HOLD, MUTE, ONSET
from jaxtrans.priors.generators import HarmonicTimbre


def read_notes(
    model: OscillatorParameters, latents: Mapping[str, Any], data: Data
) -> Transcription:
    """From what ``decode`` returned, or the sites of ``piano_roll``, ``melody`` or ``program``."""
    model, waveform = fitted_model(model, latents), Waveform.from_data(data)
    if "sounding" in latents:
        found = roll_notes(model, _key_spans(latents, waveform), waveform)
    else:
        found = line_notes(model, line_path(model, latents, data), waveform)
    return replace(found, duration_s=waveform.duration_s, model="oscillator")


def fitted_model(model: OscillatorParameters, latents: Mapping[str, Any]) -> OscillatorParameters:
    """With any of the instrument's sites in place of its fields."""
    fitted = {name: latents[name] for name in HarmonicTimbre._fields if name in latents}
    return model.replace(**fitted) if fitted else model


def line_path(
    model: OscillatorParameters, latents: Mapping[str, Any], data: Data
) -> Mapping[str, Any]:
    """The latents if they hold a path, or the best one if they hold only an instrument."""
    if "event" in latents and "pitch" in latents:
        return latents
    if latents.keys().isdisjoint(HarmonicTimbre._fields):
        raise JaxtransError("latents must hold sounding, event and pitch, or an instrument's sites")
    return best_path(model, data, model.keep).latents


def roll_notes(
    model: OscillatorParameters, spans: Iterable[KeySpan], waveform: Waveform
) -> Transcription:
    keys, rate_hz, cents = model.keys, waveform.rate_hz, waveform.tuning_cents
    notes = [
        Note(
            start / rate_hz,
            stop / rate_hz,
            keys[key],
            velocity(power),
            confidence=1 / (1 + np.exp(-log_odds / model.polyphony.confidence_nats)),
            cents=cents,
        )
        for key, start, stop, power, log_odds in spans
    ]
    return Transcription(notes, tuning_cents=cents)


def line_notes(
    model: OscillatorParameters, latents: Mapping[str, Any], waveform: Waveform
) -> Transcription:
    """By the model's ``line_rules`` where they can be applied, and otherwise by the events."""
    model = fitted_model(model, latents)
    event, pitch = (
        np.asarray(latents[name])[: waveform.length // model.block] for name in ("event", "pitch")
    )
    pitch = model.pitches[pitch]
    if not reads_contours(model, waveform):
        changes, notes = np.append(np.flatnonzero(event != HOLD), len(event)), []
        for first in np.flatnonzero(event == ONSET).tolist():
            last = changes[np.searchsorted(changes, first, "right")]
            centre, start, stop = (
                np.median(pitch[first:last]),
                first * model.block,
                last * model.block,
            )
            times_s = start / waveform.rate_hz, stop / waveform.rate_hz
            cents = 100 * (centre - round(centre)) + waveform.tuning_cents
            notes.append(
                Note(*times_s, round(centre), velocity(_power(waveform, start, stop)), cents=cents)
            )
        return Transcription(notes, tuning_cents=waveform.tuning_cents)
    path = np.where(event == MUTE, np.nan, pitch + waveform.tuning_cents / 100)
    if "detuning" in latents:
        others = (np.asarray(latents[name]) for name in Measures._fields[1:])
        measures = Measures(path + np.asarray(latents["detuning"]), *others)
    else:
        measures = find_contour(model, waveform, path)
    return to_transcription(model, measures, waveform)


def reads_contours(model: OscillatorParameters, waveform: Waveform) -> bool:
    """Whether a line has frames of 10 ms, and rules by which to read them."""
    has_frames = waveform.rate_hz == model.rate_hz and waveform.length >= model.block
    return model.line_rules is not None and has_frames and not obstacle_to_tracking(model)


def runs(sounding: Bool[np.ndarray, "sample key"]) -> list[tuple[int, int, int]]:
    """Each note's key, its first sample, and the sample after its last."""
    key, edge = np.nonzero(np.diff(sounding.T, prepend=False, append=False))
    return list(zip(key[::2].tolist(), edge[::2].tolist(), edge[1::2].tolist(), strict=True))


def _key_spans(latents: Mapping[str, Any], waveform: Waveform) -> list[KeySpan]:
    """With the search's own measures, unless the roll is no longer the one that it found."""
    spans = runs(np.asarray(latents["sounding"])[: waveform.length] > 0)
    if len(latents.get("log_odds", ())) == len(spans) > 0:
        measured = zip(spans, latents["power"], latents["log_odds"], strict=True)
        return [KeySpan(*span, float(power), float(odds)) for span, power, odds in measured]
    return [KeySpan(*span, _power(waveform, *span[1:]), np.inf) for span in spans]


def _power(waveform: Waveform, start: int, stop: int) -> float:
    observed = waveform.observed(start, stop - start)
    count = stop - start if observed is None else max(1, int(observed.sum()))
    return float(np.sum(waveform.read(start, stop - start) ** 2)) / count
