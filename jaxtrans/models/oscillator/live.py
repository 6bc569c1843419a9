"""Notes as they are played, from the tracker at its shortest useful lag."""

from collections import deque
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.level import velocity
from jaxtrans.audio.tuning import mean_tuning
from jaxtrans.core.music.event import Event
from jaxtrans.models.oscillator.line.tracker import BLOCK_S, PitchGrid, Tracker


class Listener:
    def __init__(self, grid: PitchGrid, rate_hz: float, reference_cents: float = 0.0) -> None:
        self._reference, self._rules = reference_cents / 100, grid.model.live_rules
        rules = self._rules
        self._tracker = Tracker(grid, rate_hz, rules.lag_frames, batch=1)
        self._pitches: deque[float] = deque(
            [np.nan] * (rules.steady_frames + 1), maxlen=rules.steady_frames + 1
        )
        self._powers: deque[float] = deque(
            [0.0] * 2 * rules.young_frames, maxlen=2 * rules.young_frames
        )
        self._cents: deque[float] = deque([0.0] * 20, maxlen=1000)
        self._key: int | None = None
        self._began, self._loudest = 0, 1e-20

    def feed(self, samples: Float[np.ndarray, " sample"]) -> list[Event]:
        frames = self._tracker.feed(samples)
        frames = frames._replace(pitch=frames.pitch - self._reference)
        return [event for frame in zip(*frames, strict=True) for event in self._step(*frame)]

    def _step(self, frame: int, pitch: float, confidence: float, power: float) -> Iterator[Event]:
        rules = self._rules
        self._pitches.append(pitch)
        self._powers.append(power)
        self._loudest = max(rules.memory * self._loudest, power)
        heard_s = float(frame + 1 + rules.lag_frames) * BLOCK_S
        if np.isfinite(pitch):
            self._cents.append(100 * pitch)
        recent = (
            np.array(self._pitches)
            - mean_tuning(list(self._cents), np.ones(len(self._cents))) / 100
        )
        since = self._change(frame, recent)
        if since is None:
            return
        if self._key is not None:
            yield Event.at(since * BLOCK_S, self._key, 0, confidence, heard_s)
        self._key, self._began = round(recent[-1]) if np.isfinite(pitch) else None, since
        if self._key is not None:
            loudness = velocity(power / self._loudest)
            yield Event.at(since * BLOCK_S, self._key, loudness, confidence, heard_s)

    def _change(self, frame: int, recent: Float[np.ndarray, " frame"]) -> int | None:
        """The frame at which a note started or ended, if that has just become clear."""
        rules = self._rules
        last = recent[-rules.steady_frames :]
        steady = np.ptp(last) < rules.steadiness
        if self._key is None:
            return frame + 1 - rules.steady_frames if steady else None
        if np.isnan(last).all():
            return frame + 1 - rules.steady_frames
        if steady and (np.abs(recent - self._key) > rules.step).all():
            return max(frame - rules.steady_frames, self._began + 1)
        powers = np.convolve(self._powers, [1, 1], "valid")
        dip = rules.young_frames + int(powers[rules.young_frames :].argmin())
        repeated = (
            rules.dip * powers[dip] < min(powers[-1], powers[:dip].max())
            or powers[-1] > 2 * rules.dip * powers[:-3].max()
        )
        if (
            steady
            and repeated
            and frame - self._began > 2 * rules.young_frames
            and abs(last[-1] - self._key) < 0.5
        ):
            return frame - (len(powers) - 1 - dip) // 2
        return None
