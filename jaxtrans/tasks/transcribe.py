"""Audio in, notes out."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.sources.source import Source
from jaxtrans.core.errors import JaxtransError, warn
from jaxtrans.core.limits import MOST_DRAWS, check_count
from jaxtrans.core.music.drums import DRUMS, pitched
from jaxtrans.core.music.instruments import AUTO, parse_parts
from jaxtrans.core.music.known import Known
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import HIGHEST_KEY, LOWEST_KEY
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats.dispatch import Notes, as_transcription, is_notes, load
from jaxtrans.models.family import Options
from jaxtrans.models.parts.drums import DrumRules, find_strokes
from jaxtrans.models.parts.song import SongRules
from jaxtrans.tasks.corrections import as_heard, corrected, in_excerpt, on_recording_clock
from jaxtrans.tasks.parameters import Choice, ModelSource, ProfileSource, choose
from jaxtrans.tasks.parts import parts_by_ear, with_parts


def transcribe(
    audio: Source,
    rate: float | None = None,
    *,
    model: ModelSource | None = None,
    instruments: str | Sequence[str] | None = None,
    parts: int | None = None,
    profile: ProfileSource | None = None,
    seed: int = 0,
    lowest_pitch: int = LOWEST_KEY,
    highest_pitch: int = HIGHEST_KEY,
    shortest_note_s: float = 0.0,
    least_confidence: float | None = None,
    samples: int = 0,
    bends: bool = False,
    prior: str | Callable | None = None,
    likelihood: Callable | None = None,
    inference: str | None = None,
    onsets: Notes | Sequence[float] | None = None,
    tempo_map: bool = False,
    bpm: float | None = None,
    metre: str | tuple[int, int] | None = None,
    key: str | None = None,
    given: Notes | Sequence[Note] | None = None,
    ruled_out: Notes | Sequence[Note] | None = None,
    a4: float | None = None,
    start_s: float = 0.0,
    end_s: float | None = None,
) -> Transcription:
    """Transcribe a recording.

    >>> result = jaxtrans.transcribe("take.wav", instruments="violin,piano")
    >>> result.save("duet.mid")

    Args:
        audio: A path, a binary file object, or an array with channels first, last or absent.
        rate: An array's sample rate, in Hz.
        model: A name from the README, or a ``Model``. By default the profile's, or ``events``.
        instruments: The instrument or family of each part, as a list or with commas between.
            With ``"auto"``, the parts are counted and named. ``"drums"`` is a part too.
        parts: How many parts there are, if their instruments are unknown.
        profile: What ``learn`` returned, or a path to it.
        seed: Fixes whatever is drawn at random.
        lowest_pitch, highest_pitch: The range of MIDI pitches to report, both included.
        shortest_note_s: Shorter notes are left out.
        least_confidence: Less certain notes are left out. By default the model's best setting.
        samples: How many transcriptions to draw from the posterior (``events``).
        bends: Follow each note's pitch, in ``Note.bends`` (``events``).
        prior: One that the model's page names. ``intensity`` and ``variance`` also take a key, such
            as ``"D major"``, or a function from their ``RollPrior`` to another.
        likelihood: ``log_density(counts, mean)`` for each cell, to replace ``intensity``'s.
        inference: ``em``, ``vb`` or ``gibbs`` (``intensity``, ``variance``); ``greedy`` or
            ``metropolis`` (``oscillator``).
        onsets: Known onsets, as notes or as seconds (``performance``).
        tempo_map: Also find the ``beats``, which MIDI then follows.
        bpm, metre, key: What is known of the score, as for ``beats``. Each implies ``tempo_map``.
        given: Notes known to be right, or a path to them. The result holds them unchanged,
            whatever the other options, and the rest is inferred around them (``events``). One
            with no instrument may be put in a part, and one outside an excerpt is left out.
        ruled_out: Notes known to be wrong, or a path to them (``events``).
        a4: The reference pitch in Hz, such as 415. The estimate of tuning starts from it.
        start_s, end_s: Transcribe only this excerpt. All times stay on the recording's clock.

    Raises:
        JaxtransError: The audio, the profile or an option cannot be used.

    Warns:
        JaxtransWarning: The audio is silent, or has no notes.
    """
    check_count("samples", samples, 0, MOST_DRAWS)
    options = Options(
        seed=seed,
        lowest_pitch=lowest_pitch,
        highest_pitch=highest_pitch,
        shortest_note_s=shortest_note_s,
        least_confidence=least_confidence,
        samples=samples,
        bends=bends,
        prior=prior,
        likelihood=likelihood,
        inference=inference,
        onsets=_seconds(onsets),
        parts=parse_parts(instruments, parts),
        given=_notes(given),
        ruled_out=_notes(ruled_out),
    )
    known, choice = Known.of(bpm, metre, key), choose(model, profile).configured(options)
    with Recording(audio, rate, a4=a4, start_s=start_s, end_s=end_s) as recording:
        result = find_notes(recording, choice, _for_excerpt(options, recording, end_s))
        result = on_recording_clock(result, start_s, options.given)
        return _with_any_beats(result, recording, known) if tempo_map or any(known) else result


def _with_any_beats(result: Transcription, recording: Recording, known: Known) -> Transcription:
    """Notes that have no tempo are still a result, so that is only a warning."""
    from jaxtrans.tasks.timing import with_beats  # seldom needed

    try:
        return with_beats(result, recording, known)
    except JaxtransError as error:
        warn(f"{recording.name}: {error}")
        return replace(result, key=known.key or "")


def _for_excerpt(options: Options, recording: Recording, end_s: float | None) -> Options:
    """What the user knows of the excerpt, on the excerpt's own clock."""
    start_s = recording.start_s
    if start_s == 0 and end_s is None:
        return options

    def inside(notes: Sequence[Note]) -> tuple[Note, ...]:
        return tuple(note.shifted(-start_s) for note in in_excerpt(notes, start_s, end_s))

    onsets = options.onsets and tuple(
        s - start_s for s in options.onsets if start_s <= s and (end_s is None or s < end_s)
    )
    return replace(
        options, given=inside(options.given), ruled_out=inside(options.ruled_out), onsets=onsets
    )


