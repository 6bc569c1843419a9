"""Notes as they are played, from the proposal network with a short view of the future.

The level and the tuning come from the last half minute. The generative model, which needs whole
notes, is left out.
"""

from collections import deque
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxtrans.audio import tuning
from jaxtrans.audio.level import loud_level, velocity
from jaxtrans.audio.resample import Resampler
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.music.drums import DRUMS
from jaxtrans.core.music.event import Event, PartEvent
from jaxtrans.core.music.instruments import AUTO
from jaxtrans.core.music.pitch import LOWEST_KEY, pitch_to_hz
from jaxtrans.models.events.decode.candidates import find_candidates
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.network.features import HOP, HOP_S, PADDING
from jaxtrans.models.events.network.proposal import Proposal, listen
from jaxtrans.models.parts.live import LiveDrums, LiveParts

# In frames: what is decided at once, and the context before and after it.
_TICK, _PAST, _FUTURE = 6, 32, 10
_RETUNING = 8  # ticks


class LiveDecoder:
    def __init__(self, model: Model, rate_hz: float, parts: Sequence[str] = ()) -> None:
        self._model, self._network, self._tuning_cents = model, jax.device_put(model.network), 0.0
        self._resampler = Resampler(rate_hz, RATE_HZ, _TICK * HOP)
        self._recent = np.zeros((_PAST + _TICK + _FUTURE) * HOP + 2 * PADDING, np.float32)
        self._levels: deque[float] = deque(maxlen=250)
        self._excerpts: deque[np.ndarray] = deque(maxlen=30)
        self._ticks = 0
        self._onsets_s: dict[int, float] = {}  # of the keys that sound
        self._parts, self._names = LiveParts(parts), dict[int, str]()
        self._pitched, self._drums = parts != (DRUMS,), None
        if DRUMS in parts or parts == AUTO:
            self._drums = LiveDrums(model.drums, _TICK, named=DRUMS in parts)

    def feed(self, samples: Float[np.ndarray, " sample"]) -> list[PartEvent]:
        return [event for fresh in self._resampler.feed(samples) for event in self._tick(fresh)]

    def _tick(self, fresh: Float[np.ndarray, " sample"]) -> Iterator[PartEvent]:
        if not self._ticks:
            self._recent += fresh.mean()  # so that an offset is no step
        self._recent, self._ticks = np.append(self._recent[len(fresh) :], fresh), self._ticks + 1
        self._levels.append(float(fresh.std()))
        level = max(loud_level(np.array(self._levels)), 0.3 * max(self._levels), 1e-7)
        heard_s = self._ticks * _TICK * HOP_S
        for note in self._drums.tick(fresh, level, heard_s) if self._drums else ():
            for time_s, loudness in ((note.onset_s, note.velocity), (note.onset_s + HOP_S, 0)):
                event = Event.at(time_s, note.pitch, loudness, note.confidence, heard_s)
                yield PartEvent(*event, DRUMS)
        if self._pitched:
            for event in self._notes(level, heard_s):
                yield PartEvent(*event, self._names.get(event.pitch, ""))

    def _notes(self, level: float, heard_s: float) -> Iterator[Event]:
        audio = (self._recent - self._recent.mean()) / np.float32(level)
        if self._ticks % 4 == 0:
            self._excerpts.append(self._recent[-tuning.WINDOW :])
        if self._ticks % _RETUNING == 4:
            self._tuning_cents = tuning.estimate_tuning(np.stack(self._excerpts))
        heard = jax.device_get(listen(self._network, (audio, np.float32(self._tuning_cents))))
        proposal = Proposal([heard], len(heard.pedal))

        start_s = heard_s - (len(audio) - PADDING) / RATE_HZ
        rules = self._model.live
        found = find_candidates(self._model.candidates, proposal)
        for frame in range(_PAST, _PAST + _TICK):
            now_s = start_s + frame * HOP_S
            for key, onset_s in list(self._onsets_s.items()):
                sounding = proposal.chances("sounding", key, frame + np.arange(3)).mean()
                if sounding < rules.least_sounding and now_s > onset_s + 2 * HOP_S:
                    del self._onsets_s[key]
                    yield Event.at(now_s, LOWEST_KEY + key, 0, 1 - sounding, heard_s)
            due = (found.frame == frame) | ((found.frame == frame - 1) & (frame == _PAST))
            for key, local_s, mass, _, _, timbre, _ in zip(
                *found.at(due & (found.mass > rules.least_mass)), strict=True
            ):
                onset_s, pitch = max(0, start_s + local_s), LOWEST_KEY + key
                if onset_s < self._onsets_s.get(key, -1) + rules.same_onset_s:
                    continue
                if key in self._onsets_s:
                    yield Event.at(onset_s, pitch, 0, min(mass, 1), heard_s)
                self._onsets_s[int(key)] = onset_s
                if self._parts.names:
                    self._names[int(pitch)] = self._parts.name(timbre)
                attack = audio[PADDING + frame * HOP :][: _FUTURE * HOP // 2]
                yield Event.at(onset_s, pitch, _velocity(attack, pitch), min(mass, 1), heard_s)


def _velocity(attack: Float[np.ndarray, " sample"], pitch: int) -> int:
    """From the power of the first few partials."""
    size = np.abs(np.fft.rfft(attack * np.hanning(len(attack)), RATE_HZ)) * 4 / len(attack)
    partials = np.interp(pitch_to_hz(pitch) * np.arange(1, 7), np.arange(len(size)), size, right=0)
    return velocity(partials @ partials / 2)
