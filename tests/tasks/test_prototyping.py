import arviz
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import soundfile
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoDelta
from sounds import RATE, TUNE, assert_same_notes, play, tone

import jaxtrans
from jaxtrans import JaxtransError, KeyPrior, Note, Transcription
from jaxtrans.models import family
from jaxtrans.priors.roll import markov


@pytest.mark.parametrize("model", family.MODELS)
def test_every_program_works_with_stock_numpyro(model):
    notes = Transcription([Note(0.01, 0.1, 57), Note(0.02, 0.1, 76)])
    program = jaxtrans.program(play(notes, 0.1), RATE, model=model, notes=notes)
    drawn = jax.jit(lambda key: Predictive(program, num_samples=1)(key, observe=False))(
        jax.random.key(0)
    )
    assert all(np.isfinite(value).all() for value in drawn.values())
    guide = AutoDelta(program, init_loc_fn=init_to_value(values=dict(program.guess)))
    svi = SVI(program, guide, optax.adam(0.01), Trace_ELBO())

    @jax.jit
    def losses(key):
        return jax.lax.scan(lambda state, _: svi.update(state), svi.init(key), length=10)[1]

    first, *_, last = losses(jax.random.key(0))
    assert last < first


@pytest.mark.slow
def test_nuts_explores_a_program():
    notes = Transcription([Note(0, 0.03, 69)])
    program = jaxtrans.program(tone(69, 0.03), RATE, model="intensity", notes=notes)
    kernel = NUTS(program, init_strategy=init_to_value(values=program.guess), max_tree_depth=5)
    mcmc = MCMC(kernel, num_warmup=60, num_samples=20, progress_bar=False)
    mcmc.run(jax.random.key(0))
    assert not mcmc.get_extra_fields()["diverging"].any()
    assert all(draws.std(axis=0).max() > 0 for draws in mcmc.get_samples().values())


@pytest.mark.filterwarnings("ignore:.*chains disagree")
@pytest.mark.slow
def test_arviz_reads_the_draws():
    for result in (
        jaxtrans.transcribe(play(TUNE), RATE, samples=16),
        jaxtrans.chord(tone(60, 0.5), RATE, draws=32),
    ):
        dataset = arviz.convert_to_dataset(result.draws)
        assert dataset.sizes["chain"] == 4
        assert float(dataset["count"].mean()) == pytest.approx(len(result), abs=0.6)


def test_a_key_makes_other_notes_rarer():
    plain = markov(jnp.array([0.01, 0.1]), 88, 2)
    keyed = KeyPrior("F# minor", cost=3)(plain)
    starts = np.exp(keyed.log_transition[:, 0, 1] - plain.log_transition[:, 0, 1])
    assert np.flatnonzero(starts[39:51] < 0.06).tolist() == [0, 3, 7, 10]  # C, D#, G and A#
    np.testing.assert_allclose(np.exp(keyed.log_transition).sum(axis=2), 1, rtol=1e-5)
    with pytest.raises(JaxtransError, match="not a key"):
        KeyPrior("H major")


def test_a_users_prior_and_likelihood_steer_our_search():
    def found(**options):
        return jaxtrans.transcribe(play(TUNE, slope=2.2), RATE, model="intensity", **options)

    assert_same_notes(found(prior="C major"), TUNE)
    assert 60 not in {note.pitch for note in found(prior=KeyPrior("D major", cost=1e4))}
    with pytest.raises(JaxtransError, match="RollPrior with shapes"):
        found(prior=lambda markov: markov.log_initial)
    beta = found(likelihood=lambda counts, mean: 2 * (counts * mean**-0.2 / -0.2 - mean**0.8 / 0.8))
    assert jaxtrans.evaluate(Transcription(TUNE), beta)["note_recall"] == 1


def test_a_registered_model_is_run_by_transcribe_and_evaluate(tmp_path, monkeypatch):
    def loudest_partial(audio, rate):
        hz = np.abs(np.fft.rfft(audio)).argmax() * rate / len(audio)
        yield Note(0, len(audio) / rate, round(69 + 12 * np.log2(hz / 440)))

    monkeypatch.setitem(family.REGISTERED, "peak", None)  # so that it is removed afterwards
    jaxtrans.register("peak", loudest_partial)
    soundfile.write(tmp_path / "a.wav", tone(64, 1) / 3, RATE)
    found = jaxtrans.transcribe(tmp_path / "a.wav", model="peak")
    assert (found.model, found.notes) == ("peak", (Note(0, 1, 64),))
    found.save(tmp_path / "a.csv")
    assert jaxtrans.evaluate(tmp_path, tmp_path, model="peak")["note_f"] == 1
    with pytest.raises(JaxtransError, match="cannot name"):
        jaxtrans.register("events", loudest_partial)


def test_a_package_adds_a_model_by_an_entry_point(tmp_path, monkeypatch):
    (tmp_path / "drone.py").write_text(
        "from jaxtrans import Note\ndef hear(audio, rate): return [Note(0, 99, 50)]"
    )
    (info := tmp_path / "drone-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: drone\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[jaxtrans.models]\ndrone = drone:hear\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert jaxtrans.transcribe(tone(64, 1), RATE, model="drone").notes == (Note(0, 1, 50),)
