import jax
import numpy as np
from eigen.cases import tiny
from eigen.test_decoding import NAMED
from numpyro import handlers
from numpyro.infer.util import log_density
from sounds import RATE, play

import jaxtrans
from jaxtrans import Note, eigen, infer

KEY = jax.random.key(0)
AUDIO = play([Note(0.2, 1.8, 69)], 2, decay=0)
OBSERVED = np.abs(np.arange(len(AUDIO)) / RATE - 1) > 0.1


def test_em_climbs_the_programs_density_over_observed_cells_and_predicts_the_rest(float64):
    model, _ = tiny(prior="nmf", parts="piccolo")
    model = model.replace(basis=np.broadcast_to(model.basis[:, :1, :1], (6, 88, 1, 5)))
    truth = np.outer([1e3, 2e3, 3e3, 4e3], [5.0, 1, 2, 3, 4])
    hide = np.eye(4, 5, dtype=bool)
    data = eigen.Data(np.ma.array(np.where(hide, np.nan, truth), mask=hide))
    other = data.replace(counts=truth[:, ::-1])
    early, late = (infer.fit(eigen.em(model, each), KEY, 60) for each in (other, data))
    density = jax.jit(lambda d, sites: log_density(model.program, (d,), {}, sites)[0])
    assert np.all(np.diff(late.objective) > -1e-6)
    gaps = [density(d, f.latents) - f.objective[-1] for d, f in ((other, early), (data, late))]
    assert abs(gaps[0] - gaps[1]) < 1e-3
    mean = np.asarray(late.state.mean)
    scale = data.counts.sum(axis=1) / (mean * ~hide).sum(axis=1)
    np.testing.assert_allclose(mean * scale[:, None], truth, rtol=0.1)


def test_padding_adds_nothing_to_the_programs_density(float64):
    model, data = tiny()
    short = eigen.Data(data.counts[:2])

    @jax.jit
    def density(data):
        latents = infer.fit(eigen.em(model, data), KEY, 2).latents
        return log_density(handlers.mask(model.program, True), (data,), {}, latents)[0]

    np.testing.assert_allclose(density(short.padded([data])), density(short), rtol=1e-6)


def test_a_note_is_held_and_heard_across_a_gap_whatever_is_in_it():
    data, other = (
        NAMED.prepare(np.where(OBSERVED, AUDIO, fill), RATE, observed=OBSERVED)
        for fill in (9, np.nan)
    )
    np.testing.assert_array_equal(data.counts, other.counts)
    latents = eigen.decode(NAMED, data)
    notes = NAMED.notes(latents, data).notes
    assert any(n.pitch == 69 and n.onset_s < 0.3 and n.offset_s > 1.7 for n in notes)
    assert notes == jaxtrans.transcribe(np.ma.array(AUDIO, mask=~OBSERVED), RATE, model=NAMED).notes
    sound = NAMED.predict_audio(latents, data, KEY)
    assert len(sound.audio) == len(AUDIO)
    gap = sound.audio[~OBSERVED]
    loudest_hz = np.abs(np.fft.rfft(gap)).argmax() * RATE / len(gap)
    assert np.abs(loudest_hz - 440 * np.arange(1, 4)).min() < 10
    assert gap.std() > 0.5 * sound.audio[RATE // 2 : RATE * 3 // 4].std()


def test_a_padded_clip_has_its_own_notes():
    data, longer = (NAMED.prepare(audio, RATE) for audio in (AUDIO[:RATE], AUDIO))
    padded = data.padded([data, longer])
    own, found = (NAMED.notes(eigen.decode(NAMED, each), each) for each in (data, padded))
    assert found.duration_s == 1 and len(own) > 0
    assert [(n.onset_s, n.offset_s, n.pitch) for n in found] == [
        (n.onset_s, n.offset_s, n.pitch) for n in own
    ]


def test_em_leaves_a_start_at_zero():
    model, data = tiny()
    only_one_key = {"pitch": np.tile(np.arange(88.0) == 40, (4, 1)) * 1.0}
    fit = infer.fit(eigen.em(model, data), KEY, 300, init_latents=only_one_key)
    assert fit.latents["pitch"][:, 40].min() < 0.9
