"""Label real recordings with our own models, for the simulator to replay and remix.

python -m jaxtrans.training.labelling MATERIAL_DIR -o BANK_DIR

The piano is followed through its score, which says which of the network's candidates are notes.
Voices are tracked by ``pitch``. Whatever two sources do not agree on is left in doubt, and teaches
nothing.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import soundfile
import soxr
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY, hz_to_pitch
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.core.runtime.progress import track
from jaxtrans.formats.dispatch import load
from jaxtrans.models.events.decode.candidates import CandidateRules
from jaxtrans.models.events.decode.hypothesis import Hypothesis
from jaxtrans.models.events.decode.preparing import gather_evidence
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.network.supervision import Label
from jaxtrans.tasks.follow import follow
from jaxtrans.tasks.pitch import pitch as track_pitch
from jaxtrans.tasks.transcribe import transcribe
from jaxtrans.training.simulation.replay import save_takes
from jaxtrans.training.simulation.takes import Doubt, Sound, Take

_FAINT_MASS, _SURE_MASS, _CERTAIN_MASS = 0.25, 0.5, 0.9
_PARTIALS = (12, 19, 24, 28)  # semitones from a note to the partials that pass for notes
_SPREAD_S, _REACH_S = 0.05, 0.15  # of a played onset about the place that the follower gives
_JUMP_S = 0.5  # of the score, between two rows of an alignment
_ORNAMENT_SEMITONES = 2  # a player may add notes so near to one that is written
_LOST_NOTES, _LOST_SHARE = 21, 0.7  # with so few of so many notes matched, the place is lost
_CERTAIN_S = 0.06  # a piano's note surely sounds so long
_RING_S = 0.25  # and may sound so long after it is written or heard to end
_AGREE_S = 0.05  # onsets that are this close are simultaneous


def label_piano(sound: Sound, score: Transcription) -> Take:
    """Onsets are the network's, however faint. The offsets and the pedal stay unknown."""
    with Recording(sound, RATE_HZ) as recording:
        model = Model(candidates=CandidateRules(first_mass=_SURE_MASS))
        hearing = Hypothesis.proposed(model, gather_evidence(model, recording))
    found, pitches = hearing.candidates, hearing.candidates.key + LOWEST_KEY
    ends_s = np.maximum(hearing.offsets_s, found.onset_s + _CERTAIN_S)
    heard = list(map(Note, found.onset_s.tolist(), ends_s.tolist(), pitches.tolist()))
    sure = Transcription([note for note, alive in zip(heard, hearing.alive, strict=True) if alive])
    written = _as_played(score, *follow(sure, score=score, offline=True)[:2])
    matches = _match(written, heard, found.mass)
    notes, doubts = [], []
    for (onset_s, offset_s, pitch), index in zip(written.tolist(), matches, strict=True):
        if index < 0:
            doubts.append(Doubt(onset_s - _REACH_S, offset_s + _RING_S, int(pitch)))
            continue
        onset_s, end_s = heard[index].onset_s, min(heard[index].offset_s, offset_s + 1)
        notes.append(Label(onset_s, max(end_s, onset_s + _CERTAIN_S), int(pitch), np.nan))
        last_s = max(offset_s, heard[index].offset_s) + _RING_S
        doubts.append(Doubt(onset_s + _CERTAIN_S - 0.02, last_s, int(pitch), onsets=False))
    played = np.array([(note.onset_s, note.pitch) for note in notes])
    for index in np.setdiff1d(np.arange(len(heard)), matches):
        note = heard[index]
        during = (written[:, 0] - _REACH_S < note.onset_s) & (note.onset_s < written[:, 1])
        apart = np.abs(written[during, 2] - note.pitch)
        ornament = np.any(apart <= _ORNAMENT_SEMITONES) and found.mass[index] > _FAINT_MASS
        together = np.abs(played[:, 0] - note.onset_s) < _AGREE_S
        partial = np.isin(note.pitch - played[together, 1], _PARTIALS).any()
        if (ornament or found.mass[index] > _CERTAIN_MASS) and not partial:
            doubts.append(Doubt(note.onset_s - _CERTAIN_S, note.offset_s + _RING_S, note.pitch))
    doubts += _lost(written[:, 0], matches >= 0)
    alive = np.flatnonzero(hearing.alive)[np.argsort(found.onset_s[hearing.alive])]
    doubts += _lost(found.onset_s[alive], np.isin(alive, matches))
    return Take(sound, notes, False, "piano", pedal=None, doubts=doubts)


