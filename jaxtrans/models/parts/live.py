"""Parts and drums for notes that are told as they are played."""

from collections import deque
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxtrans.core.music.drums import DRUMS
from jaxtrans.core.music.instruments import AUTO, TIMBRE_MEMBERS, TIMBRES, members
from jaxtrans.core.music.note import Note
from jaxtrans.models.parts.drum_network import HOP, HOP_S, PADDING, drum_features
from jaxtrans.models.parts.drums import DrumRules, drum_chances, drum_weights, read_strokes
from jaxtrans.models.parts.song import FAMILIES, LINES

_PAST, _FUTURE = 80, 8  # frames of context; the samples after those are the last one's padding
_REMEMBERED = 40  # notes, whose timbres say which parts are playing
_DOUBT = 0.2  # added to each part's share of them, so that a new part can enter


class LiveParts:
    """Each note goes to the part that suits its timbre, weighted by the notes just before it."""

    def __init__(self, parts: Sequence[str]) -> None:
        timbres: dict[str, tuple[str, ...]] = LINES | FAMILIES
        if parts != AUTO:
            timbres = {
                part: tuple(t for t, each in TIMBRE_MEMBERS.items() if {*each} & {*members(part)})
                for part in parts
                if part != DRUMS
            }
        self.names = list(timbres)
        self._membership = np.array([np.isin(TIMBRES, each) for each in timbres.values()])
        self._recent: deque[np.ndarray] = deque(maxlen=_REMEMBERED)

    def name(self, timbre: Float[np.ndarray, " timbre"]) -> str:
        self._recent.append(self._membership @ timbre)
        shares = np.mean(self._recent, axis=0) + _DOUBT
        return self.names[int(np.argmax(self._recent[-1] * shares))]


class LiveDrums:
    """Unless the drums are ``named``, strokes are told only once a kit has been heard a while."""

    def __init__(self, rules: DrumRules, tick_frames: int, *, named: bool) -> None:
        self._rules, self._named, self._weights = rules, named, jax.device_put(drum_weights())
        self._recent = np.zeros((_PAST + tick_frames + _FUTURE) * HOP + 2 * PADDING, np.float32)
        ticks = max(1, round(rules.playing_s / HOP_S / tick_frames))
        self._playing, self._heard_kit = deque([0.0] * ticks, maxlen=ticks), False
        self._last_s: dict[int, float] = {}

    def tick(self, fresh: Float[np.ndarray, " sample"], level: float, heard_s: float) -> list[Note]:
        """The strokes that can now be told. ``fresh`` ends at ``heard_s``."""
        self._recent = np.append(self._recent[len(fresh) :], fresh)
        features = drum_features((self._recent - self._recent.mean()) / np.float32(level))
        heard = jax.device_get(drum_chances(self._weights, features))
        self._playing.append(float(heard.playing[_PAST]))
        playing, rules = np.mean(self._playing), self._rules
        self._heard_kit |= bool(playing >= rules.sure_playing)
        if not (self._named or (self._heard_kit and playing >= rules.least_playing)):
            return []
        start_s, told = heard_s - (len(features) + PADDING / HOP) * HOP_S, []
        for note in read_strokes(rules, heard):
            # Ticks overlap by a frame, since a stroke's time moves a little from one to the next.
            due = _PAST - 1 <= note.onset_s / HOP_S < len(features) - _FUTURE
            moved = note.shifted(max(start_s, -note.onset_s))
            if due and moved.onset_s > self._last_s.get(note.pitch, -1) + 2 * HOP_S:
                self._last_s[note.pitch] = moved.onset_s
                told.append(moved)
        return told
