"""Every field of the model changes what a command does."""

import copy
import warnings
from functools import cache, reduce

import jax
import numpy as np
import pytest
from events.test_piano import broken_chord, piano
from events.test_sounds import BASS_LINE, CHORALE, additive, chords, flute, in_a_hall, line, plucked
from fields import field_paths, with_field
from parts.band import song
from sounds import RATE, TUNE, play

import jaxtrans
from jaxtrans import JaxtransError, Note, events
from jaxtrans.core.music.instruments import TIMBRES
from jaxtrans.models.events.decode import preparing
from jaxtrans.training.simulation import scores, voice

MODEL, PROPOSE = events.Model(), preparing.propose
STEADY = [Note(0.3 + 0.4 * k, 0.6 + 0.4 * k, 60 + k) for k in range(16)]


def sung(seed, notes):
    events = [scores.Cue(note.onset_s, note.offset_s, note.pitch, 0.7) for note in notes]
    return voice.sing(np.random.default_rng(seed), events, None).sound


@cache
def sound(kind):
    if kind in ("song", "drums enter"):
        return song(drums_from_s=4.0 * (kind != "song"))
    if kind == "piano":
        bars = [
            broken_chord(0.4 + 2.4 * k, root, k != 1) for k, root in enumerate([48, 45, 41, 43])
        ]
        return piano([note for bar in bars for note in bar])
    if kind == "pedal":
        return piano(broken_chord(0.4, 48, False) + broken_chord(2.8, 45, False))
    if kind == "winds":
        tune = in_a_hall(flute(line([72, 76, 79, 84, 83, 83, 81, 77], 0.5)))
        low = play(line([48, 55, 52], 1.4, 0.2), len(tune) / RATE, decay=0, vibrato_cents=70)
        return tune + low
    if kind == "strings":
        notes = line([57, 62, 64, 59], 1.2, gap_s=0.15)
        return plucked(notes, contour=lambda t: 2 * np.clip((t - 0.2) / 0.1, 0, 1))
    if kind == "choir":
        return play(chords([*CHORALE[:2], (60, 64, 67, 96)], 1.0), decay=0)
    if kind == "beep":
        return play([*line([60, 62, 64, 65, 67, 65], 0.5, 0.1), Note(3.6, 4.0, 96)], decay=0)
    if kind == "singer":
        return sung(3, line([60, 62, 64, 64, 65, 67, 66, 64, 62, 60, 59, 60], 0.45))
    if kind == "speech":
        return voice.speak(np.random.default_rng(4), None).sound
    if kind == "flams":
        return play([Note(s, s + 0.4, 67) for k in range(8) for s in (k + 0.3, k + 0.36 + k / 400)])
    if kind == "hum":
        return play([Note(0, 3, 57, 12), Note(1, 2, 72, 120)], decay=0)
    return additive(BASS_LINE, {1: 1}) if kind == "bass" else play(STEADY)


def run(model, kind):
    if kind == "live":
        stream = jaxtrans.Stream(RATE, model=model)
        return stream.feed(play(TUNE[:2] + TUNE[:1], decay=3)[: 2 * RATE]) + stream.feed(play(TUNE))
    if kind == "no network":
        data = events.Data(MODEL.prepare(sound("piano"), RATE).counts)
        return model.notes(events.decode(model, data), data)
    if kind in ("song", "drums enter"):
        return jaxtrans.transcribe(sound(kind), RATE, model=model, instruments="auto")
    if kind == "gap":
        hidden = np.abs(np.arange(len(sound("winds"))) / RATE - 1.1) < 0.05
        return jaxtrans.transcribe(np.ma.masked_array(sound("winds"), hidden), RATE, model=model)
    given = [note.shifted(0.04) for note in STEADY[::2]] if kind == "given" else None
    return jaxtrans.transcribe(sound(kind), RATE, model=model, given=given, bends=True)


@cache
def usual(kind, others):
    return run(with_others(others), kind)


def with_others(others):
    far = dict.fromkeys(others, 1e3) | {"pedal.up_nats": -1e3}
    return reduce(lambda model, path: with_field(model, path, far[path]), others, MODEL)


def notes_of(result):
    """Without the posterior's arrays, which are not what the command is for."""
    if isinstance(result, list):
        return result
    return result.notes, result.pedal, [(note.cents, note.release_s) for note in result]


