"""Parts for any model's notes, from the network's timbres and the eigeninstruments."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.core.music.drums import pitched, struck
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
from jaxtrans.models.events.reading.lines import line_salience
from jaxtrans.models.events.sound import STEP_S
from jaxtrans.models.family import Options
from jaxtrans.models.parts.ensemble import Timbres, count_parts, name_part
from jaxtrans.models.parts.song import Salience, SongRules, accompanists, follow_line, lines_heard
from jaxtrans.tasks.parameters import choose

_FOR_PARTS = ("timbres", "lines")  # what the default model leaves in its posterior for this task
_TOGETHER_S = 0.06  # notes that start this close are a chord
_MOST_IN_CHORDS = 1 / 3  # past this share of its notes, a part is a section and not one player


def with_parts(
    found: Transcription,
    recording: Recording,
    options: Options,
    rules: SongRules,
    allowed: Callable[[Sequence[Note]], list[Note]] = list,
) -> Transcription:
    """Put each note in a part. A posterior draw's note follows the nearest in the best answer.

    The given notes keep their times, and any part that they have. A song's lines may gain notes,
    of which only the ``allowed`` are kept.
    """
    posterior = {name: each for name, each in found.posterior.items() if name not in _FOR_PARTS}
    if not (notes := pitched(found)):
        return replace(found, posterior=posterior)
    given, audible = frozenset(options.given), [_audible(note, recording) for note in notes]
    timbres, salience = _heard(found, audible, recording)
    for row, note in enumerate(notes):
        if note in given and any(timbre := _timbres_of(note.instrument)):
            timbres[row] = timbre / timbre.sum()
    parts, lines = list(options.parts), {}
    if options.parts == AUTO:
        lines = {line: line for line in lines_heard(rules, salience, audible, timbres)}
    elif options.strokes:  # a band, whose parts the user has named
        lines = _named_lines(parts)
    placed, free = [], np.array([note not in given for note in notes])
    for line, name in lines.items():
        rows = np.flatnonzero(free)
        own, taken = follow_line(rules, line, salience, [notes[row] for row in rows], timbres[rows])
        placed += [replace(note, instrument=name) for note in allowed(own)]
        free[rows[taken]], parts = False, [part for part in parts if part != name]
    rest = np.flatnonzero(free | [note in given for note in notes])
    notes, timbres = [notes[row] for row in rest], timbres[rest]
    if options.parts == AUTO and (lines or options.strokes):
        names = accompanists(rules, notes, timbres)
        placed += [_in_part(note, name, given) for note, name in zip(notes, names, strict=True)]
    elif notes and parts:
        placed += _by_timbre(notes, timbres, recording, tuple(parts), given)
    else:
        placed += [note for note in notes if note in given]
    samples = [[*_like(placed, pitched(draw), given), *struck(draw)] for draw in found.samples]
    return replace(found, notes=[*placed, *struck(found)], samples=samples, posterior=posterior)


def _named_lines(parts: Sequence[str]) -> dict[str, str]:
    """The part that is a song's bass, and the one that is its voice, if there is just one each."""
    named = {
        "bass": [part for part in parts if part in ("basses", *members("basses"))],
        "voice": [part for part in parts if part == "voice"],
    }
    return {line: names[0] for line, names in named.items() if len(names) == 1}


def _in_part(note: Note, name: str, given: Collection[Note]) -> Note:
    return replace(note, instrument=(note in given and note.instrument) or name)


def _like(placed: Sequence[Note], draw: Sequence[Note], given: Collection[Note]) -> list[Note]:
    """A draw's notes, each in the part of the nearest note that is ``placed``."""
    by_pitch: dict[int, list[Note]] = {}
    for note in placed:
        by_pitch.setdefault(note.pitch, []).append(note)

    def twin(note: Note) -> Note:
        others = by_pitch.get(note.pitch) or placed or [note]
        return min(others, key=lambda other: abs(other.onset_s - note.onset_s))

    return [_in_part(note, twin(note).instrument, given) for note in draw]


def _by_timbre(
    found: Sequence[Note],
    timbres: Timbres,
    recording: Recording,
    parts: Sequence[str],
    given: Collection[Note],
) -> list[Note]:
    """For an ensemble, whose parts have their spectra and their voices led to tell them apart."""
    notes = [_audible(note, recording) for note in found]
    stated = [note.instrument if note in given else "" for note in found]
    parts = count_parts(notes, timbres) if parts == AUTO else parts
    chosen = np.zeros(len(notes), int)
    if len(parts) > 1:
        bank = choose("eigen", None).model.bank
        spectra = hear(Analyser(recording, HOP), bank, notes, parts)
        chosen = assign(bank, notes, spectra, parts, timbres)
    groups = [np.flatnonzero(chosen == part).tolist() for part in range(len(parts))]
    names = list(parts)
    for part, rows in enumerate(groups):
        if len(rows) and not names[part]:
            usual = Counter(filter(None, (known_part(stated[row]) for row in rows))).most_common(1)
            group, classifier = [notes[row] for row in rows], shipped_arrays("line_timbres")
            names[part] = (
                usual[0][0] if usual else name_part(group, timbres[rows], recording, classifier)
            )
    return [
        _in_part(note, label, given)
        for name, label, rows in zip(names, numbered(names), groups, strict=True)
        for note in _playable([found[row] for row in rows], name, given, alone=len(parts) == 1)
    ]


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
    found = family.transcribe(recording, model, options := Options(parts=AUTO))
    labels = {note.instrument for note in with_parts(found, recording, options, model.song)}
    return tuple(sorted(map(known_part, labels))) or ("",)


def _heard(
    found: Transcription, notes: Sequence[Note], recording: Recording
) -> tuple[Timbres, Salience]:
    """The default model's result has them. For any other, the default network is run now."""
    onsets_s, pitches = np.array([(note.onset_s, note.pitch) for note in notes]).T
    if all(len(found.posterior.get(name, ())) for name in _FOR_PARTS):
        spacing_s = 2 * found.duration_s + 1  # so that each pitch has a stretch of its own
        heard_s, heard_pitches, _ = found.posterior["candidates"].T
        positions = heard_pitches * spacing_s + heard_s
        order = np.argsort(positions)
        ranks = np.interp(pitches * spacing_s + onsets_s, positions[order], np.arange(len(order)))
        timbres = found.posterior["timbres"][order[ranks.round().astype(int)]]
        lines = found.posterior["lines"]
    else:
        proposal = propose(choose(None, None).model.network, recording)
        keys, frames = (pitches - LOWEST_KEY).astype(int), np.round(onsets_s / HOP_S).astype(int)
        timbres, lines = describe(proposal, keys, frames).timbre, line_salience(proposal)
    timbres[:, TIMBRES.index("voice")] += timbres[:, TIMBRES.index("speech")]
    timbres[:, TIMBRES.index("speech")] = 0
    return timbres, Salience(lines, STEP_S)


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
