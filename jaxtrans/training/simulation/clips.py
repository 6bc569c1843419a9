"""Whole simulated recordings: choose an ensemble, play it and record it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from jaxtrans.training.bank import Instrument, load_bank, pick
from jaxtrans.training.simulation import electric, pianist, repertoire, scores
from jaxtrans.training.simulation.band import play_band
from jaxtrans.training.simulation.charts import draw_chart
from jaxtrans.training.simulation.desk import mix_down
from jaxtrans.training.simulation.drummer import invent_beat, play_kit
from jaxtrans.training.simulation.phonemes import Speech
from jaxtrans.training.simulation.repertoire import Repertoire
from jaxtrans.training.simulation.replay import replay
from jaxtrans.training.simulation.sampler import play_held, play_steady, play_struck
from jaxtrans.training.simulation.scores import CLIP_S, Cue, Plan
from jaxtrans.training.simulation.studio import Studio, colour, hum, read_all
from jaxtrans.training.simulation.takes import Sound, Stroke, Take, any_of
from jaxtrans.training.simulation.voice import sing, speak

# Each ensemble's share of the clips, and how often it plays in a hall.
ENSEMBLES = {
    "piano": (0.17, 0.5), "real_piano": (0.1, 0.2), "guitar": (0.06, 0.1), "struck": (0.006, 0.2),
    "lines": (0.07, 0.15), "soloist": (0.04, 0.65), "flute": (0.04, 0.75), "chamber": (0.055, 0.35),
    "voice": (0.07, 0.06), "song": (0.018, 0.4), "choir": (0.015, 0.4), "organ": (0.011, 0.4),
    "synth": (0.027, 0.1), "bass": (0.018, 0.0), "distortion": (0.018, 0.0), "band": (0.29, 0.0),
    "scatter": (0.005, 0.2), "speech": (0.018, 0.05), "unpitched": (0.014, 0.1),
}  # fmt: skip
_DIRECT_SHARE = 0.45  # of synthesisers and basses, which go down a wire with no microphone
_REAL_SCORES = 0.55  # the share of parts that come from the repertoire, where it has some
_REAL_SINGERS = 0.2  # the share of singers who are recordings, and sing their own tune
_REGISTERS = (70, 64, 58, 49)  # of soprano, alto, tenor and bass


class Clip(NamedTuple):
    ensemble: str
    sound: Sound
    takes: list[Take]

    @property
    def strokes(self) -> list[Stroke]:
        return [stroke for take in self.takes for stroke in take.strokes]


@dataclass(frozen=True)
class Simulator:
    bank: Sequence[Instrument]
    music: Repertoire = field(default_factory=Repertoire)
    studio: Studio = field(default_factory=Studio)
    speech: Speech | None = None
    real: Sequence[Take] = ()  # whole recordings, whose labels are a model's and have gaps

    @classmethod
    def load(cls, bank: Path, material: Path) -> "Simulator":
        spoken = read_all(material / "recordings" / "speech")
        speech = Speech.analyse(spoken) if spoken else None
        studio = Studio.load(material / "recordings")
        return cls(load_bank(bank), Repertoire.load(bank), studio, speech)

    def clip(self, rng: Generator, ensemble: str | None = None) -> Clip:
        shares = np.array([share for share, _ in ENSEMBLES.values()])
        ensemble = ensemble or str(rng.choice(list(ENSEMBLES), p=shares / shares.sum()))
        if ensemble == "band":
            takes = play_band(rng, self.bank, draw_chart(rng, self.music), self._singer)
            return Clip(ensemble, mix_down(rng, self.studio, takes), takes)
        plan = scores.draw_plan(rng)
        takes = self._play(rng, ensemble, plan)
        if ensemble != "speech" and rng.random() < 0.02:
            takes.append(self._drums(rng, plan))
        if ensemble in ("synth", "bass") and len(takes) == 1 and rng.random() < _DIRECT_SHARE:
            sound = takes[0].sound / (takes[0].sound.std() + 1e-6)
            hiss = self.studio.noise(rng) * np.float32(10 ** rng.uniform(-4, -2.3))
            return Clip(ensemble, (sound + hiss) / 20, takes)
        levels = rng.lognormal(0, 0.35, len(takes))
        if ensemble in ("chamber", "song"):  # the piano may be far over the melody, or under it
            levels[0] = 10 ** (rng.uniform(-9, 20) / 20)
        parts = [colour(rng, take.sound) for take in takes]
        mix = sum(p * np.float32(k / (p.std() + 1e-6)) for p, k in zip(parts, levels, strict=True))
        hall, bass = rng.random() < ENSEMBLES[ensemble][1], ensemble == "bass"
        return Clip(ensemble, self.studio.record(rng, np.asarray(mix), hall=hall, bass=bass), takes)

    def _play(self, rng: Generator, ensemble: str, plan: Plan) -> list[Take]:
        match ensemble:
            case "piano" | "struck":
                return [self._keys(rng, plan, ensemble)]
            case "real_piano":
                return [self._real(rng, "piano") or self._keys(rng, plan, "piano")]
            case "guitar":
                return [self._guitar(rng, plan)]
            case "lines":
                count = rng.choice([1, 2, 3, 4], p=[0.2, 0.25, 0.15, 0.4])
                return [self._line(rng, each) for each in self._lines(rng, plan, count)]
            case "soloist" | "flute":
                return self._soloist(rng, plan, flute=ensemble == "flute")
            case "chamber" | "song":
                melody, accompaniment = self._song(rng, plan)
                lead = self._singer if ensemble == "song" else self._line
                if rng.random() < 0.4:  # over long chords
                    chords = scores.chords(rng, plan, 43, 67, values=[2, 3])
                    melody, accompaniment = scores.line(rng, plan, 65, 82, [0.5, 1]), chords
                others = self._lines(rng, plan, int(ensemble == "chamber" and rng.random() < 0.4))
                lines = [lead(rng, each) for each in (melody, *others)]
                return [self._keys(rng, plan, "piano", accompaniment), *lines]
            case "voice":
                return [self._singer(rng, self._song(rng, plan)[0])]
            case "choir" if rng.random() < 0.45:
                return [sing(rng, each, None, voices=3) for each in self._lines(rng, plan, 4)]
            case "choir" | "organ":
                voices = self._lines(rng, plan, rng.choice([1, 3, 4, 4]), together=0.9)
                return [play_steady(rng, pick(rng, self.bank, ensemble), list(chain(*voices)))]
            case "synth":
                return [electric.play_synth(rng, _synth_part(rng, plan))]
            case "bass":
                return [self._bass(rng, plan)]
            case "distortion":
                events = scores.line(rng, plan, 38, 57, scores.melody_values(rng))
                events = electric.power_chords(rng, events) if rng.random() < 0.8 else events
                strings = pick(rng, self.bank, rng.choice(["guitar", "held", "struck"]))
                return [electric.overdrive(rng, play_struck(rng, strings, events))]
            case "scatter":
                instrument = pick(rng, self.bank, "piano", "struck", "held")
                events = scores.from_prior(rng)
                return [play_struck(rng, instrument, events)._replace(held=not instrument.struck)]
            case "speech":
                return [speak(rng, self.speech)]
        if rng.random() < 0.65:
            return [self._drums(rng, plan)]
        return [Take(self.studio.noise(rng) + hum(rng) * (rng.random() < 0.3), [], held=False)]

    def _keys(
        self, rng: Generator, plan: Plan, family: str, events: list[Cue] | None = None
    ) -> Take:
        pedal: pianist.Spans | None = None
        if events is None and self.music.performances and rng.random() < 0.17:
            events, pedal = repertoire.as_performed(rng, any_of(rng, self.music.performances))
        elif events is None and self.music.songs and rng.random() < _REAL_SCORES:
            piece = any_of(rng, any_of(rng, [self.music.songs] * 3 + [self.music.quartets]))
            parts = repertoire.interpret(rng, piece, faster=rng.uniform(1, 1.7))
            events = repertoire.with_touch(rng, [event for part in parts for event in part])
        events = events or scores.keyboard(rng, plan)
        if pedal is None:
            pedal = pianist.choose_pedal(rng, events) if rng.random() < 0.55 else ()
        take = play_struck(rng, pick(rng, self.bank, family), pianist.sustained(events, pedal))
        action = next((each for each in self.bank if each.family == "action"), None)
        return pianist.with_mechanism(rng, take, pedal, action) if family == "piano" else take

    def _guitar(self, rng: Generator, plan: Plan) -> Take:
        if rng.random() < 0.2:  # a lead line, with bends
            events = scores.line(rng, plan, 52, 78, _values(rng, [1, 2], [0.5, 1, 2]))
            strings = pick(rng, self.bank, *(["guitar"] if rng.random() < 0.7 else ["struck"]))
            as_guitar = Instrument(strings.name, "guitar", strings.timbre, strings.samples)
            return play_struck(rng, as_guitar, events, bends=0.6)
        events = scores.guitar(rng, plan)
        if self.music.guitars and rng.random() < _REAL_SCORES:
            notes = any_of(rng, self.music.guitars).parts[0]
            start_s = rng.uniform(0, max(0.0, notes[:, 0].max() - CLIP_S))
            stretch, shift = rng.uniform(0.85, 1.2), int(rng.integers(-2, 5))
            events = repertoire.plucked(rng, repertoire.excerpt(notes, start_s, stretch, shift))
        return play_struck(rng, pick(rng, self.bank, "guitar"), events)

    def _bass(self, rng: Generator, plan: Plan) -> Take:
        low = int(rng.integers(23, 36))
        events = scores.line(rng, plan, low, low + 16, _values(rng, [1, 2], [1, 0.5, 2]))
        if rng.random() < 0.5:
            return electric.play_synth_bass(rng, events)
        return play_struck(rng, pick(rng, self.bank, "bass"), events)

    def _drums(self, rng: Generator, plan: Plan) -> Take:
        played = draw_chart(rng, self.music).drums if rng.random() < 0.7 else []
        return play_kit(rng, self.bank, played or invent_beat(rng, plan))

    def _song(self, rng: Generator, plan: Plan) -> tuple[list[Cue], list[Cue] | None]:
        """A melody, and its accompaniment if it has one."""
        low = int(rng.integers(39, 67))
        if self.music.songs and rng.random() < _REAL_SCORES:
            parts = repertoire.interpret(rng, any_of(rng, self.music.songs), faster=1.15)
            melody = repertoire.as_line(rng, parts[0], low + 8)
            return melody, repertoire.with_touch(rng, parts[-1]) if len(parts) > 1 else None
        values = _values(rng, [0.5, 1, 0.5], [0.5, 1, 2], [0.5, 1 / 3, 0.25, 1])
        return scores.line(rng, plan, low, low + 12, values), None

    def _real(self, rng: Generator, timbre: str) -> Take | None:
        takes = [take for take in self.real if take.timbre == timbre]
        if not takes:
            return None
        lengths = np.array([len(take.sound) for take in takes])
        return replay(rng, takes[rng.choice(len(takes), p=lengths / lengths.sum())])

    def _singer(self, rng: Generator, events: list[Cue]) -> Take:
        if rng.random() < _REAL_SINGERS and (real := self._real(rng, "voice")):
            return real
        if rng.random() < 0.12:
            return play_held(rng, pick(rng, self.bank, "choir"), events)
        return sing(rng, events, self.speech if rng.random() < 0.55 else None)

    def _soloist(self, rng: Generator, plan: Plan, *, flute: bool) -> list[Take]:
        """Quick passages and trills on one instrument, with double stops if it is bowed."""
        family = rng.choice(["wind", "bowed", "held"], p=[0.45, 0.4, 0.15])
        centre = int(rng.normal(73, 7))
        bank = self.bank
        if flute:
            family, centre = "wind", int(rng.normal(77, 4))
            bank = [each for each in bank if each.timbre == "flute"] or bank
        instrument = pick(rng, bank, family, pitch=centre)
        if rng.random() < 0.25:
            events = scores.trills(rng, scores.line(rng, plan, centre - 7, centre + 7, [2, 3]))
        elif self.music.quartets and rng.random() < _REAL_SCORES:
            parts = repertoire.interpret(rng, any_of(rng, self.music.quartets))
            events = repertoire.as_line(rng, parts[0], centre)
        else:
            values = _values(rng, [0.25, 0.5], [0.25, 1 / 3], [0.5, 1, 2], [1, 2, 4])
            events = scores.line(rng, plan, centre - 11, centre + 11, values)
        lines = [scores.trills(rng, events) if rng.random() < 0.25 else events]
        if family == "bowed" and rng.random() < 0.35:
            under = rng.choice([3, 4, 5, 7, 8, 9, 12, 15, 16], len(events))
            stops = [e._replace(pitch=e.pitch - k) for e, k in zip(events, under, strict=True)]
            lines.append([event for event in stops if rng.random() < 0.5])
        return [play_held(rng, instrument, line) for line in lines]

    def _lines(
        self, rng: Generator, plan: Plan, count: int, together: float = 0.6
    ) -> list[list[Cue]]:
        """Single lines in their own registers, which often move ``together``."""
        if count and self.music.quartets and rng.random() < _REAL_SCORES / 2:
            parts = repertoire.interpret(rng, any_of(rng, self.music.quartets), faster=0.6)
            lines = [repertoire.as_line(rng, parts[i]) for i in rng.permutation(len(parts))[:count]]
        else:
            chorale = [1, 2, 2] if rng.random() < 0.2 else [1, 1, 1, 1, 0.5, 0.5, 2]
            values = chorale if rng.random() < together else None
            centres = np.array(_REGISTERS) + rng.normal(0, 3) + rng.normal(0, 2, 4)
            centres += rng.choice([0, 14, -10], 4, p=[0.86, 0.1, 0.04])
            lines = [
                scores.line(rng, plan, centre - 7, centre + 7, values or scores.melody_values(rng))
                for centre in rng.choice(centres, count, replace=False).astype(int)
            ]
        return [_out_of_step(rng, line) for line in lines]

    def _line(self, rng: Generator, events: list[Cue]) -> Take:
        family = rng.choice(["wind", "bowed", "held"], p=[0.6, 0.32, 0.08])
        centre = round(np.mean([event.pitch for event in events] or [60]))
        return play_held(rng, pick(rng, self.bank, family, pitch=centre), events)


def _synth_part(rng: Generator, plan: Plan) -> list[Cue]:
    """Chords, or a line in any register, whose notes may be mere blips."""
    if rng.random() < 0.25:
        return scores.chords(rng, plan, 45, 74, values=[1, 2])
    low = int(rng.choice([28, 34, 40, 52, 58, 64, 76]))
    line = scores.line(
        rng, plan, low, low + 16, _values(rng, [0.25, 0.5], [0.5, 1], [2, 3], [2, 4])
    )
    longest_s = rng.uniform(0.05, 0.15) if low > 45 and rng.random() < 0.25 else np.inf
    gap = rng.choice([0, 0.1, 0.3])
    lengths_s = [min(longest_s, (1 - gap) * (e.offset_s - e.onset_s)) for e in line]
    return [e._replace(offset_s=e.onset_s + s) for e, s in zip(line, lengths_s, strict=True)]


def _values(rng: Generator, *choices: Sequence[float]) -> Sequence[float]:
    """One of several sets of note values, in beats."""
    return any_of(rng, choices)


def _out_of_step(rng: Generator, events: Sequence[Cue]) -> list[Cue]:
    """The delay goes by time, so that one note still ends as the next starts."""
    late_s = rng.normal(0, 0.017, 64)
    return [
        Cue(on + late_s[round(on * 100) % 64], off + late_s[round(off * 100) % 64], pitch, force)
        for on, off, pitch, force, _ in events
    ]