def _as_played(
    score: Transcription, time_s: Float[np.ndarray, " row"], score_s: Float[np.ndarray, " row"]
) -> Float[np.ndarray, "note 3"]:
    """The onset, offset and pitch of the score's notes, each time that the player passes them."""
    notes = np.array([(note.onset_s, note.offset_s, note.pitch) for note in score])
    jumps, passes = 1 + np.flatnonzero(np.abs(np.diff(score_s)) > _JUMP_S), []
    for times_s, places_s in zip(np.split(time_s, jumps), np.split(score_s, jumps), strict=True):
        places_s = np.maximum.accumulate(places_s) - 1e-6 * np.arange(len(places_s))[::-1]
        inside = notes[(notes[:, 0] >= places_s[0] - 0.02) & (notes[:, 0] <= places_s[-1])]
        passes.append(np.c_[np.interp(inside[:, :2], places_s, times_s), inside[:, 2]])
    return np.unique(np.concatenate(passes).round(3), axis=0)


def _match(
    written: Float[np.ndarray, "note 3"], heard: Sequence[Note], mass: Float[np.ndarray, " heard"]
) -> Int[np.ndarray, " note"]:
    """The candidate for each written note, or -1. No candidate serves two."""
    onsets_s, pitches = np.array([(note.onset_s, note.pitch) for note in heard]).T
    matches = np.full(len(written), -1)
    for pitch in np.unique(written[:, 2]):
        rows, columns = np.flatnonzero(written[:, 2] == pitch), np.flatnonzero(pitches == pitch)
        apart_s = np.abs(written[rows, :1] - onsets_s[columns])
        worth = (apart_s < _REACH_S) * mass[columns] / (1 + (apart_s / _SPREAD_S) ** 2)
        row, column = linear_sum_assignment(worth, maximize=True)
        near = worth[row, column] > 0
        matches[rows[row[near]]] = columns[column[near]]
    return matches


def _lost(onsets_s: Float[np.ndarray, " note"], matched: np.ndarray) -> Iterator[Doubt]:
    share = np.convolve(matched, np.ones(_LOST_NOTES) / _LOST_NOTES, "valid")
    for first in np.flatnonzero(share < _LOST_SHARE):
        yield Doubt(onsets_s[first], onsets_s[first + _LOST_NOTES - 1] + _RING_S, None)


def label_voice(sound: Sound) -> Take:
    """Notes are the default model's, and their contour is the tracker's."""
    melody = track_pitch(sound, RATE_HZ, a4=440).contour
    voiced = melody.f0_hz > 0
    contour = melody.time_s[voiced], np.asarray(hz_to_pitch(melody.f0_hz[voiced]))
    heard = transcribe(sound, RATE_HZ, a4=440, least_confidence=0.3)
    notes, doubts, covered = [], [], np.zeros(len(voiced), bool)
    for note in heard:
        inside = (note.onset_s <= melody.time_s) & (melody.time_s < note.offset_s)
        centre = np.median(np.interp(melody.time_s[inside], *contour)) if inside.any() else 0
        if abs(centre - note.pitch) < 1:
            notes.append(Label(note.onset_s, note.offset_s, round(centre), np.nan, contour))
            covered |= inside
    edges = np.flatnonzero(np.diff(voiced & ~covered, prepend=0, append=0))
    for first, last in edges.reshape(-1, 2):
        start_s, stop_s = melody.time_s[[first, last - 1]]
        if stop_s - start_s > 2 * _AGREE_S:  # sung, but in no note
            centre = round(np.median(np.interp(melody.time_s[first:last], *contour)))
            doubts += [Doubt(start_s - _AGREE_S, stop_s, centre + each) for each in range(-2, 3)]
    return Take(sound, notes, True, "voice", doubts=doubts)


def read_in_tune(path: Path) -> Sound:
    """The recording, played faster or slower so that its A is at 440 Hz."""
    sound = soundfile.read(path, dtype="float32")[0]
    with Recording(sound, RATE_HZ) as recording:
        return soxr.resample(sound, RATE_HZ * 2 ** (-recording.tuning_cents / 1200), RATE_HZ)


def label_material(material: Path) -> Iterator[Take]:
    for path in sorted(material.glob("recordings/voice/*.ogg")):
        yield label_voice(read_in_tune(path))
    score = load(material / "goldberg" / "score.mxl")
    for path in track(sorted(material.glob("goldberg/*.ogg")), "Following"):
        yield label_piano(read_in_tune(path), score)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("material", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments = parser.parse_args()
    save_takes(list(label_material(arguments.material)), arguments.output)
