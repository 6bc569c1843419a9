"""``decode`` is what the command runs, with the network or without, and with or without gaps."""

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density
from sounds import RATE, TUNE, assert_same_notes, play

import jaxtrans
from jaxtrans import JaxtransError, Note, events, infer

MODEL, SOUND, KEY = events.Model(), play(TUNE), jax.random.key(0)


def decoded(data, model=MODEL):
    return model.notes(events.decode(model, data), data)


@pytest.fixture(scope="module")
def data():
    return MODEL.prepare(SOUND, RATE)


@pytest.mark.parametrize("seconds", [1.013, 3.1, 3.8])
def test_decode_gives_the_commands_notes(seconds):
    clip = SOUND[: round(seconds * RATE)]
    ours, commands = decoded(MODEL.prepare(clip, RATE)), jaxtrans.transcribe(clip, RATE)
    assert len(ours) and ours.notes == commands.notes
    assert (ours.duration_s, ours.pedal) == (commands.duration_s, commands.pedal)
    assert [note.cents for note in ours] == [note.cents for note in commands]


def test_its_latents_are_a_likely_point_of_the_program():
    unheard = Note(1.0, 1.5, 88)
    data = MODEL.prepare(SOUND, RATE, given=[unheard], ruled_out=TUNE[:1])
    latents = events.decode(MODEL, data)
    assert_same_notes(MODEL.notes(latents, data), [*TUNE[1:], unheard])
    density = jax.jit(lambda at: log_density(MODEL.program, (data,), {}, at)[0])
    fewer = np.where(data.given, latents["alive"], 0)
    assert density(latents) > density(latents | {"alive": fewer}) > -np.inf


def test_the_likelihood_alone_finds_the_notes(data):
    plain = events.Data(data.counts, tuning_cents=data.tuning_cents)
    assert_same_notes(decoded(plain), TUNE)


def test_the_likelihood_alone_reads_a_spectrogram_of_the_users_own():
    templates = np.tile(np.eye(88)[:, None] + 1e-4, (2, 1, 3, 1))
    model = events.Model(templates=templates, bands=np.full((1, 88), 1 / 88))
    time_s, mean = 0.04 * (np.arange(100) + 0.5), np.ones((100, 88))
    for note in TUNE:
        age_s = time_s - note.onset_s
        level = 900 * np.exp(-age_s.clip(0)) * (age_s / 0.08 + 0.5).clip(0, 1)
        mean[:, note.pitch - 21] += level * (time_s < note.offset_s)
    counts = np.random.default_rng(0).poisson(mean)
    assert_same_notes(decoded(events.Data(counts), model), TUNE, offset_s=0.1)


def test_silence_has_no_notes_either_way():
    silent = MODEL.prepare(np.zeros(RATE), RATE)
    assert not decoded(silent).notes and not decoded(events.Data(silent.counts)).notes


def test_a_note_sounds_through_a_gap_whatever_the_gap_holds():
    notes = [Note(0.3, 2.3, 57), Note(0.3, 2.3, 73, 50)]
    sound, observed = play(notes, decay=0.3), np.abs(np.arange(43_200) / RATE - 1.3) > 0.15
    quiet, loud = (np.where(observed, sound, fill) for fill in (0, np.nan))
    data = MODEL.prepare(loud, RATE, observed=observed)
    assert decoded(data) == decoded(MODEL.prepare(np.ma.masked_array(quiet, ~observed), RATE))
    assert_same_notes(decoded(data), notes, offset_s=0.1)
    audio, rate = MODEL.predict_audio(events.decode(MODEL, data), data, KEY)
    spectrum = np.abs(np.fft.rfft(audio[round(1.2 * rate) : round(1.4 * rate)], rate))
    assert spectrum.argmax() == pytest.approx(220, abs=4)
    assert audio[19_200:22_400].std() > 0.5 * audio[12_800:16_000].std()


def test_a_padded_clip_gives_its_own_notes(data):
    short = MODEL.prepare(SOUND[:21_111], RATE)
    assert decoded(short.padded([data, short])) == decoded(short)
    with pytest.raises(JaxtransError, match="not a batch"):
        events.decode(MODEL, infer.stack([data, short]))


@pytest.mark.parametrize(
    ("changes", "pitches"),
    [
        ({"note_bonus": -9.0}, set()),
        ({"note_prior": events.NotePrior(centre_pitch=53, pitch_spread=1.0)}, {53}),
        ({"note_prior": events.NotePrior(notes_per_s=1e-4)}, set()),
    ],
)
def test_the_programs_fields_move_the_notes_as_they_say(data, changes, pitches):
    assert {note.pitch for note in decoded(data, MODEL.replace(**changes))} == pitches
