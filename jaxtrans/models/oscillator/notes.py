"""Notes from a contour, whose legato steps and tongued repeats need not be onsets of the model."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.level import velocity
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.tuning import mean_tuning
from jaxtrans.core.note import Note
from jaxtrans.core.transcription import Transcription
from jaxtrans.models.oscillator.onsets import onset_scores
from jaxtrans.models.oscillator.tracker import BLOCK, BLOCK_S, RATE_HZ, SCORING, Frames, Grid

_STEP_COST = 3.0  # squared semitones, summed over frames: more than half a cycle of wide vibrato
_SHORTEST = 6  # frames
_DIP_DB, _RISE_DB, _DIP_FRAMES = 6.0, 6.0, 10


def to_transcription(frames: Frames, grid: Grid, recording: Recording) -> Transcription:
    spans = list(spans_of_notes(frames))
    pitches = np.array([np.median(frames.pitch[span]) for span in spans])
    tuning_cents = mean_tuning(100 * pitches, np.array([span.stop - span.start for span in spans]))
    onsets_s = [_onset_s(frames, grid, recording, span.start) for span in spans]
    notes = [
        Note(
            onset_s,
            min(span.stop * BLOCK_S, next_s),
            round(pitch - tuning_cents / 100),
            velocity(frames.power[span].max()),
            confidence=min(1, frames.confidence[span].mean()),
        )
        for span, pitch, (onset_s, next_s) in zip(
            spans, pitches, pairwise([*onsets_s, recording.duration_s]), strict=True
        )
    ]
    return Transcription(notes, tuning_cents=tuning_cents)


def spans_of_notes(frames: Frames) -> Iterator[slice]:
    edges = np.flatnonzero(np.diff(np.isfinite(frames.pitch), prepend=False, append=False))
    attacks = _attacks(frames.power)
    for first, last in edges.reshape(-1, 2):
        for start, stop in pairwise(first + _steps(frames.pitch[first:last])):
            inside = attacks[
                slice(*np.searchsorted(attacks, [start + _DIP_FRAMES, stop - _DIP_FRAMES]))
            ]
            cuts = pairwise([start, *inside, stop])
            yield from (slice(a, b) for a, b in cuts if b - a >= _SHORTEST)


def _steps(pitch: Float[np.ndarray, " frame"]) -> np.ndarray:
    """The edges of the best piecewise constant fit, by dynamic programming."""
    levels = np.arange(pitch.min(), pitch.max() + 0.25, 0.25)
    cost, since = np.zeros(len(levels)), np.zeros(len(levels), int)
    began = np.zeros(len(pitch) + 1, int)
    for frame, value in enumerate(pitch):
        anew = cost.min() + _STEP_COST
        since[cost > anew] = frame
        cost = np.minimum(cost, anew) + np.minimum((levels - value) ** 2, 1)
        began[frame + 1] = since[cost.argmin()]
    edges = [len(pitch)]
    while edges[-1]:
        edges.append(began[edges[-1]])
    return np.array(edges[::-1])


def _attacks(power: Float[np.ndarray, " frame"]) -> np.ndarray:
    """The frames where the level is lowest before it climbs again."""
    level = 10 * np.log10(np.convolve(np.pad(power, 1), [1, 2, 1], "valid") + 1e-12)
    padded = np.pad(level, _DIP_FRAMES, mode="edge")
    around = np.lib.stride_tricks.sliding_window_view(padded, 2 * _DIP_FRAMES + 1)
    fall, rise = (side.max(axis=1) - level for side in np.array_split(around, 2, axis=1))
    lowest = around[:, _DIP_FRAMES // 2 : -(_DIP_FRAMES // 2)].argmin(axis=1) == _DIP_FRAMES // 2
    return np.flatnonzero(lowest & (rise > _RISE_DB) & (fall + rise > 2 * _DIP_DB))


def _onset_s(frames: Frames, grid: Grid, recording: Recording, frame: int) -> float:
    """To the sample if the model has an onset here, and otherwise to the block."""
    if not frames.onset[frame]:
        return frame * BLOCK_S
    before, after = (
        int(np.abs(grid.pitches - pitch).argmin()) if np.isfinite(pitch) else -1
        for pitch in (frames.pitch[frame - 2] if frame > 1 else np.nan, frames.pitch[frame + 2])
    )
    first = (frame - 3) * BLOCK
    audio = recording.read(first, 5 * BLOCK, RATE_HZ)
    scores = np.asarray(onset_scores(grid.bank, SCORING, audio, before, after))
    return max(0, first + BLOCK + int(scores[BLOCK : 4 * BLOCK].argmax())) / RATE_HZ
