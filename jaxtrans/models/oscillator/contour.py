"""One line's contour through a recording of any length."""

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.chunks import chunks
from jaxtrans.audio.recording import Recording
from jaxtrans.core.progress import track
from jaxtrans.models.oscillator.cleaning import background_power, clean
from jaxtrans.models.oscillator.periodicity import Measures, smooth_path
from jaxtrans.models.oscillator.tracker import BLOCK_S, Grid, Tracker

_CHUNK, _MARGIN = 1050, 40  # frames
_LAG, _BATCH = 40, 50


def find_contour(grid: Grid, recording: Recording) -> Measures:
    """Clean the audio, track it and smooth the path, in overlapping chunks."""
    rate_hz, block = grid.model.rate_hz, grid.model.block
    num_frames = int(np.ceil(round(recording.duration_s / BLOCK_S, 6)))
    background, pieces = background_power(recording, rate_hz), []
    for chunk in track(chunks(num_frames, _CHUNK, _MARGIN), "Tracking"):
        length = min(chunk.size, num_frames + _MARGIN - chunk.start)
        audio = recording.read(chunk.start * block, length * block, rate_hz)
        quiet, dry = clean(audio * (not recording.silent), background, rate_hz)
        tracked = np.full(chunk.size, np.nan)
        decided = _track(grid, dry)
        tracked[: len(decided)] = decided
        voiced = np.isfinite(tracked)
        blocks = np.pad(quiet.reshape(-1, block), ((0, chunk.size - length), (0, 0)))
        measures = smooth_path(grid.lag_weights, grid.pitches, blocks, _nearest(tracked), voiced)
        pieces.append([np.asarray(each)[chunk.own] for each in measures])
    return Measures(*map(np.concatenate, zip(*pieces, strict=True)))


def _track(grid: Grid, audio: Float[np.ndarray, " sample"]) -> Float[np.ndarray, " frame"]:
    """The pitch of all frames but some of the last margin."""
    tracker = Tracker(grid, grid.model.rate_hz, _LAG, _BATCH, power=1)
    whole = np.pad(audio, (0, -len(audio) % (_BATCH * grid.model.block)))
    return tracker.feed(whole).pitch


def _nearest(pitch: Float[np.ndarray, " frame"]) -> Float[np.ndarray, " frame"]:
    """Each unvoiced frame takes the nearest voiced one's pitch, or one far from all if none is."""
    voiced = np.flatnonzero(np.isfinite(pitch))
    if not len(voiced):
        return np.zeros(len(pitch))
    return pitch[voiced[np.searchsorted((voiced[:-1] + voiced[1:]) / 2, np.arange(len(pitch)))]]
