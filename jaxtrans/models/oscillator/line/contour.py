"""One line's contour through a recording of any length."""

from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxtrans.audio.chunks import Chunk, chunks
from jaxtrans.core.runtime.progress import track
from jaxtrans.core.runtime.threads import num_cores
from jaxtrans.models.oscillator.data import Waveform
from jaxtrans.models.oscillator.line.cleaning import background_power, clean
from jaxtrans.models.oscillator.line.periodicity import Measures, lag_weights, smooth_path
from jaxtrans.models.oscillator.line.tracker import PitchGrid, Tracker, pitch_grid
from jaxtrans.models.oscillator.parameters import OscillatorParameters
from jaxtrans.models.oscillator.settings import LineRules

_CHUNK, _MARGIN = 1100, 40  # frames
_LAG, _BATCH = 40, 100
_GAP_REACH = 4  # frames on each side whose windows hear the edge of a gap
_MOST_THREADS = 4  # a scan over frames keeps only one core busy, so chunks run side by side


def find_contour(
    model: OscillatorParameters, waveform: Waveform, path: Float[np.ndarray, " frame"] | None = None
) -> Measures:
    """Clean the audio, track it and smooth the path, in overlapping chunks.

    A given ``path``, with NaN where it is mute, is only refined, and left out where not periodic.
    """
    rate_hz, block, rules = model.rate_hz, model.block, model.periodicity
    num_frames = waveform.length // block
    grid = pitch_grid(model, waveform.tuning_cents) if path is None else None
    pitches = model.pitches + waveform.tuning_cents / 100
    weights = jax.device_put(lag_weights(rules, pitches, rate_hz, block))
    flux_floor = (model.line_rules or LineRules()).flux_floor
    background, threads = (
        background_power(model.cleaning, waveform),
        min(_MOST_THREADS, num_cores()),
    )
    given = None if path is None else np.pad(path, (_MARGIN, _CHUNK), constant_values=np.nan)
    device, x64 = jax.default_device.value, jax.enable_x64.value  # each thread has its own

    def measure(audio: Float[np.ndarray, " sample"], chunk: Chunk) -> list[np.ndarray]:
        quiet, dry = clean(model.cleaning, audio, background, rate_hz)
        blocks = np.pad(quiet, (0, _CHUNK * block - len(quiet))).reshape(-1, block)
        with jax.default_device(device), jax.enable_x64(x64):
            tracked = _track(grid, dry) if grid else given[chunk.first :][:_CHUNK]  # type: ignore[index]
            found = smooth_path(
                rules, flux_floor, weights, pitches, blocks, _nearest(tracked), np.isfinite(tracked)
            )
        pitch, *others = map(np.asarray, found)
        if path is not None:
            pitch = np.where(np.isnan(pitch) | (abs(pitch - tracked) < rules.reach), pitch, tracked)
        return [each[chunk.own] for each in (pitch, *others)]

    pieces: list[Future] = []
    with ThreadPoolExecutor(threads) as pool:
        for chunk in track(chunks(num_frames, _CHUNK, _MARGIN), "Tracking"):
            length = min(chunk.size, num_frames + _MARGIN - chunk.start)
            audio = waveform.read(chunk.start * block, length * block)
            if len(pieces) >= threads:
                pieces[-threads].result()  # so that little audio is held at once
            pieces.append(pool.submit(measure, audio, chunk))
    found = Measures(*map(np.concatenate, zip(*(each.result() for each in pieces), strict=True)))
    observed = waveform.observed(0, num_frames * block)
    return found if observed is None else _bridged(found, observed.reshape(-1, block), path)


def _bridged(
    measures: Measures, observed: Bool[np.ndarray, "frame sample"], path: np.ndarray | None
) -> Measures:
    """Frames that a gap disturbs repeat the last sound one, so that a note lasts through it."""
    lost = np.pad(observed.mean(axis=1) < 0.5, _GAP_REACH)
    disturbed = sliding_window_view(lost, 2 * _GAP_REACH + 1).any(axis=1)
    latest = np.maximum.accumulate(~disturbed * np.arange(len(observed)))
    bridged = Measures(*(np.asarray(each)[latest] for each in measures))
    if path is not None:
        bridged = bridged._replace(
            pitch=np.where(disturbed & (path != path[latest]), path, bridged.pitch)
        )
    return bridged._replace(flux=~disturbed * bridged.flux)


def _track(grid: PitchGrid, audio: Float[np.ndarray, " sample"]) -> Float[np.ndarray, " frame"]:
    """The pitch of a chunk's frames, and NaN for some of the last margin."""
    tracker = Tracker(grid, grid.model.rate_hz, _LAG, _BATCH, power=1)
    whole = np.pad(audio, (0, -len(audio) % (_BATCH * grid.model.block)))
    pitch = tracker.feed(whole).pitch
    return np.pad(pitch, (0, _CHUNK - len(pitch)), constant_values=np.nan)


def _nearest(pitch: Float[np.ndarray, " frame"]) -> Float[np.ndarray, " frame"]:
    """Each unvoiced frame takes the nearest voiced one's pitch, or one far from all if none is."""
    voiced = np.flatnonzero(np.isfinite(pitch))
    if not len(voiced):
        return np.zeros(len(pitch))
    return pitch[voiced[np.searchsorted((voiced[:-1] + voiced[1:]) / 2, np.arange(len(pitch)))]]