KINDS = [
    "piano",
    "winds",
    "singer",
    "strings",
    "choir",
    "speech",
    "bass",
    "hum",
    "flams",
]
FIRST_KINDS = {
    **dict.fromkeys(("kit", "drums", "song"), ("song", "drums enter")),
    "given": ["given"],
    "residual": ["no network"],
    "live": ["live"],
    "speech": ["speech", "singer"],
    "bends": ["winds", "strings"],
    "pedal": ["pedal", "piano"],
    "repeat_cost": ["flams", "singer", "choir"],
    "offsets.longest_bridge_s": ["gap"],
    "timing.choir_lead_s": ["choir"],
    "timing.together_s": ["choir"],
    "confidence.highest_sung": ["choir"],
    "confidence.stray_nats": ["beep"],
    "confidence.solo_share": ["beep"],
}
# Either of two thresholds will do in these, so the other is put out of reach.
OTHERS = {
    "pedal.used_nats": ("pedal.up_nats",),
    "pedal.up_nats": ("pedal.used_nats",),
    "pedal.sure_nats": ("pedal.sure_above_floor",),
    "pedal.sure_above_floor": ("pedal.sure_nats",),
}


def changes(path):
    if path == "network":
        return [lambda old: jax.tree.map(lambda weights: 0.99 * weights, old)]
    if path == "kit.templates":
        return [lambda old: old[::-1]]
    if path in ("fit.em_steps", "residual.updates"):
        return [1]
    factors = [lambda old, k=k: old * k for k in (0.01, 30, 1.8, 0, -30)]
    return [*factors, 1.0]


def scripted(proposal, audio):
    """Voices and a pedal that do not depend on how well the network hears a synthetic one."""
    if audio is sound("pedal"):
        proposal.pedal[:] = np.interp(
            0.04 * np.arange(proposal.num_steps),
            [0.5, 0.6, 1.4, 1.5, 1.6, 2.8, 2.86, 3.2, 3.25, 3.55, 3.6, 3.9, 4.0, 4.9, 5.0],
            [-6, 4, 4, 0, 4, 4, -3, -3, -1.3, -1.3, -3, -3, 5, 5, -6],
        )
        proposal.dense[1, round(0.95 / 0.02), 55 - 21] = 40  # a damper falls on the second note
        proposal.dense[2, round(0.95 / 0.02) : 100, 55 - 21] = -60
        proposal._details[:, :2] = -24  # every note is struck, and no key stays pressed
        proposal._timbres[:-1] = np.where(np.array(TIMBRES) == "piano", 0, -100)
    if audio is sound("choir") or audio is sound("beep"):
        low = (proposal.cells % 88 < 70) | (audio is sound("choir"))
        proposal._timbres[:-1][low] = np.where(np.array(TIMBRES) == "voice", 0, -100)
        proposal._timbres[:-1][~low] = np.where(np.array(TIMBRES) == "flute", 0, -100)
    if audio is sound("drums enter"):  # timbres that waver, so that every rule for parts matters
        step, key = np.divmod(proposal.cells, 88)
        noise = np.random.default_rng(0).normal(0, 20, (88, 100, len(TIMBRES)))[key, step // 4]
        proposal._timbres[:-1] = (0.6 * proposal._timbres[:-1] + noise).clip(-127, 127)
    return proposal


@pytest.fixture(autouse=True)
def proposals_are_reused(monkeypatch, kept={}):  # noqa: B006
    """The network takes most of the time, and only one field changes what it says."""

    def propose(network, recording):
        key = id(network), recording.read(0, recording.num_samples).tobytes()
        if key not in kept:
            kept[key] = network, scripted(PROPOSE(network, recording), recording.source[0])
        return copy.deepcopy(kept[key][1])

    monkeypatch.setattr(preparing, "propose", propose)


@pytest.mark.slow
@pytest.mark.parametrize("path", field_paths(MODEL))
def test_a_field_changes_the_notes(path):
    warnings.simplefilter("ignore", jaxtrans.JaxtransWarning)
    others = OTHERS.get(path, ())
    for kind in FIRST_KINDS.get(path) or FIRST_KINDS.get(path.partition(".")[0], KINDS):
        for change in changes(path):
            try:
                model = with_field(with_others(others), path, change)
            except JaxtransError:
                continue
            if notes_of(run(model, kind)) != notes_of(usual(kind, others)):
                return
    pytest.fail(f"{path} changes nothing")
