"""The pitch of one voice or instrument, from a recording or as it is played."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from jaxtrans.audio.decode import Source, mono_block
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.limits import check_rate
from jaxtrans.core.melody import Contour, Melody
from jaxtrans.core.pitch import HIGHEST_MELODY, LOWEST_MELODY, pitch_to_hz
from jaxtrans.core.progress import track
from jaxtrans.models.oscillator.notes import to_transcription
from jaxtrans.models.oscillator.tracker import BLOCK_S, Frames, Grid, Tracker
from jaxtrans.priors.generators import Instrument
from jaxtrans.tasks.parameters import ProfileSource, choose
from jaxtrans.tasks.transcribe import warn_if_empty

_LAG, _BATCH = 50, 200  # blocks
_LONGEST_LAG_S = 10


def pitch(
    audio: Source,
    rate: float | None = None,
    *,
    profile: ProfileSource | None = None,
    lowest_pitch: int = LOWEST_MELODY,
    highest_pitch: int = HIGHEST_MELODY,
) -> Melody:
    """Track a single line: its contour every 10 ms, and its notes.

    Args:
        audio: A path, a binary file object, or an array with channels first, last or absent.
        rate: An array's sample rate, in Hz.
        profile: What ``learn(model="oscillator")`` returned, or a path to it.
        lowest_pitch, highest_pitch: The MIDI pitches to consider, within 21 to 104.
    """
    grid = pitch_grid(profile, lowest_pitch, highest_pitch)
    with Recording(audio, rate) as recording:
        tracker = Tracker(grid, RATE_HZ, _LAG, _BATCH, power=1)
        total, span = recording.num_samples, 4 * RATE_HZ
        starts = track(range(0, total, span), "Tracking")
        blocks = (recording.read(s, min(span, total - s)) * (not recording.silent) for s in starts)
        frames = Frames.join([*map(tracker.feed, blocks), tracker.finish()])
        found = to_transcription(frames, grid, recording)
    warn_if_empty(found, recording)
    whole = replace(
        found, duration_s=recording.duration_s, model="oscillator", source=recording.source
    )
    return Melody(_contour(frames), whole)


class PitchTracker:
    """``pitch``'s contour as the audio arrives. The result is the same for any size of block.

    Args:
        rate: The sample rate, in Hz.
        lag_s: How much later audio may still change a frame. A frame is returned about 5 ms after.
        profile, lowest_pitch, highest_pitch: As for ``pitch``.
    """

    def __init__(
        self,
        rate: float,
        *,
        lag_s: float = 0.05,
        profile: ProfileSource | None = None,
        lowest_pitch: int = LOWEST_MELODY,
        highest_pitch: int = HIGHEST_MELODY,
    ) -> None:
        check_rate(rate)
        if not BLOCK_S <= lag_s <= _LONGEST_LAG_S:
            raise JaxtransError(
                f"the lag must be from {BLOCK_S} to {_LONGEST_LAG_S} s, not {lag_s}"
            )
        grid = pitch_grid(profile, lowest_pitch, highest_pitch)
        self._tracker = Tracker(grid, rate, round(lag_s / BLOCK_S), batch=1)

    def feed(self, samples: ArrayLike) -> Contour:
        """Take the next samples, mono or with channels last, and return the frames now decided."""
        return _contour(self._tracker.feed(mono_block(samples)))

    def finish(self) -> Contour:
        """The last frames."""
        return _contour(self._tracker.finish())


def pitch_grid(profile: ProfileSource | None, lowest_pitch: int, highest_pitch: int) -> Grid:
    instrument = Instrument.from_arrays(choose("oscillator", profile).arrays)
    return _grid(tuple(tuple(each.flat) for each in instrument), lowest_pitch, highest_pitch)


@lru_cache(maxsize=1)  # the tables take a second, and a collection needs the same ones
def _grid(values: tuple[tuple[float, ...], ...], lowest_pitch: int, highest_pitch: int) -> Grid:
    return Grid.build(Instrument(*map(np.squeeze, values)), lowest_pitch, highest_pitch)


def _contour(frames: Frames) -> Contour:
    f0_hz = np.nan_to_num(pitch_to_hz(frames.pitch))
    # A filter's phase trails the sound's, so a frame tells of the early part of its block.
    return Contour((frames.number + 0.2) * BLOCK_S, f0_hz, frames.confidence)
