"""Parts for any model's notes, from the network's timbres and the eigeninstruments."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.core.music.instruments import AUTO, INSTRUMENTS, TIMBRES, members, numbered
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.profiles import shipped_arrays
from jaxtrans.models.eigen.bank import HOP
from jaxtrans.models.eigen.parts import assign, hear
from jaxtrans.models.events.decode.candidates import describe
from jaxtrans.models.events.ensemble import Timbres, count_parts, name_part
from jaxtrans.models.events.network.features import HOP_S
from jaxtrans.models.events.network.proposal import propose
from jaxtrans.models.family import Options, on_keyboard
from jaxtrans.tasks.parameters import choose

_TOGETHER_S = 0.06  # notes that start this close are a chord
_MOST_IN_CHORDS = 1 / 3  # past this share of its notes, a part is a section and not one player


def with_parts(found: Transcription, recording: Recording, parts: Sequence[str]) -> Transcription:
    """A note of a posterior draw takes the part of the nearest such note in the best answer."""
    if not (notes := on_keyboard(found)):
        return found
    timbres = _timbres(found, notes, recording)
    parts = count_parts(notes, timbres) if parts == AUTO else parts
    chosen = np.zeros(len(notes), int)
    if len(parts) > 1:
        bank = choose("eigen", None).model.bank
        spectra = hear(Analyser(recording, HOP), bank, notes, parts)
        chosen = assign(bank, notes, spectra, parts, timbres)
    groups = [[notes[i] for i in np.flatnonzero(chosen == part)] for part in range(len(parts))]
    classifier = shipped_arrays("line_timbres")
    names = [
        name or (name_part(group, timbres[chosen == part], recording, classifier) if group else "")
        for part, (name, group) in enumerate(zip(parts, groups, strict=True))
    ]
    notes = [
        replace(note, instrument=label)
        for name, label, group in zip(names, numbered(names), groups, strict=True)
        for note in _playable(group, name, alone=len(parts) == 1)
    ]
    by_pitch = {pitch: [n for n in notes if n.pitch == pitch] for pitch in range(128)}

    def placed(note: Note) -> Note:
        twin = min(by_pitch[note.pitch] or notes, key=lambda n: abs(n.onset_s - note.onset_s))
        return replace(note, instrument=twin.instrument)

    posterior = {name: array for name, array in found.posterior.items() if name != "timbres"}
    samples = [[placed(note) for note in draw] for draw in found.samples]
    return replace(found, notes=notes, samples=samples, posterior=posterior)


def parts_by_ear(recording: Recording) -> tuple[str, ...]:
    """The instruments that the default model hears, for a model that must know them first."""
    _, family, model = choose(None, None)
    found = family.transcribe(recording, model, Options(parts=AUTO))
    labels = {note.instrument for note in with_parts(found, recording, AUTO)}
    return tuple(sorted(label.rstrip("_0123456789") for label in labels)) or ("",)


def _timbres(found: Transcription, notes: Sequence[Note], recording: Recording) -> Timbres:
    """The default model has heard them already. For any other, its network listens now."""
    onsets_s, pitches = np.array([(max(note.onset_s, 0), note.pitch) for note in notes]).T
    if "timbres" in found.posterior:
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


def _playable(notes: Sequence[Note], name: str, *, alone: bool) -> Sequence[Note]:
    """A single line ends each note where its next begins, and keeps the likelier of a chord's.

    A bowed instrument that plays alone keeps its double stops.
    """
    instruments = [INSTRUMENTS[each] for each in members(name)]
    if not instruments or any(each.chords for each in instruments):
        return notes
    chords: list[list[Note]] = []
    for note in notes:
        if chords and note.onset_s - chords[-1][0].onset_s < min(_TOGETHER_S, note.duration_s / 2):
            chords[-1].append(note)
        else:
            chords.append([note])
    if len(notes) - len(chords) > _MOST_IN_CHORDS * len(notes):
        return notes
    if not (alone and instruments[0].family == "viol"):
        chords = [[max(chord, key=lambda note: note.confidence)] for chord in chords]
    starts_s = [*(chord[0].onset_s for chord in chords[1:]), np.inf]
    return [
        replace(note, offset_s=max(min(note.offset_s, next_s), note.onset_s))
        for chord, next_s in zip(chords, starts_s, strict=False)
        for note in chord
    ]