def _notes(notes: Notes | Sequence[Note] | None) -> tuple[Note, ...]:
    if isinstance(notes, Transcription | str | os.PathLike):
        return tuple(load(notes))
    if notes is None:
        return ()
    if isinstance(notes, Sequence) and all(isinstance(note, Note) for note in notes):
        return tuple(cast(Sequence[Note], notes))
    raise JaxtransError("given and ruled_out take a list of Note, a Transcription or a path")


def _seconds(onsets: Notes | Sequence[float] | None) -> tuple[float, ...] | None:
    if is_notes(onsets):
        return tuple(note.onset_s for note in as_transcription(onsets))
    return None if onsets is None else tuple(map(float, onsets))


def find_notes(recording: Recording, choice: Choice, options: Options) -> Transcription:
    """The result and the notes in ``options`` are on the clock of the recording's excerpt."""
    only_drums = options.parts == (DRUMS,)
    options = _with_strokes(options, recording, choice)
    if recording.silent or only_drums:
        found = Transcription(samples=[()] * options.samples)
    else:
        if options.parts == AUTO and choice.family.finds_parts:
            options = replace(options, parts=parts_by_ear(recording))
        given, ruled_out = (as_heard(pitched(each)) for each in (options.given, options.ruled_out))
        heard = replace(options, given=given, ruled_out=ruled_out)
        found = choice.family.transcribe(recording, choice.model, heard)

    def certain(notes: Sequence[Note]) -> list[Note]:
        return [note for note in notes if note.confidence >= (options.least_confidence or 0)]

    def reported(notes: Sequence[Note]) -> list[Note]:
        notes = _within_limits(notes, options, recording.duration_s)
        return corrected([*notes, *options.strokes], options.given, options.ruled_out)

    def allowed(notes: Sequence[Note]) -> list[Note]:
        notes = _within_limits(certain(notes), options, recording.duration_s)
        return corrected(notes, (), options.given + options.ruled_out)

    result = replace(
        found,
        notes=reported(certain(found.notes)),
        samples=[reported(draw) for draw in found.samples],
        duration_s=recording.duration_s,
        model=choice.name,
        source=recording.source,
    )
    if options.parts and not choice.family.finds_parts:
        rules = getattr(choice.model, "song", SongRules())
        result = with_parts(result, recording, options, rules, allowed)
    warn_if_empty(result, recording)
    return result


def _with_strokes(options: Options, recording: Recording, choice: Choice) -> Options:
    """The drums, if they are wanted, leave the parts and become strokes, whatever the model."""
    named, rules = DRUMS in options.parts, getattr(choice.model, "drums", DrumRules())
    options = replace(options, parts=tuple(part for part in options.parts if part != DRUMS))
    if recording.silent or not (named or options.parts == AUTO):
        return options
    if options.least_confidence is not None:
        rules = rules.replace(least_confidence=options.least_confidence)
    return replace(options, strokes=tuple(find_strokes(rules, recording, named=named)))


def warn_if_empty(result: Transcription, recording: Recording) -> None:
    if not result.notes:
        cause = "the audio is silent" if recording.silent else "no notes were found"
        message = f"{recording.name}: {cause}, so the transcription is empty"
        warn(message, stacklevel=3)


def _within_limits(notes: Sequence[Note], options: Options, end_s: float) -> list[Note]:
    ended = (
        note if note.offset_s <= end_s else replace(note, offset_s=end_s)
        for note in notes
        if note.onset_s < end_s and options.lowest_pitch <= note.pitch <= options.highest_pitch
    )
    return [note for note in ended if note.duration_s >= options.shortest_note_s]
