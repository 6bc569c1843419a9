"""Every field of every family survives a file."""

import json

import numpy as np
import pytest
from fields import field_paths, with_field
from sounds import RATE, TUNE, play

import jaxtrans
from jaxtrans import JaxtransError, JaxtransWarning, KeyPrior, events, factorization, oscillator
from jaxtrans.models.family import MODELS, find_family
from jaxtrans.models.storing import same


def nudged(model):
    """With every real number and array a little different, where its range allows that."""
    for path in field_paths(model):
        for factor in (0.97, 1.03):
            try:
                model = with_field(model, path, lambda old, k=factor: scaled(old, k))
                break
            except JaxtransError:
                continue
    return model


def scaled(value, factor):
    is_real = isinstance(value, float) or getattr(value, "dtype", np.dtype(int)).kind == "f"
    return value * factor if is_real else value


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_and_a_profile_keep_every_field(name, tmp_path):
    usual = find_family(name).default_model()
    model = nudged(usual)
    assert not same(model, usual)
    model.save(tmp_path / "whole.npz")
    assert same(jaxtrans.load_model(tmp_path / "whole.npz"), model)
    model.to_profile().save(tmp_path / "changes.npz")
    again = jaxtrans.load_model(tmp_path / "changes.npz")
    for path in field_paths(model):  # what learn fits is kept in single precision
        values = []
        for each in (again, model):
            with_field(each, path, lambda old, into=values: into.append(old) or old)
        if not same(*values):
            np.testing.assert_allclose(*values, rtol=1e-5, err_msg=path)


@pytest.mark.parametrize(
    "build",
    [
        oscillator.Model.paper,
        lambda: factorization.Model(prior=KeyPrior("F# minor", 2.0)),
        lambda: factorization.Model(templates=np.full((3, 12), 1 / 12)),
        lambda: events.Model(templates=np.ones((2, 88, 3, 5)), bands=np.ones((1, 5))),
    ],
)
def test_models_of_other_shapes_and_kinds_come_back(build, tmp_path):
    build().save(tmp_path / "mine.npz")
    assert same(jaxtrans.load_model(tmp_path / "mine.npz"), build())


def test_the_command_runs_a_saved_model(tmp_path):
    model = events.Model(note_bonus=-1.0)
    model.save(tmp_path / "mine.npz")
    found = jaxtrans.transcribe(play(TUNE), RATE, profile=tmp_path / "mine.npz")
    assert found == jaxtrans.transcribe(play(TUNE), RATE, model=model)
    assert found != jaxtrans.transcribe(play(TUNE), RATE)


def test_a_function_is_never_dropped_in_silence(tmp_path):
    model = factorization.Model(likelihood=lambda counts, mean: -((counts - mean) ** 2))
    with pytest.raises(JaxtransError, match="likelihood is your own function"):
        model.save(tmp_path / "mine.npz")
    with pytest.warns(JaxtransWarning, match="likelihood"):
        model.to_profile()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"volume": 1}, "no field 'volume'"),
        ({"note_bonus": "loud"}, "note_bonus must be a number"),
        ({"note_prior": {"@type": "Popen"}}, "does not know"),
        ({"note_prior": {"@type": "NotePrior", "speed": 2}}, "NotePrior is damaged"),
        ({"bands": {"@array": "lost"}}, "not a readable"),
        ([1], "not named"),
    ],
)
def test_a_damaged_file_is_refused(fields, message, tmp_path):
    header = {"format": "jaxtrans.profile", "version": 2, "model": "events", "fields": fields}
    np.savez(tmp_path / "bad.npz", header=np.array(json.dumps(header)))
    with pytest.raises(JaxtransError, match=message):
        jaxtrans.load_model(tmp_path / "bad.npz")
