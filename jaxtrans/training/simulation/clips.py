"""Whole simulated recordings: choose an ensemble, play it and record it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from jaxtrans.formats.dispatch import load
from jaxtrans.training.bank import Instrument, load_bank
from jaxtrans.training.simulation import scores, studio
from jaxtrans.training.simulation.sampler import Sound, Take, play_drums, play_held, play_struck
from jaxtrans.training.simulation.scores import Event, Plan
from jaxtrans.training.simulation.voice import sing

ENSEMBLES = {
    "piano": 0.39, "guitar": 0.13, "struck": 0.04, "lines": 0.23, "chamber": 0.08,
    "voice": 0.09, "scatter": 0.03, "unpitched": 0.01,
}  # fmt: skip
_RECORDED_WEIGHT = 2.5  # real notes are drawn this much more often than a soundfont's


class Clip(NamedTuple):
    ensemble: str
    sound: Sound
    takes: list[Take]


@dataclass(frozen=True)
class Simulator:
    bank: Sequence[Instrument]
    performances: Sequence[Sequence[Event]]

    @classmethod
    def load(cls, bank: Path, performances: Path) -> "Simulator":
        played = [
            [Event(n.onset_s, n.offset_s, n.pitch, n.velocity / 127) for n in load(path)]
            for path in sorted(performances.glob("*.mid"))
        ]
        return cls(load_bank(bank), played)

    def clip(self, rng: Generator) -> Clip:
        ensemble = str(rng.choice(list(ENSEMBLES), p=list(ENSEMBLES.values())))
        plan = scores.draw_plan(rng)
        takes = self._play(rng, ensemble, plan)
        if ensemble == "unpitched" or rng.random() < 0.06:
            times_s = [plan.time_s(beat) for beat, _ in plan.rhythm(rng, [0.5, 0.5, 0.25])]
            takes.append(play_drums(rng, self._pick(rng, "drums"), times_s))
        parts = [studio.colour(rng, take.sound) for take in takes]
        mix = sum(part / np.float32((part.std() + 1e-6) * rng.lognormal(0, 0.35)) for part in parts)
        longest_reverb_s = 2.0 if ensemble in ("piano", "chamber") or rng.random() < 0.25 else 0.7
        sound = studio.record(rng, np.asarray(mix), longest_reverb_s=longest_reverb_s)
        return Clip(ensemble, sound, takes)

    def _play(self, rng: Generator, ensemble: str, plan: Plan) -> list[Take]:
        match ensemble:
            case "piano":
                return [self._keys(rng, plan, "piano")]
            case "struck":
                return [self._keys(rng, plan, "struck")]
            case "guitar":
                return [play_struck(rng, self._pick(rng, "guitar"), scores.guitar(rng, plan))]
            case "lines":
                return self._lines(rng, plan, rng.choice([1, 2, 3, 4], p=[0.2, 0.25, 0.15, 0.4]))
            case "chamber":
                return [
                    self._keys(rng, plan, "piano"),
                    *self._lines(rng, plan, int(rng.integers(1, 3))),
                ]
            case "voice":
                low = int(rng.integers(40, 68))
                values = [[0.5, 1, 0.5], [0.5, 1, 2], [0.5, 1 / 3, 0.25, 1]][rng.integers(3)]
                takes = [sing(rng, scores.line(rng, plan, low, low + 12, values))]
                if rng.random() < 0.2:
                    takes += self._play(rng, str(rng.choice(["piano", "guitar"])), plan)
                return takes
            case "scatter":
                instrument = self._pick(rng, "piano", "struck", "held")
                events = scores.from_prior(rng)
                return [play_struck(rng, instrument, events)._replace(held=not instrument.struck)]
        return []

    def _keys(self, rng: Generator, plan: Plan, family: str) -> Take:
        if rng.random() < 0.22:
            events = scores.excerpt(
                rng, self.performances[int(rng.integers(len(self.performances)))]
            )
        else:
            events = scores.keyboard(rng, plan)
        return play_struck(rng, self._pick(rng, family), events)

    def _lines(self, rng: Generator, plan: Plan, count: int) -> list[Take]:
        """Single lines in their own registers, which as often as not move together."""
        together = [1, 1, 1, 1, 0.5, 0.5, 2] if rng.random() < 0.6 else None
        centres = np.array([49, 58, 64, 70]) + rng.normal(0, 3) + rng.normal(0, 2, 4)
        centres += rng.choice([0, 14, -10], 4, p=[0.86, 0.1, 0.04])
        takes = []
        for centre in rng.choice(centres, count, replace=False).astype(int):
            family = rng.choice(["wind", "bowed", "held"], p=[0.57, 0.33, 0.1])
            values = together or scores.melody_values(rng)
            events = scores.line(rng, plan, centre - 7, centre + 7, values)
            late_s = rng.normal(
                0, 0.02, 64
            )  # by time, so that one note still ends as the next starts
            events = [
                Event(
                    on + late_s[round(on * 100) % 64],
                    off + late_s[round(off * 100) % 64],
                    pitch,
                    force,
                )
                for on, off, pitch, force in events
            ]
            takes.append(play_held(rng, self._pick(rng, family, pitch=centre), events))
        return takes

    def _pick(self, rng: Generator, *families: str, pitch: int | None = None) -> Instrument:
        choices = [each for each in self.bank if each.family in families]
        if pitch is not None:
            choices = [c for c in choices if c.compass[0] <= pitch <= c.compass[1]] or choices
        weights = np.array([_RECORDED_WEIGHT ** c.name.startswith("recorded") for c in choices])
        return choices[rng.choice(len(choices), p=weights / weights.sum())]
