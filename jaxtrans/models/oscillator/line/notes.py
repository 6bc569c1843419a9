"""Notes from a contour: their spans under the likeliest style, their onsets and their keys."""

from itertools import pairwise

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxtrans.audio.level import velocity
from jaxtrans.audio.tuning import mean_tuning
from jaxtrans.core.music.note import Note
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.oscillator.data import Waveform
from jaxtrans.models.oscillator.line.intonation import Cues, no_hypotheses, segment
from jaxtrans.models.oscillator.line.onsets import onset_scores
from jaxtrans.models.oscillator.line.periodicity import Measures
from jaxtrans.models.oscillator.line.tracker import BLOCK_S
from jaxtrans.models.oscillator.parameters import OscillatorParameters
from jaxtrans.models.oscillator.settings import LineRules, Style
from jaxtrans.priors.generators import Bank

_CHUNK = 500  # frames
_ATTACK = 7  # frames whose pitch is that of the onset


def to_transcription(
    model: OscillatorParameters, measures: Measures, waveform: Waveform
) -> Transcription:
    rules = model.line_rules or LineRules()
    style, spans = find_spans(rules, model.styles, measures)
    bank = model.bank(waveform.rate_hz, waveform.tuning_cents)
    centres = np.array([_centre(rules, measures, span) for span in spans])
    lengths = np.array([span.stop - span.start for span in spans])
    cents = 100 * centres - waveform.tuning_cents
    on_a_grid = (
        abs(lengths @ np.exp(2j * np.pi * cents / 100)) > rules.least_agreement * lengths.sum()
    )
    tuning_cents = waveform.tuning_cents + (mean_tuning(cents, lengths) if on_a_grid else 0)
    keys = np.round(centres - tuning_cents / 100 + (0 if on_a_grid else style.flatness))

    onsets_s: list[float] = []
    for span in spans:
        earliest = (
            int(onsets_s[-1] / BLOCK_S) + round(rules.earliest_onset_s / BLOCK_S) if onsets_s else 0
        )
        frame = _onset_frame(rules, measures, style, span, earliest)
        onset_s = (frame * BLOCK_S) - float(style.lead_s)
        if _rise(measures, frame) < rules.abrupt:
            pitch = np.median(measures.pitch[span][:_ATTACK]) - waveform.tuning_cents / 100
            onset_s = _sharpened_onset_s(model, bank, waveform, frame, pitch)
        onsets_s.append(max(0, min(onset_s, waveform.duration_s)))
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
            spans, centres, keys, pairwise([*onsets_s, waveform.duration_s]), strict=True
        )
    ]
    return Transcription(notes, tuning_cents=round(tuning_cents, 1))


def find_spans(
    rules: LineRules, styles: tuple[Style, ...], measures: Measures
) -> tuple[Style, list[slice]]:
    """The style that explains the contour best, and the frames of each note under it."""
    count = len(measures.pitch)
    cues = np.pad(
        np.stack(_cues(rules, measures)), ((0, 0), (0, -count % _CHUNK)), constant_values=1
    )
    cues[0, count:] = np.nan
    hypotheses, pieces = no_hypotheses(len(styles)), []
    for first in range(0, count, _CHUNK):
        hypotheses, decisions = segment(
            rules, styles, hypotheses, Cues(*cues[:, first : first + _CHUNK])
        )
        pieces.append(decisions)
    lengths, log_gains = map(np.hstack, zip(*pieces, strict=True))
    best, stop, spans = log_gains.sum(axis=1, dtype=float).argmax(), count, []
    while stop > 0:
        length = int(lengths[best, stop - 1])
        if (
            length >= max(1, round(rules.shortest_s / BLOCK_S))
            and measures.power[stop - length : stop].max() > rules.quietest
        ):
            spans.append(slice(stop - length, stop))
        stop -= max(1, length)
    return styles[best], spans[::-1]


def _cues(rules: LineRules, measures: Measures) -> Cues:
    def around(values: np.ndarray, before: int, after: int) -> np.ndarray:
        return sliding_window_view(np.pad(values, (before, after), "edge"), before + after + 1)

    pitch, _, power, loudness, flux = map(np.asarray, measures)
    rise = around(loudness, 0, 6).max(axis=1) - loudness
    fall = around(loudness, 10, 0).max(axis=1) - loudness
    doubt = (around(power, 10, 10).max(axis=1) + 1e-6) / (power + 1e-6)  # as in a consonant
    peak = flux / (np.median(around(flux, 30, 30), axis=1) + rules.steady_flux)
    dip = np.minimum(rise, fall)
    limits = (rules.most_doubt, rules.most_rise_db, rules.most_dip_db, np.inf, rules.most_peak)
    return Cues(pitch, *map(np.minimum, (doubt, rise, dip, flux, peak), limits))


def _centre(rules: LineRules, measures: Measures, span: slice) -> float:
    """A trimmed mean, weighted by amplitude, which a scoop or a fall hardly moves."""
    pitch: Float[np.ndarray, " frame"] = np.asarray(measures.pitch[span])
    order = pitch.argsort()
    weight = np.sqrt(measures.power[span])[order].cumsum()
    quantiles = np.linspace(rules.trim, 1 - rules.trim, 7)
    return float(pitch[order][np.searchsorted(weight, quantiles * weight[-1])].mean())


def _onset_frame(
    rules: LineRules, measures: Measures, style: Style, span: slice, earliest: int
) -> int:
    """The peak of the flux near the change of pitch."""
    latest = min(span.start + round(style.latest_onset_s / BLOCK_S), (span.start + span.stop) // 2)
    frames = np.arange(
        min(max(earliest, span.start - round(rules.earliest_onset_s / BLOCK_S)), latest), latest + 1
    )
    return int(
        frames[(measures.flux[frames] - rules.onset_pull * abs(frames - span.start)).argmax()]
    )


def _rise(measures: Measures, frame: int) -> float:
    """The power 30 ms before a frame, over that 30 ms after it."""
    before = measures.power[frame - 3] if frame >= 3 else 0
    return float(before / (measures.power[frame : frame + 4][-1] + 1e-20))


def _sharpened_onset_s(
    model: OscillatorParameters, bank: Bank, waveform: Waveform, frame: int, pitch: float
) -> float:
    """The likeliest sample within 15 ms."""
    block, index = model.block, int(np.abs(model.pitches - pitch).argmin())
    first = (frame - 2) * block
    scores = np.asarray(onset_scores(bank, model.scoring, waveform.read(first, 5 * block), index))
    return (first + block // 2 + int(scores[block // 2 :][: 3 * block].argmax())) / model.rate_hz
