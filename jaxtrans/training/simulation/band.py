"""A band's players: each takes an instrument that suits its part, and plays its line of a chart."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator

from jaxtrans.training.bank import Instrument, pick
from jaxtrans.training.simulation import electric, pianist, repertoire
from jaxtrans.training.simulation.charts import Chart
from jaxtrans.training.simulation.drummer import play_kit
from jaxtrans.training.simulation.sampler import play_held, play_steady, play_struck
from jaxtrans.training.simulation.scores import Cue
from jaxtrans.training.simulation.takes import Take

PARTS = ("drums", "bass", "voice", "guitar", "piano", "organ", "strings", "winds")
_DRUMS_SHARE, _BASS_SHARE = 0.78, 0.88  # of the bands that have them
_SUNG_SHARE, _PLAYED_SHARE = 0.6, 0.17  # of the tunes; the others are left out


def play_band(
    rng: Generator,
    bank: Sequence[Instrument],
    chart: Chart,
    singer: Callable[[Generator, list[Cue]], Take],
) -> list[Take]:
    """Takes with their ``part``. The bass and the lead come last, and so own any unison."""
    takes = [_chordal(rng, bank, *layer)._replace(part=layer[0]) for layer in chart.chordal]
    if rng.random() < _DRUMS_SHARE:
        takes.append(play_kit(rng, bank, chart.drums))
    if rng.random() < _BASS_SHARE:
        takes.append(play_bass(rng, bank, chart.bass))
    lead = rng.random()
    if chart.tune and lead < _SUNG_SHARE:
        takes.append(singer(rng, chart.tune)._replace(part="voice"))
    elif chart.tune and lead < _SUNG_SHARE + _PLAYED_SHARE:
        takes.append(_lead(rng, bank, chart.tune))
    return [take for take in takes if take.notes or take.strokes]


def play_bass(rng: Generator, bank: Sequence[Instrument], events: list[Cue]) -> Take:
    if rng.random() < 0.12:
        return electric.play_synth_bass(rng, events)._replace(part="bass")
    take = play_struck(rng, pick(rng, bank, "bass"), events)
    if rng.random() < 0.15:
        take = electric.overdrive(rng, take, most=2.0)._replace(timbre=take.timbre)
    return take._replace(part="bass")


def _chordal(rng: Generator, bank: Sequence[Instrument], part: str, events: list[Cue]) -> Take:
    match part:
        case "guitar":
            return _guitar(rng, bank, events)
        case "piano" if rng.random() < 0.3:
            return play_struck(rng, _with_timbre(rng, bank, "electric_piano"), events)
        case "piano":
            pedal = pianist.choose_pedal(rng, events) if rng.random() < 0.25 else ()
            take = play_struck(rng, pick(rng, bank, "piano"), pianist.sustained(events, pedal))
            return take._replace(pedal=pedal)
        case "organ" if rng.random() < 0.15:
            return electric.play_synth(rng, events)
        case "organ":
            return play_steady(rng, pick(rng, bank, "organ"), events)
        case "strings":
            return play_steady(rng, _with_timbre(rng, bank, "violin", ""), events)
    return play_steady(rng, _with_timbre(rng, bank, "trumpet", "saxophone"), events)


def _lead(rng: Generator, bank: Sequence[Instrument], events: list[Cue]) -> Take:
    line, kind = repertoire.as_line(rng, events, rng.uniform(60, 76)), rng.random()
    if kind < 0.45:
        return _guitar(rng, bank, line, bends=0.3)._replace(part="guitar")
    family, part = ("wind", "winds") if kind < 0.85 else ("bowed", "strings")
    centre = round(np.mean([event.pitch for event in line] or [60]))
    return play_held(rng, pick(rng, bank, family, pitch=centre), line)._replace(part=part)


def _guitar(
    rng: Generator, bank: Sequence[Instrument], events: list[Cue], bends: float = 0.0
) -> Take:
    take = play_struck(rng, pick(rng, bank, "guitar"), events, bends=bends)
    return electric.overdrive(rng, take, most=6.0) if rng.random() < 0.2 else take


def _with_timbre(rng: Generator, bank: Sequence[Instrument], *timbres: str) -> Instrument:
    """One that can play chords in the middle of the range. The empty timbre is a pad's."""
    suited = [
        each
        for each in bank
        if each.timbre in timbres
        and (each.timbre or each.family == "section")
        and each.compass[0] <= 56
        and each.compass[1] >= 72
    ]
    return pick(rng, suited or bank, "section", "struck", "bowed", "wind")
