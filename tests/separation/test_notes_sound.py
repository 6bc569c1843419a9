"""``separate`` by given notes, ``edit``, and their kernels against their programs."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import soundfile
from fields import field_paths, with_field
from numpyro.infer.util import log_density

import jaxtrans
from jaxtrans import JaxtransError, JaxtransWarning, Note, Transcription, separation
from jaxtrans.cli.app import app
from jaxtrans.models.separation import stereo
from jaxtrans.models.separation.amplitudes import Amplitudes
from jaxtrans.models.separation.combs import Grid
from jaxtrans.models.separation.model import NoteChange
from jaxtrans.tasks.sound.changes import find_changes

RATE = 8000
HIGH = [Note(0.2 + n, 1.1 + n, pitch, 80, "flute") for n, pitch in enumerate([67, 72, 69])]
LOW = [Note(0.2 + n, 1.1 + n, pitch, 80, "cello") for n, pitch in enumerate([53, 48, 50])]
BOTH = Transcription(HIGH + LOW)


def play(notes, seconds=4):
    time_s, numbers = np.arange(seconds * RATE) / RATE, np.arange(1, 7)
    sound = np.zeros(len(time_s))
    for note in notes:
        level = np.clip(np.minimum(time_s - note.onset_s, note.offset_s - time_s) / 0.03, 0, 1)
        turns = 440 * 2 ** ((note.pitch - 69) / 12) * time_s[:, None] * numbers
        sound += (
            0.1 * (note.velocity / 80) ** 2 * level * (np.sin(2 * np.pi * turns) @ (1 / numbers))
        )
    return sound.astype(np.float32)


def ratio_db(true, other):
    return 10 * np.log10(np.sum(true**2) / np.sum((true - other) ** 2))


def test_em_climbs_the_programs_density_to_a_stationary_point():
    rng, grid, partials = (
        np.random.default_rng(0),
        Grid(np.arange(4) / 10, 40.0),
        separation.CombRules(),
    )
    rows = partials.rows([Note(0, 0.2, 57), Note(0.1, 0.3, 64)], grid)
    comb = partials.comb(rows, 220.0 + 110 * rows.note, 0.0 * rows.note, grid, 30)
    mixture = separation.TimbrePrior().mixture(rng.gamma(2, 2, (4, 30)).astype("f4"), comb)
    states = [Amplitudes(np.ones(len(rows.note)), mixture.usual, np.ones((4, 24)))]
    for _ in range(1500):
        states.append(mixture.step(states[-1]))
    density = jax.jit(jax.value_and_grad(lambda at: log_density(mixture.program, (), {}, at)[0]))
    assert (np.diff([density(state._asdict())[0] for state in states[:10]]) > 0).all()
    last = states[-1]._asdict()
    for name, slope in density(last)[1].items():
        assert np.abs(slope * last[name]).max() < 0.02, name


def test_the_stereo_filter_is_the_programs_posterior_mean():
    rng = np.random.default_rng(0)
    sounds = jnp.asarray(rng.normal(size=(3, 2, 4, 10)).view(complex))
    variances, mixture = jnp.asarray(rng.gamma(2, size=(3, 4, 5))), sounds.sum(axis=0)

    def slope(parts):
        pairs = jnp.moveaxis(jnp.concatenate([parts.real, parts.imag], axis=1), 1, -1)[:-1]
        arguments = variances, stereo.find_places(sounds, variances, jnp.asarray(0.05)), mixture
        return jax.grad(lambda x: log_density(stereo.program, arguments, {}, {"parts": x})[0])(
            pairs
        )

    @jax.jit
    def slopes():
        places = stereo.find_places(sounds, variances, jnp.asarray(0.05))
        return slope(stereo.posterior_means(variances, places, mixture)), slope(sounds)

    at_mean, elsewhere = slopes()
    assert np.abs(at_mean).max() < 1e-3 < np.abs(elsewhere).max()


def test_given_notes_are_the_parts_and_the_rest_is_the_residual():
    high, low = play(HIGH), play(LOW)
    found = jaxtrans.separate(high + low, RATE, given=BOTH).audio
    assert list(found) == ["cello", "flute", "residual"]
    np.testing.assert_allclose(sum(found.values()), high + low, atol=1e-6)
    assert min(ratio_db(high, found["flute"]), ratio_db(low, found["cello"])) > 12
    alone = jaxtrans.separate(high + low, RATE, given=Transcription(HIGH)).audio
    assert ratio_db(low, alone["residual"]) > 8


def test_drums_are_noise_whatever_their_keys():
    strokes = [Note(0.25 + n / 2, 0.35 + n / 2, 38, instrument="drums") for n in range(6)]
    ages_s = np.arange(4 * RATE)[:, None] / RATE - [stroke.onset_s for stroke in strokes]
    level = np.where(ages_s > 0, np.exp(-np.abs(ages_s) / 0.04), 0).sum(axis=1)
    drums = 0.2 * level * np.random.default_rng(0).normal(size=len(level))
    found = jaxtrans.separate(play(HIGH) + drums, RATE, given=Transcription(HIGH + strokes)).audio
    assert ratio_db(drums, found["drums"]) > 6 and ratio_db(play(HIGH), found["flute"]) > 12
    with pytest.raises(JaxtransError, match="is a drum"):
        find_changes(strokes[:1], [replace(strokes[0], pitch=39)])


def test_a_parts_place_between_the_channels_is_used():
    high, low = play(HIGH)[:, None], play(LOW)[:, None]
    wide, narrow = (
        ratio_db(true, jaxtrans.separate(true + low * pan[::-1], RATE, given=BOTH).audio["flute"])
        for pan in (np.array([1, 0.4]), np.array([0.7, 0.7]))
        for true in [high * pan]
    )
    assert wide > narrow + 3


def test_an_instruments_name_cannot_leave_the_folder_or_take_anothers_file():
    names = ["../Solo Horn", "residual", "", "solo horn"]
    notes = Transcription([Note(0, 1, 60 + n, instrument=name) for n, name in enumerate(names)])
    labels = list(jaxtrans.separate(np.zeros(RATE), RATE, given=notes).audio)
    assert len(labels) == 5 and {"notes", "solo_horn", "residual"} < set(labels)


@pytest.mark.slow
def test_a_score_is_aligned_first():
    score = [replace(n, onset_s=0.8 * n.onset_s + 1, offset_s=0.8 * n.offset_s + 1) for n in BOTH]
    found = jaxtrans.separate(play(BOTH), RATE, score=Transcription(score))
    assert ratio_db(play(HIGH), found.audio["flute"]) > 8


@pytest.mark.parametrize(
    "options", [{}, {"given": BOTH, "parts": 2}, {"given": BOTH, "score": BOTH}]
)
def test_separate_takes_one_account_of_the_parts(options):
    with pytest.raises(JaxtransError, match="one of --instruments"):
        jaxtrans.separate(play(HIGH), RATE, **options)


@pytest.mark.parametrize("change", [None, {"pitch": 70}, {"pitch": 60}, {"velocity": 113}])
def test_an_edited_recording_is_like_one_of_the_edited_notes(change):
    after = [*LOW, *HIGH[:2], *([replace(HIGH[2], **change)] if change else [])]
    sound = play(BOTH)
    found = jaxtrans.edit(sound, RATE, before=BOTH, after=Transcription(after)).audio
    np.testing.assert_array_equal(found[: 2 * RATE], sound[: 2 * RATE])
    spectra = [
        np.abs(np.fft.rfft(x[18_400:24_000] * np.hanning(5600))) for x in (play(after), found)
    ]
    assert ratio_db(*spectra) > 9


def test_a_note_that_crosses_blocks_is_moved_without_a_seam(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    note = Note(9.5, 12, 60)
    soundfile.write("take.wav", play([note], 13), RATE)
    Transcription([note]).save("a.csv")
    Transcription([replace(note, pitch=61)]).save("b.mid")
    line = "edit take.wav --before a.csv --after b.mid -o new.wav"
    assert not app(line.split(), standalone_mode=False)
    assert "moved 1 note" in capsys.readouterr().out
    found = soundfile.read("new.wav")[0][10 * RATE : 92_000]
    spectrum = np.abs(np.fft.rfft(found * np.hanning(len(found)))) ** 2
    assert spectrum[413:420].sum() > 0.99 * spectrum[350:480].sum()  # 277 Hz, in 1.5 s


def test_changes_are_matched_within_a_chord():
    chord = [Note(1, 2, pitch) for pitch in (60, 64, 67, 72)]
    after = [Note(1.01, 2, 60, 40), Note(1, 2, 63), Note(1, 2, 67)]
    assert find_changes(chord, after) == [
        NoteChange(0.25, 0),
        NoteChange(1, -1),
        None,
        NoteChange(0, 0),
    ]
    with pytest.warns(JaxtransWarning, match="keeps the length"):
        assert find_changes(chord[:1], [Note(1, 3, 60)]) == [None]


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ([], HIGH, "has no notes"),
        (HIGH, HIGH + LOW[:1], "no note of --before"),
        (HIGH, [HIGH[0].shifted(0.3)], "pitch 67 at 0.50 s"),
        (HIGH, [replace(HIGH[0], pitch=30)], "at most 24 semitones"),
        ([*HIGH, Note(9, 10, 60)], HIGH, "another recording"),
    ],
)
def test_bad_pairs_of_files_are_refused(before, after, message):
    with pytest.raises(JaxtransError, match=message):
        jaxtrans.edit(play(HIGH), RATE, before=Transcription(before), after=Transcription(after))


@pytest.mark.slow
@pytest.mark.parametrize("path", list(field_paths(separation.Model())))
def test_every_field_changes_the_parts(path):
    mix = np.stack([play(BOTH), play(HIGH)], axis=1)
    change = {"highest_hz": 2000.0, "partials.range_cents": 0.0}.get(path, lambda old: 2 * old)
    usual, other = (
        jaxtrans.separate(mix, RATE, given=BOTH, sound=model).audio["flute"]
        for model in (None, with_field(separation.Model(), path, change))
    )
    assert (usual != other).any()
