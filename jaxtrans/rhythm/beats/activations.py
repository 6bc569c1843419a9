"""Running the beat networks over notes and over a recording."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.ndimage import shift

from jaxtrans.audio.recording import Recording
from jaxtrans.core.music.known import Known
from jaxtrans.core.music.note import Note
from jaxtrans.core.results.beats import is_compound
from jaxtrans.rhythm.beats.audio_features import HOP_S, LEVEL, audio_features
from jaxtrans.rhythm.beats.bar_features import NUM_BAR_FEATURES, bar_features
from jaxtrans.rhythm.beats.evidence import BeatEvidence, Trust
from jaxtrans.rhythm.beats.network import (
    FOR_AUDIO,
    FOR_NOTES,
    HEADS,
    PERIOD_CLASSES_S,
    Heads,
    NetworkWeights,
    predict,
)
from jaxtrans.rhythm.beats.note_features import (
    Onsets,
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

_NOTES_AN_ONSET = 1.1  # music with fewer notes at each onset is a single line
_QUICK_S = 0.34  # music is quick if its onsets are usually closer
_FASTER, _SLOWER = (3, 6), (-4,)  # changes of speed, in classes of period
# The network for audio is sure of the phase when it hears drums, and is then the better one. Its
# weight rises from the least share to one as its mean top probability crosses this range.
_SURENESS, _LEAST_SHARE = (0.4, 0.55), 0.3

NOTES_TRUST = Trust(phase=1.0, period=0.3, pulse=0.0, bar=1.0)
AUDIO_TRUST = Trust(phase=0.1, period=0.03, pulse=1.0, bar=1.0)


def evidence_from_notes(
    notes: Sequence[Note], weights: NetworkWeights, known: Known
) -> BeatEvidence | None:
    """The evidence of notes in order of onset, or none if they are too few to have a tempo."""
    played = Played.of(notes)
    if len(notes) < _FEWEST_ONSETS or np.ptp(played.onset_s) < _SHORTEST_S:
        return None
    if len((onsets := gather(played.onset_s)).time_s) < _FEWEST_ONSETS:
        return None
    features = {
        each: _sped_up(played, onsets, known, each) for each in _speedups(played, onsets, known)
    }

    def read(bars: Float[np.ndarray, "onset feature"]) -> Heads:
        readings = [predict(weights, np.c_[own, bars], FOR_NOTES) for own in features.values()]
        for speedup, heads in zip(features, readings, strict=True):
            heads["period"] = shift(heads["period"], (0, speedup), order=0)
        return {head: np.mean([each[head] for each in readings], axis=0) for head in HEADS}

    def reread(position: Float[np.ndarray, " onset"]) -> Heads:
        return read(bar_features(played, onsets, position))

    heads = read(np.zeros((len(onsets.time_s), NUM_BAR_FEATURES)))
    return BeatEvidence(onsets.time_s, heads, NOTES_TRUST, onsets=True, reread=reread)


def _speedups(played: Played, onsets: Onsets, known: Known) -> tuple[int, ...]:
    """The speeds at which the notes are read, in classes of period: each is 7% faster.

    Music that the network hears faster gets more notes to a beat. Quick music in several voices
    is usually written with more of them than the songs that it learned from, and a plain tune
    with fewer.
    """
    lone_line = len(played.pitch) < _NOTES_AN_ONSET * len(onsets.time_s)
    quick = np.median(onsets.pace_s) < _QUICK_S
    if known.bpm is None and quick and not lone_line:
        return _FASTER
    return _SLOWER if known.bpm is None and lone_line and not quick else (0,)


def _sped_up(
    played: Played, onsets: Onsets, known: Known, speedup: int
) -> Float[np.ndarray, "onset feature"]:
    scale = (PERIOD_CLASSES_S[0] / PERIOD_CLASSES_S[1]) ** speedup
    played = played._replace(onset_s=scale * played.onset_s, release_s=scale * played.release_s)
    time_s, first, gap_s, pace_s = onsets
    onsets = Onsets(scale * time_s, first, scale * gap_s, scale * pace_s)
    period_s = known.bpm and scale * 60 / known.bpm
    compound = known.metre and is_compound(known.metre)
    hints = hint_features(onsets, period_s, known.per_bar, compound)
    return np.c_[note_features(played, onsets), hints]


def evidence_from_audio(
    recording: Recording, weights: NetworkWeights, notes: BeatEvidence | None
) -> BeatEvidence | None:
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
    return BeatEvidence(time_s[span], heads, AUDIO_TRUST, onsets=False)


def balanced(notes: BeatEvidence, audio: BeatEvidence) -> list[BeatEvidence]:
    """The two kinds of evidence, with less trust in whichever suits this music less."""
    sureness = audio.heads["phase"].max(axis=1).mean()
    of_audio = np.interp(sureness, _SURENESS, (_LEAST_SHARE, 1))
    shares = 1 + _LEAST_SHARE - of_audio, of_audio
    return [
        each._replace(trust=Trust._make(share * np.array(each.trust)))
        for each, share in zip((notes, audio), shares, strict=True)
    ]
