"""Parts for any model's notes, from the network's timbres and the eigeninstruments."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.core.music.instruments import (
    AUTO,
    INSTRUMENTS,
    TIMBRE_MEMBERS,
    TIMBRES,
    known_part,
    members,
    numbered,
)
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import HIGHEST_KEY, LOWEST_KEY
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.profiles import shipped_arrays
from jaxtrans.models.eigen.bank import HOP
from jaxtrans.models.eigen.parts import assign, hear
from jaxtrans.models.events.decode.candidates import describe
from jaxtrans.models.events.network.features import HOP_S
from jaxtrans.models.events.network.proposal import propose
from jaxtrans.models.family import Options
from jaxtrans.models.parts.ensemble import Timbres, count_parts, name_part
from jaxtrans.tasks.parameters import choose

_TOGETHER_S = 0.06  # notes that start this close are a chord
_MOST_IN_CHORDS = 1 / 3  # past this share of its notes, a part is a section and not one player


def with_parts(
    found: Transcription, recording: Recording, parts: Sequence[str], given: Collection[Note] = ()
) -> Transcription:
    """Put each note in a part. A posterior draw's note follows the nearest in the best answer.

    The notes of ``found`` that are in ``given`` keep their times, and any part that they have.
    """
    if not found.notes:
        return found
    given, notes = frozenset(given), [_audible(note, recording) for note in found]
    stated = [note.instrument if note in given else "" for note in found]
    timbres = _timbres(found, notes, recording)
    for row, label in enumerate(stated):
        if label and any(timbre := _timbres_of(label)):
            timbres[row] = timbre / timbre.sum()
    parts = count_parts(notes, timbres) if parts == AUTO else parts
    chosen = np.zeros(len(notes), int)
    if len(parts) > 1:
        bank = choose("eigen", None).model.bank
        spectra = hear(Analyser(recording, HOP), bank, notes, parts)
        chosen = assign(bank, notes, spectra, parts, timbres)
    groups = [np.flatnonzero(chosen == part) for part in range(len(parts))]
    names = list(parts)
    for part, rows in enumerate(groups):
        if len(rows) and not names[part]:
            usual = Counter(filter(None, (known_part(stated[row]) for row in rows))).most_common(1)
            group, classifier = [notes[row] for row in rows], shipped_arrays("line_timbres")
            names[part] = (
                usual[0][0] if usual else name_part(group, timbres[rows], recording, classifier)
            )
    notes, labelled = [], {}
    for name, label, rows in zip(names, numbered(names), groups, strict=True):
        group = [found.notes[row] for row in rows]
        for note in _playable(group, name, given, alone=len(parts) == 1):
            notes.append(replace(note, instrument=(note in given and note.instrument) or label))
            if note in given:
                labelled[note] = notes[-1].instrument
    by_pitch = {pitch: [n for n in notes if n.pitch == pitch] for pitch in range(128)}

    def placed(note: Note) -> Note:
        twin = min(by_pitch[note.pitch] or notes, key=lambda n: abs(n.onset_s - note.onset_s))
        return replace(note, instrument=labelled.get(note, twin.instrument))

    posterior = {name: array for name, array in found.posterior.items() if name != "timbres"}
    samples = [[placed(note) for note in draw] for draw in found.samples]
    return replace(found, notes=notes, samples=samples, posterior=posterior)


def _audible(note: Note, recording: Recording) -> Note:
    """The nearest note that lies on the keyboard and within the recording, to be analysed."""
    onset_s, offset_s = (
        min(max(s, 0), recording.duration_s) for s in (note.onset_s, note.offset_s)
    )
    pitch = min(max(note.pitch, LOWEST_KEY), HIGHEST_KEY)
    return replace(note, onset_s=onset_s, offset_s=offset_s, pitch=pitch)


def _timbres_of(label: str) -> np.ndarray:
    """Which of ``TIMBRES`` a part's label allows. An unknown label allows none."""
    allowed = set(members(known_part(label)))
    return np.array([not allowed.isdisjoint(each) for each in TIMBRE_MEMBERS.values()])


def parts_by_ear(recording: Recording) -> tuple[str, ...]:
    """The instruments that the default model hears, for a model that must know them first."""
    _, family, model = choose(None, None)
    found = family.transcribe(recording, model, Options(parts=AUTO))
    labels = {note.instrument for note in with_parts(found, recording, AUTO)}
    return tuple(sorted(label.rstrip("_0123456789") for label in labels)) or ("",)


def _timbres(found: Transcription, notes: Sequence[Note], recording: Recording) -> Timbres:
    """The default model's result has them. For any other, the default network is run now."""
    onsets_s, pitches = np.array([(note.onset_s, note.pitch) for note in notes]).T
    if len(found.posterior.get("timbres", ())):
        spacing_s = 2 * found.duration_s + 1  # so that each pitch has a stretch of its own
        heard_s, heard_pitches, _ = found.posterior["candidates"].T
        positions = heard_pitches * spacing_s + heard_s
        order = np.argsort(positions)
        ranks = np.interp(pitches * spacing_s + onsets_s, positions[order], np.arange(len(order)))
        timbres = found.posterior["timbres"][order[ranks.round().astype(int)]]
    else:
        proposal = propose(choose(None, None).model.network, recording)
        keys, frames = (pitches - LOWEST_KEY).astype(int), np.round(onsets_s / HOP_S).astype(int)
        timbres = describe(proposal, keys, frames).timbre
    timbres[:, TIMBRES.index("voice")] += timbres[:, TIMBRES.index("speech")]
    timbres[:, TIMBRES.index("speech")] = 0
    return timbres


def _playable(
    notes: Sequence[Note], name: str, given: Collection[Note], *, alone: bool
) -> Sequence[Note]:
    """A single line ends each note where its next begins, and keeps the likelier of a chord's.

    A bowed instrument that plays alone keeps its double stops. Given notes are never changed, and
    one that is out of the instrument's range does not affect the others.
    """
    instruments = [INSTRUMENTS[each] for each in members(name)]
    if not instruments or any(each.chords for each in instruments):
        return notes
    pitches = range(min(i.lowest for i in instruments), max(i.highest for i in instruments) + 1)
    line = [note for note in notes if note not in given or note.pitch in pitches]
    chords: list[list[Note]] = []
    for note in line:
        if chords and note.onset_s - chords[-1][0].onset_s < min(_TOGETHER_S, note.duration_s / 2):
            chords[-1].append(note)
        else:
            chords.append([note])
    if len(line) - len(chords) > _MOST_IN_CHORDS * len(line):
        return notes
    if not (alone and instruments[0].family == "viol"):
        chords = [[max(chord, key=lambda n: (n in given, n.confidence))] for chord in chords]
    starts_s = [*(chord[0].onset_s for chord in chords[1:]), np.inf]
    return [note for note in notes if note in given] + [
        replace(note, offset_s=max(min(note.offset_s, next_s), note.onset_s))
        for chord, next_s in zip(chords, starts_s, strict=False)
        for note in chord
        if note not in given
    ]
