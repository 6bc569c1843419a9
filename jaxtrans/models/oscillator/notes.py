"""Notes from a contour: their spans under the likeliest style, their onsets and their keys."""

from itertools import pairwise

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxtrans.audio.level import velocity
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.tuning import mean_tuning
from jaxtrans.core.music.note import Note
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.oscillator.intonation import Cues, no_hypotheses, segment
from jaxtrans.models.oscillator.onsets import onset_scores
from jaxtrans.models.oscillator.periodicity import Measures
from jaxtrans.models.oscillator.settings import Style
from jaxtrans.models.oscillator.tracker import BLOCK_S, Grid

_CHUNK = 500  # frames
_SHORTEST = 7  # frames
_QUIETEST = 1e-3  # of the loud passages' power, at a note's peak
_MOST_RISE_DB, _MOST_DIP_DB, _MOST_PEAK, _MOST_DOUBT = 20, 15, 10, 100
_STEADY_FLUX = 0.015  # that of a held note
_EARLIEST_ONSET = 3  # frames before the pitch changes
_ONSET_PULL = 0.005  # the flux that is worth moving an onset by a frame
_ABRUPT = 0.02  # the power 30 ms before an abrupt onset, over that 30 ms after
_LEAST_AGREEMENT = 0.5  # of the notes on one tuning; under this the intonation is free
_QUANTILES = np.linspace(0.2, 0.8, 7)  # of a note's pitch; their mean is its centre


def to_transcription(measures: Measures, grid: Grid, recording: Recording) -> Transcription:
    style, spans = find_spans(grid.model.styles, measures)
    centres = np.array([_centre(measures, span) for span in spans])
    lengths = np.array([span.stop - span.start for span in spans])
    cents = 100 * centres - recording.reference_cents
    on_a_grid = abs(lengths @ np.exp(2j * np.pi * cents / 100)) > _LEAST_AGREEMENT * lengths.sum()
    tuning_cents = recording.reference_cents + (mean_tuning(cents, lengths) if on_a_grid else 0)
    keys = np.round(centres - tuning_cents / 100 + (0 if on_a_grid else style.flatness))

    onsets_s: list[float] = []
    for span in spans:
        earliest = int(onsets_s[-1] / BLOCK_S) + _EARLIEST_ONSET if onsets_s else 0
        frame = _onset_frame(measures, style, span, earliest)
        onset_s = (frame * BLOCK_S) - float(style.lead_s)
        if _is_abrupt(measures, frame):
            pitch = np.median(measures.pitch[span][:_SHORTEST])
            onset_s = _sharpened_onset_s(grid, recording, frame, pitch)
        onsets_s.append(max(0, min(onset_s, recording.duration_s)))
    notes = [
        Note(
            onset_s,
            max(onset_s, min(span.stop * BLOCK_S, next_s)),
            int(key),
            velocity(float(measures.power[span].max())),
            confidence=min(1, float(measures.confidence[span].mean())),
            cents=round(100 * (centre - key), 1),
        )
        for span, centre, key, (onset_s, next_s) in zip(
            spans, centres, keys, pairwise([*onsets_s, recording.duration_s]), strict=True
        )
    ]
    return Transcription(notes, tuning_cents=round(tuning_cents, 1))


def find_spans(styles: tuple[Style, ...], measures: Measures) -> tuple[Style, list[slice]]:
    """The style that explains the contour best, and the frames of each note under it."""
    count = len(measures.pitch)
    cues = np.pad(np.stack(_cues(measures)), ((0, 0), (0, -count % _CHUNK)), constant_values=1)
    cues[0, count:] = np.nan
    hypotheses, pieces = no_hypotheses(len(styles)), []
    for first in range(0, count, _CHUNK):
        hypotheses, decisions = segment(styles, hypotheses, Cues(*cues[:, first : first + _CHUNK]))
        pieces.append(decisions)
    lengths, log_gains = map(np.hstack, zip(*pieces, strict=True))
    best, stop, spans = log_gains.sum(axis=1, dtype=float).argmax(), count, []
    while stop > 0:
        length = int(lengths[best, stop - 1])
        if length >= _SHORTEST and measures.power[stop - length : stop].max() > _QUIETEST:
            spans.append(slice(stop - length, stop))
        stop -= max(1, length)
    return styles[best], spans[::-1]


def _cues(measures: Measures) -> Cues:
    def around(values: np.ndarray, before: int, after: int) -> np.ndarray:
        return sliding_window_view(np.pad(values, (before, after), "edge"), before + after + 1)

    pitch, _, power, loudness, flux = map(np.asarray, measures)
    rise = around(loudness, 0, 6).max(axis=1) - loudness
    fall = around(loudness, 10, 0).max(axis=1) - loudness
    doubt = (around(power, 10, 10).max(axis=1) + 1e-6) / (power + 1e-6)  # as in a consonant
    peak = flux / (np.median(around(flux, 30, 30), axis=1) + _STEADY_FLUX)
    dip = np.minimum(rise, fall)
    limits = (_MOST_DOUBT, _MOST_RISE_DB, _MOST_DIP_DB, np.inf, _MOST_PEAK)
    return Cues(pitch, *map(np.minimum, (doubt, rise, dip, flux, peak), limits))


def _centre(measures: Measures, span: slice) -> float:
    """A trimmed mean, weighted by amplitude, which a scoop or a fall hardly moves."""
    pitch: Float[np.ndarray, " frame"] = np.asarray(measures.pitch[span])
    order = pitch.argsort()
    weight = np.sqrt(measures.power[span])[order].cumsum()
    return float(pitch[order][np.searchsorted(weight, _QUANTILES * weight[-1])].mean())


def _onset_frame(measures: Measures, style: Style, span: slice, earliest: int) -> int:
    """The peak of the flux near the change of pitch."""
    latest = min(span.start + round(style.latest_onset_s / BLOCK_S), (span.start + span.stop) // 2)
    frames = np.arange(min(max(earliest, span.start - _EARLIEST_ONSET), latest), latest + 1)
    return int(frames[(measures.flux[frames] - _ONSET_PULL * abs(frames - span.start)).argmax()])


def _is_abrupt(measures: Measures, frame: int) -> bool:
    """Whether a note starts from silence, as the model's own do."""
    before = measures.power[frame - 3] if frame >= 3 else 0
    return bool(before < _ABRUPT * measures.power[frame : frame + 4][-1])


def _sharpened_onset_s(grid: Grid, recording: Recording, frame: int, pitch: float) -> float:
    """The likeliest sample within 15 ms."""
    block, rate_hz = grid.model.block, grid.model.rate_hz
    first = frame * block - 2 * block
    audio = recording.read(first, 5 * block, rate_hz)
    index = int(np.abs(grid.pitches - pitch).argmin())
    scores = np.asarray(onset_scores(grid.bank, grid.model.scoring, audio, -1, index))
    return (first + block // 2 + int(scores[block // 2 :][: 3 * block].argmax())) / rate_hz
