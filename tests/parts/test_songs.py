"""Drums, bass and voice, from the audio to each kind of result."""

from dataclasses import replace

import numpy as np
import pytest
from parts.band import BASS, STROKES, SUNG, kit, players, song
from sounds import RATE, TUNE, play

import jaxtrans
from jaxtrans import Note, events
from jaxtrans.core.music.drums import pitched, struck
from jaxtrans.core.music.instruments import TIMBRES
from jaxtrans.models.parts.song import Salience, SongRules, accompanists, follow_line
from jaxtrans.tasks.evaluate import match_notes


@pytest.fixture(scope="module")
def found():
    return jaxtrans.transcribe(song(), RATE, instruments="auto")


def f_measure(truth, notes):
    return 2 * len(match_notes(truth, notes)) / (len(truth) + len(notes))


def share_covered(truth, notes):
    rolls = [jaxtrans.Transcription(each, duration_s=9).piano_roll() > 0 for each in (truth, notes)]
    return (rolls[0] & rolls[1]).sum() / (rolls[0] | rolls[1]).sum()


def test_auto_finds_the_drums_the_bass_and_the_voice(found):
    assert f_measure(STROKES, struck(found)) > 0.85
    for name, truth in (("bass", BASS), ("voice", SUNG)):
        assert share_covered(truth, [note for note in found if note.instrument == name]) > 0.7
    assert not {"lines", "timbres"} & found.posterior.keys()


def test_no_drums_are_invented_or_given_unasked():
    assert not struck(jaxtrans.transcribe(players(), RATE, instruments="auto"))
    assert not struck(jaxtrans.transcribe(play(TUNE), RATE, instruments="auto"))
    assert {note.instrument for note in jaxtrans.transcribe(song(), RATE)} == {""}


def test_named_parts_keep_their_names_and_the_users_corrections(found):
    assert list(jaxtrans.transcribe(song(), RATE, instruments="drums")) == struck(found)
    kick = next(note for note in struck(found) if note.pitch == 36)
    clap = Note(1.0, 1.1, 39, 70, "drums")
    result = jaxtrans.transcribe(
        song(), RATE, instruments="drums,electric_bass,voice,piano", given=[clap], ruled_out=[kick],
        highest_pitch=70,
    )  # fmt: skip
    assert {note.instrument for note in result} == {"drums", "electric_bass", "voice", "piano"}
    assert set(struck(result)) == {*struck(found), clap} - {kick}
    assert max(note.pitch for note in pitched(result)) <= 70
    assert f_measure(BASS[:1], [note for note in pitched(result) if note.onset_s < 1]) > 0


def test_the_library_gives_the_commands_strokes(found):
    model = events.Model()
    data = model.prepare(song(), RATE, drums=True)
    latents = events.decode(model, data)
    assert struck(model.notes(latents, data)) == struck(found)
    assert latents["stroke_amplitude"].shape == data.strokes.key.shape


def test_a_line_is_traced_where_no_onset_was_found_and_divided_where_one_was():
    chances = np.zeros((2, 60, 88), np.float16)
    chances[1, 5:20, 39], chances[1, 20:50, 41], chances[1, 30, 50] = 0.6, 0.9, 1.0
    notes = [Note(0.78, 1.0, 62), Note(0.8, 1.5, 48), Note(1.4, 1.6, 62)]
    timbres = np.eye(len(TIMBRES))[[TIMBRES.index(name) for name in ("voice", "piano", "voice")]]
    line, taken = follow_line(SongRules(), "voice", Salience(chances, 0.04), notes, timbres)
    spans = [(note.onset_s, note.offset_s, note.pitch) for note in line]
    assert spans == [(0.2, 0.78, 60), (0.78, 1.4, 62), (1.4, 2.0, 62)]
    assert taken.tolist() == [True, False, True]


def test_one_odd_note_makes_no_part():
    notes = [Note(k / 4, k / 4 + 0.2, 50 + 30 * (k % 2)) for k in range(30)]
    names = ["guitar", "organ"] * 15
    timbres = np.eye(len(TIMBRES))[[TIMBRES.index(name) for name in names]]
    timbres[10] = np.eye(len(TIMBRES))[TIMBRES.index("flute")]
    assert accompanists(SongRules(), notes, timbres) == names


def test_separate_gives_the_drums_their_sound():
    given = jaxtrans.Transcription([*STROKES, *(replace(n, instrument="bass") for n in BASS)])
    parts, true = jaxtrans.separate(song(), RATE, given=given).audio, 0.5 * kit(STROKES)
    assert np.sum((parts["drums"] - true) ** 2) < 0.3 * np.sum(true**2)
    np.testing.assert_allclose(sum(parts.values()), song(), atol=1e-5)


def test_a_stream_tells_each_events_part():
    stream = jaxtrans.Stream(RATE, instruments="drums,bass,piano")
    told = stream.feed(song()[: 4 * RATE]) + stream.finish()
    starts = [Note(e.time_s, e.time_s, e.pitch, 1, e.instrument) for e in told if e.velocity]
    assert f_measure([note for note in STROKES if note.onset_s < 4], struck(starts)) > 0.8
    assert {note.instrument for note in starts} == {"drums", "basses", "piano"}
    assert 2 * len(starts) == len(told)
    assert max(event.heard_s - event.time_s for event in told) < 0.5
