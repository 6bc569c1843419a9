"""Running the beat networks over notes and over a recording."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.recording import Recording
from jaxtrans.core.beats import is_compound
from jaxtrans.core.known import Known
from jaxtrans.core.note import Note
from jaxtrans.models.performance.beats.audio_features import HOP_S, LEVEL, audio_features
from jaxtrans.models.performance.beats.bar_features import NUM_BAR_FEATURES, bar_features
from jaxtrans.models.performance.beats.evidence import Evidence, Trust
from jaxtrans.models.performance.beats.network import FOR_AUDIO, FOR_NOTES, Heads, Weights, predict
from jaxtrans.models.performance.beats.note_features import (
    Played,
    gather,
    hint_features,
    note_features,
)

_FEWEST_ONSETS, _SHORTEST_S = 6, 1.5
_FEWEST_BEATS, _CLEAR = 4, 0.4  # a frame is a clear beat if it is this unlikely to be off one
_LOUD = 0.05  # of the recording's level; the beats lie between the first and last such sound
TOO_FEW = (
    f"there are too few notes for a tempo, which takes {_FEWEST_ONSETS} separate onsets "
    f"over {_SHORTEST_S} s"
)

NOTES_TRUST = Trust(phase=1.0, period=0.3, pulse=0.0, bar=1.0)
AUDIO_TRUST = Trust(phase=0.1, period=0.03, pulse=1.0, bar=1.0)


def hear_notes(notes: Sequence[Note], weights: Weights, known: Known) -> Evidence | None:
    """The evidence of notes in order of onset, or none if they are too few to have a tempo."""
    played = Played.of(notes)
    if len(notes) < _FEWEST_ONSETS or np.ptp(played.onset_s) < _SHORTEST_S:
        return None
    if len((onsets := gather(played.onset_s)).time_s) < _FEWEST_ONSETS:
        return None
    period_s, compound = known.bpm and 60 / known.bpm, known.metre and is_compound(known.metre)
    hints = hint_features(onsets, period_s, known.per_bar, compound)
    features = np.c_[note_features(played, onsets), hints]

    def reread(position: Float[np.ndarray, " onset"]) -> Heads:
        return predict(weights, np.c_[features, bar_features(played, onsets, position)], FOR_NOTES)

    heads = predict(weights, np.pad(features, ((0, 0), (0, NUM_BAR_FEATURES))), FOR_NOTES)
    return Evidence(onsets.time_s, heads, NOTES_TRUST, onsets=True, reread=reread)


def hear_audio(recording: Recording, weights: Weights, notes: Evidence | None) -> Evidence | None:
    """The evidence of the sound itself, on the clock of its source.

    Without the evidence of ``notes``, there is none unless the sound has some clear beats.
    """
    if recording.silent or recording.duration_s < _SHORTEST_S:
        return None
    features = audio_features(recording.read, recording.num_samples)
    heads = predict(weights, features, FOR_AUDIO)
    clear = heads["pulse"][:, 0] < _CLEAR
    if notes is None and np.sum(clear[1:] & ~clear[:-1]) < _FEWEST_BEATS:
        return None
    level = features[:, LEVEL]
    loud = np.flatnonzero(level > np.percentile(level, 95) + np.log(_LOUD) / 2)
    span = slice(loud[0], loud[-1] + 1)
    time_s = recording.start_s + HOP_S * np.arange(len(features))
    heads = {head: each[span] for head, each in heads.items()}
    return Evidence(time_s[span], heads, AUDIO_TRUST, onsets=False)
