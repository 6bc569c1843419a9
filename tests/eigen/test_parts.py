import mido
import numpy as np
import pytest
import soundfile
from sounds import RATE, play

import jaxtrans
from jaxtrans import JaxtransError, Note, Transcription
from jaxtrans.core.music.instruments import parse_parts, program_of
from jaxtrans.tasks.evaluate import match_notes


def line(pitches, instrument, start_s=0.2, **note):
    return [
        Note(start_s + n / 2, start_s + n / 2 + 0.46, pitch, instrument=instrument, **note)
        for n, pitch in enumerate(pitches)
    ]


RISING = line([60, 62, 64, 67, 69, 72, 74], "flute")
FALLING = line([75, 73, 70, 65, 63, 61, 58], "violin")


def crossing(rate=RATE):
    """A nearly pure tone and a bright one."""
    timbres = (RISING, 3.0), (FALLING, 0.9)
    return [play(notes, 4, rate=rate, slope=slope, decay=0) for notes, slope in timbres]


def share_right(found, truth):
    """The share of the true notes that are found, under their own names."""
    pairs = match_notes(truth, found.notes)
    return sum(truth[i].instrument == found.notes[j].instrument for i, j in pairs) / len(truth)


def parts_of(notes):
    return {
        name: [n.pitch for n in notes if n.instrument == name]
        for name in {n.instrument for n in notes}
    }


@pytest.mark.parametrize(("model", "least"), [("events", 1.0), ("eigen", 0.8)])
def test_voices_that_cross_keep_their_tracks_in_any_order_of_names(model, least, tmp_path):
    found = jaxtrans.transcribe(sum(crossing()), RATE, model=model, instruments="Violin, FLUTE")
    assert share_right(found, RISING + FALLING) >= least
    other = jaxtrans.transcribe(sum(crossing()), RATE, model=model, instruments=["flute", "fiddle"])
    assert other == found
    found.save(tmp_path / "duet.mid")
    tracks = mido.MidiFile(tmp_path / "duet.mid").tracks[1:]
    assert {track.name: track[1].program for track in tracks} == {"flute": 73, "violin": 40}


@pytest.mark.parametrize(("model", "least"), [("events", 1.0), ("eigen", 0.8)])
def test_a_quiet_melody_over_loud_chords_is_kept(model, least):
    melody = line([78, 80, 81, 83, 81, 80], "flute", velocity=55)
    chords = [Note(t, t + 0.95, p, 100, "piano") for t in (0.2, 1.2, 2.2) for p in (48, 55, 63)]
    audio = play(melody, 3.6, slope=3, decay=0) + play(chords, 3.6, slope=1.8)
    found = jaxtrans.transcribe(audio, RATE, model=model, instruments="piano,flute")
    assert share_right(found, melody) >= least
    assert set(parts_of(found)["piano"]) >= {48, 55, 63}


def test_blind_parts_and_families_get_labels():
    blind = parts_of(jaxtrans.transcribe(sum(crossing()), RATE, parts=2))
    assert len(blind) == 2
    assert all(program_of(name) for name in blind)
    families = parts_of(jaxtrans.transcribe(sum(crossing()), RATE, instruments="pipe,viol"))
    assert families["pipe"] == parts_of(RISING)["flute"]


def test_a_piano_model_takes_the_names_given_too():
    found = jaxtrans.transcribe(
        sum(crossing()), RATE, model="intensity", instruments="flute,violin"
    )
    assert parts_of(found).keys() == {"flute", "violin"}


@pytest.mark.parametrize("prior", ["pet", "nmf"])
def test_the_papers_baselines_find_the_notes(prior):
    found = jaxtrans.transcribe(sum(crossing()), RATE, model="eigen", parts=2, prior=prior)
    assert jaxtrans.evaluate(Transcription(RISING + FALLING), found)["frame_f"] > 0.8


def test_parts_and_residual_sum_to_the_input_at_its_rate(tmp_path):
    flute, violin = crossing(22_050)
    mix = np.stack([flute + violin, flute + 0.5 * violin], axis=1)[:-7]
    result = jaxtrans.separate(mix, 22_050, instruments="flute,violin")
    for part in result.audio:
        result.save(tmp_path / f"take.{part}.wav")
    sounds = {path.name: soundfile.read(path) for path in tmp_path.iterdir()}
    assert b"PEAK" not in (tmp_path / "take.flute.wav").read_bytes()[:100]  # it holds a date
    assert {rate for _, rate in sounds.values()} == {22_050}
    np.testing.assert_allclose(sum(sound for sound, _ in sounds.values()), mix, atol=1e-6)
    for name, true in (("flute", flute), ("violin", violin)):
        assert np.var(sounds[f"take.{name}.wav"][0][:, 0] - true[:-7]) < 0.1 * true.var()


def test_a_learned_instrument_can_be_named():
    singles = [(play([Note(0.05, 1, pitch)], slope=0.9, decay=0), pitch) for pitch in (62, 70)]
    profile = jaxtrans.learn(singles, RATE, model="eigen")
    found = jaxtrans.transcribe(sum(crossing()), RATE, profile=profile, instruments="learned,flute")
    assert set(parts_of(found)["learned"]) >= set(parts_of(FALLING)["violin"])
    with pytest.raises(JaxtransError, match="needs a profile"):
        jaxtrans.transcribe(sum(crossing()), RATE, model="eigen", instruments="learned")


def test_names_are_forgiving_and_errors_helpful():
    assert parse_parts("Alto Sax,French-horn,reeds", None) == ("alto_saxophone", "horn", "reed")
    assert [program_of(name) for name in ("Violin 2", "reed", "my kazoo")] == [40, 68, 0]
    for given, cause in [
        (("clarnet", None), "mean clarinet"),
        (("drums,percussion", None), "name them once"),
        (("oboe", 2), "not both"),
        ((None, 0), "1 to 12"),
    ]:
        with pytest.raises(JaxtransError, match=cause):
            parse_parts(*given)


def test_evaluate_pairs_parts_whatever_their_names():
    truth = [
        Note(0, 1, 60, instrument="a"),
        Note(1, 2, 62, instrument="a"),
        Note(0, 2, 50, instrument="b"),
    ]
    found = [
        Note(0, 1, 60, instrument="y"),
        Note(1, 2, 62, instrument="x"),
        Note(0, 1.5, 50, instrument="x"),
    ]
    scores = jaxtrans.evaluate(Transcription(truth), Transcription(found))
    assert scores["part_frame_f"] == pytest.approx(2 * 2.5 / 7.5)
    assert scores["part_note_f"] == pytest.approx(2 / 3)
    assert scores["overlap_ratio"] == pytest.approx((1 + 0.75) / 2)
