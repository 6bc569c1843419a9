"""The ``events`` model, as the tasks see it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.chunks import chunks
from jaxtrans.audio.loudness import Analyser, to_magnitudes
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.resynthesis import resynthesise
from jaxtrans.core.note import Note
from jaxtrans.core.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.core.transcription import Transcription
from jaxtrans.models.events import judge, moves, sampling, sound
from jaxtrans.models.events.bends import follow_pitch
from jaxtrans.models.events.learning import learn_templates
from jaxtrans.models.events.network import Network
from jaxtrans.models.events.packing import in_key_order, pack_score
from jaxtrans.models.events.priors import NUM_BANDS, ROOMS_S, Hyperparameters
from jaxtrans.models.events.proposal import Proposal, propose
from jaxtrans.models.events.sections import Section, Settings, fit_sections
from jaxtrans.models.events.sound import STEP, STEP_S, Notes, Stage
from jaxtrans.models.events.velocity import velocities, with_velocity
from jaxtrans.models.family import Arrays, Family, Lesson, Options
from jaxtrans.models.program import Program
from jaxtrans.priors.notes import NotePrior
from jaxtrans.priors.templates import noise_bands

LEAST_CONFIDENCE = 0.45
_LEARNED_WORTH = 3000.0  # counts; a profile of the very instrument gives way less than ours


@dataclass(frozen=True)
class Events(Family):
    settings: Settings = field(default_factory=Settings)
    name = "events"
    learned = ("templates", "worth")
    choices = {"samples": (), "bends": ()}

    def transcribe(self, recording: Recording, arrays: Arrays, options: Options) -> Transcription:
        return self.explain(
            recording, propose(Network.from_arrays(arrays), recording), arrays, options
        )

    def explain(
        self, recording: Recording, proposal: Proposal, arrays: Arrays, options: Options
    ) -> Transcription:
        """Let the generative model decide among what was proposed."""
        least = LEAST_CONFIDENCE if options.least_confidence is None else options.least_confidence
        profile = arrays["worth"] * arrays["templates"]
        notes: list[Note] = []
        samples: list[list[Note]] = [[] for _ in range(options.samples)]
        candidates, rooms_s, acceptance = [], [], []
        for section in fit_sections(proposal, Analyser(recording, STEP), profile, self.settings):
            decision = moves.decide(section, arrays["judge"], least)
            chances = judge.confidence(decision.log_odds)
            notes += _own_notes(section, decision.notes, chances)
            mine = section.candidates.at(section.own)
            candidates.append(np.stack([mine.onset_s, LOWEST_KEY + mine.key, chances], axis=1))
            rooms_s.append(section.fit.stage.room_s)
            if options.samples:
                draws, accepted = sampling.draw(section, decision, options.samples, options.seed)
                acceptance.append(accepted)
                for sample, drawn in zip(samples, draws, strict=True):
                    sample += _own_notes(section, drawn, chances)
        notes = _ended(notes, recording.duration_s)
        posterior = {"candidates": np.concatenate(candidates), "room_s": np.array(rooms_s)}
        if samples:
            posterior |= {"acceptance": np.array(acceptance)} | sampling.by_chain(samples)
        return Transcription(
            _bent(recording, notes) if options.bends else notes,
            tuning_cents=recording.tuning_cents,
            posterior=posterior,
            samples=[_ended(sample, recording.duration_s) for sample in samples],
        )

    def learn(self, lessons: Iterable[Lesson], arrays: Arrays) -> Arrays:
        templates = learn_templates(lessons, arrays["templates"])
        return {"templates": np.stack([templates, templates]), "worth": np.array([_LEARNED_WORTH])}

    def program(self, recording: Recording, notes: Sequence[Note], arrays: Arrays) -> Program:
        from jaxtrans.models.events.model import events

        counts, count = Analyser(recording, STEP).whole(), len(notes)
        hyper = Hyperparameters(arrays["worth"] * arrays["templates"][0], noise_bands(NUM_BANDS))
        onset_s = np.array([max(note.onset_s - STEP_S / 2, 0) for note in notes])
        given = {
            "alive": np.ones(count, int),
            "key": np.array([note.pitch - LOWEST_KEY for note in notes]),
            "onset_s": onset_s,
            "length_s": np.array([max(note.duration_s, STEP_S) for note in notes]),
            "room": np.array(0),
        }
        arguments = {"prior": NotePrior(), "hyper": hyper, "steps": len(counts), "places": count}
        guess = {"templates": arrays["templates"][0]}
        return Program(events, arguments, {"counts": counts}, given, guess)

    def draw_notes(self, arrays: Arrays, duration_s: float, seed: int) -> Sequence[Note]:
        import numpyro

        from jaxtrans.models.events.model import score

        prior, templates = NotePrior(), arrays["templates"][0]
        places = 20 * int(np.ceil(prior.notes_per_s * duration_s))
        hyper = Hyperparameters(templates, noise_bands(NUM_BANDS))
        drawn = Notes(
            *map(np.asarray, numpyro.handlers.seed(score, seed)(prior, hyper, duration_s, places))
        )
        drawn = drawn.at(drawn.alive)
        return _ended(_as_notes(drawn, templates, 0.0, np.ones(len(drawn.key))), duration_s)

    def synth(
        self, score: Transcription, arrays: Arrays, seed: int
    ) -> Float[np.ndarray, " sample"]:
        """Struck notes, each with its own drawn balance of attack, decay and sustain."""
        rng, templates = np.random.default_rng(seed), arrays["templates"][0]
        ordered = in_key_order(score.notes)
        notes, count = pack_score(ordered, STEP_S / -2), len(ordered)
        wanted = np.array([note.velocity for note in ordered])
        notes.amplitude[:count] = with_velocity(
            rng.gamma(4, 1, (count, 3)), templates[notes.key[:count]], wanted
        )
        stage = Stage(
            templates,
            noise_bands(NUM_BANDS),
            np.zeros((1024, NUM_BANDS), np.float32),
            np.float32(ROOMS_S[0]),
        )
        pieces = []
        for chunk in chunks(int(score.duration_s / STEP_S) + 2, len(stage.noise), 4):
            start_s = chunk.start * STEP_S
            shifted = notes._replace(
                onset_s=notes.onset_s - start_s, offset_s=notes.offset_s - start_s
            )
            pieces.append(np.asarray(sound.render(shifted, stage))[chunk.own] - sound.FLOOR)
        return resynthesise(rng, to_magnitudes(np.maximum(np.concatenate(pieces), 0)), STEP)


def _own_notes(section: Section, notes: Notes, chances: Float[np.ndarray, " own"]) -> list[Note]:
    alive = notes.alive[section.own]
    templates = np.asarray(section.fit.stage.templates)
    return _as_notes(
        notes.at(section.own[alive]), templates, section.chunk.start * STEP_S, chances[alive]
    )


def _as_notes(
    notes: Notes, templates: np.ndarray, start_s: float, chances: np.ndarray
) -> list[Note]:
    velocity = velocities(notes.amplitude, templates[notes.key]).round().clip(1, 127)
    onsets_s, offsets_s = (
        np.maximum(start_s + each.astype(float), 0).round(4)
        for each in (notes.onset_s, notes.offset_s)
    )
    columns = onsets_s, offsets_s, LOWEST_KEY + notes.key, velocity, chances
    return [
        Note(onset_s, offset_s, pitch, velocity, confidence=chance)
        for onset_s, offset_s, pitch, velocity, chance in zip(
            *(each.tolist() for each in columns), strict=True
        )
    ]


def _ended(notes: Sequence[Note], duration_s: float) -> list[Note]:
    """Each note stops, at the latest, where its key next sounds or the recording ends."""
    next_s, ended = np.full(LOWEST_KEY + NUM_KEYS, duration_s), []
    for note in sorted(notes, reverse=True):
        if note.onset_s < next_s[note.pitch] and note.duration_s > 0:
            ended.append(
                note
                if note.offset_s <= next_s[note.pitch]
                else replace(note, offset_s=next_s[note.pitch])
            )
            next_s[note.pitch] = note.onset_s
    return ended[::-1]


def _bent(recording: Recording, notes: Sequence[Note]) -> list[Note]:
    onsets_s, offsets_s = (
        np.array([(note.onset_s, note.offset_s) for note in notes]).reshape(-1, 2).T
    )
    bent = []
    for note in notes:
        overlapping = np.flatnonzero(
            (onsets_s < note.offset_s) & (offsets_s > note.onset_s)
        ).tolist()
        bent.append(
            replace(note, bends=follow_pitch(recording, note, [notes[i] for i in overlapping]))
        )
    return bent


EVENTS = Events()
