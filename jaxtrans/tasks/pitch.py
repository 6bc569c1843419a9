"""The pitch of one voice or instrument, from a recording or as it is played."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.sources.source import Source, mono_block
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.limits import check_rate
from jaxtrans.core.music.pitch import pitch_to_hz
from jaxtrans.core.results.melody import Contour, Melody
from jaxtrans.core.runtime.threads import one_blas_thread
from jaxtrans.models.oscillator.data import Waveform
from jaxtrans.models.oscillator.decoding import learned_instrument
from jaxtrans.models.oscillator.line.contour import find_contour
from jaxtrans.models.oscillator.line.notes import to_transcription
from jaxtrans.models.oscillator.line.periodicity import Measures
from jaxtrans.models.oscillator.line.tracker import BLOCK_S, Frames, Tracker, pitch_grid
from jaxtrans.models.oscillator.model import Model
from jaxtrans.tasks.parameters import ModelSource, ProfileSource, choose
from jaxtrans.tasks.transcribe import warn_if_empty

_LONGEST_LAG_S = 10


@one_blas_thread()
def pitch(
    audio: Source,
    rate: float | None = None,
    *,
    model: ModelSource | None = None,
    profile: ProfileSource | None = None,
    lowest_pitch: int | None = None,
    highest_pitch: int | None = None,
    a4: float | None = None,
    start_s: float = 0.0,
    end_s: float | None = None,
) -> Melody:
    """Track a single line: its contour every 10 ms, and its notes.

    Args:
        audio: A path, a binary file object, or an array with channels first, last or absent.
        rate: An array's sample rate, in Hz.
        model: An ``oscillator.Model``. By default the shipped one.
        profile: What ``learn(model="oscillator")`` returned, or a path to it.
        lowest_pitch, highest_pitch: The MIDI pitches to consider. By default the model's, which
            are 21 to 104.
        a4: The reference pitch in Hz, such as 415.
        start_s, end_s: An excerpt. Times stay on the recording's clock.

    Example:
        >>> melody = jaxtrans.pitch("take.wav")
        >>> f0_hz, notes = melody.contour.f0_hz, melody.transcription.notes
    """
    chosen = _line_model(model, profile, lowest_pitch, highest_pitch)
    with Recording(audio, rate, a4=a4, start_s=start_s, end_s=end_s) as recording:
        waveform = Waveform.of(recording, chosen.rate_hz, chosen.block, recording.reference_cents)
        chosen = chosen.replace(**learned_instrument(chosen, waveform))
        measures = find_contour(chosen, waveform)
        found = to_transcription(chosen, measures, waveform)
    warn_if_empty(found, recording)
    end_s = recording.duration_s
    notes = [replace(n, offset_s=min(n.offset_s, end_s)) for n in found if n.onset_s < end_s]
    whole = replace(
        found, notes=notes, duration_s=end_s, model="oscillator", source=recording.source
    )
    contour = _contour(start_s / BLOCK_S + np.arange(len(measures.pitch)), measures)
    return Melody(contour, whole.shifted(start_s))


class PitchTracker:
    """The tracker behind ``pitch``, as the audio arrives. Any size of block gives the same result.

    It has none of the cleaning and smoothing for which ``pitch`` needs the whole recording.

    Args:
        rate: The sample rate, in Hz.
        lag_s: How much later audio may still change a frame. A frame is returned about 5 ms after.
        model, profile, lowest_pitch, highest_pitch: As for ``pitch``.

    Example:
        >>> tracker = jaxtrans.PitchTracker(44_100)
        >>> f0_hz = tracker.feed(np.zeros(4410)).f0_hz
    """

    def __init__(
        self,
        rate: float,
        *,
        lag_s: float = 0.05,
        model: ModelSource | None = None,
        profile: ProfileSource | None = None,
        lowest_pitch: int | None = None,
        highest_pitch: int | None = None,
    ) -> None:
        check_rate(rate)
        if not BLOCK_S <= lag_s <= _LONGEST_LAG_S:
            raise JaxtransError(
                f"the lag must be from {BLOCK_S} to {_LONGEST_LAG_S} s, not {lag_s}"
            )
        grid = pitch_grid(_line_model(model, profile, lowest_pitch, highest_pitch))
        self._tracker = Tracker(grid, rate, round(lag_s / BLOCK_S), batch=1)

    def feed(self, samples: ArrayLike) -> Contour:
        """Take the next samples, mono or with channels last, and return the frames now decided."""
        frames = self._tracker.feed(mono_block(samples))
        return _contour(frames.number, frames)

    def finish(self) -> Contour:
        """The last frames."""
        frames = self._tracker.finish()
        return _contour(frames.number, frames)


def _line_model(
    model: ModelSource | None,
    profile: ProfileSource | None,
    lowest_pitch: int | None,
    highest_pitch: int | None,
) -> Model:
    name, _, chosen = choose("oscillator" if model is None else model, profile)
    if not isinstance(chosen, Model):
        raise JaxtransError(f"only the oscillator model tracks pitch, not {name}")
    limits = {"lowest_pitch": lowest_pitch, "highest_pitch": highest_pitch}
    return chosen.replace(**{k: round(pitch) for k, pitch in limits.items() if pitch is not None})


def _contour(number: np.ndarray, frames: Frames | Measures) -> Contour:
    f0_hz = np.nan_to_num(pitch_to_hz(np.asarray(frames.pitch, float)))
    # A filter's phase trails the sound's, so a frame tells of the early part of its block.
    return Contour((number + 0.2) * BLOCK_S, f0_hz, np.asarray(frames.confidence, float))
