"""One line's contour through a recording of any length."""

from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import Float

from jaxtrans.audio.chunks import chunks
from jaxtrans.audio.recording import Recording
from jaxtrans.core.runtime.progress import track
from jaxtrans.core.runtime.threads import num_cores
from jaxtrans.models.oscillator.cleaning import background_power, clean
from jaxtrans.models.oscillator.periodicity import Measures, smooth_path
from jaxtrans.models.oscillator.tracker import BLOCK_S, Grid, Tracker

_CHUNK, _MARGIN = 1100, 40  # frames
_LAG, _BATCH = 40, 100
_MOST_THREADS = 4  # a scan over frames keeps only one core busy, so chunks run side by side


def find_contour(grid: Grid, recording: Recording) -> Measures:
    """Clean the audio, track it and smooth the path, in overlapping chunks."""
    rate_hz, block = grid.model.rate_hz, grid.model.block
    num_frames = int(np.ceil(round(recording.duration_s / BLOCK_S, 6)))
    background, threads = background_power(recording, rate_hz), min(_MOST_THREADS, num_cores())
    device, x64 = jax.default_device.value, jax.enable_x64.value  # each thread has its own

    def measure(audio: Float[np.ndarray, " sample"], own: slice) -> list[np.ndarray]:
        with jax.default_device(device), jax.enable_x64(x64):
            return [np.asarray(each)[own] for each in _measure(grid, audio, background)]

    pieces: list[Future] = []
    with ThreadPoolExecutor(threads) as pool:
        for chunk in track(chunks(num_frames, _CHUNK, _MARGIN), "Tracking"):
            length = min(chunk.size, num_frames + _MARGIN - chunk.start)
            audio = recording.read(chunk.start * block, length * block, rate_hz)
            if len(pieces) >= threads:
                pieces[-threads].result()  # so that little audio is held at once
            pieces.append(pool.submit(measure, audio * (not recording.silent), chunk.own))
    return Measures(*map(np.concatenate, zip(*(each.result() for each in pieces), strict=True)))


def _measure(
    grid: Grid, audio: Float[np.ndarray, " sample"], background: Float[np.ndarray, " bin"]
) -> Measures:
    """A whole chunk's measures, although the audio may be shorter."""
    quiet, dry = clean(audio, background, grid.model.rate_hz)
    tracked, decided = np.full(_CHUNK, np.nan), _track(grid, dry)
    tracked[: len(decided)] = decided
    blocks = quiet.reshape(-1, grid.model.block)
    blocks = np.pad(blocks, ((0, _CHUNK - len(blocks)), (0, 0)))
    voiced = np.isfinite(tracked)
    return smooth_path(grid.lag_weights, grid.pitches, blocks, _nearest(tracked), voiced)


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
