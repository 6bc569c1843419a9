"""What each release offered still works, and what it stored still opens. See ``write.py``."""

import json
import shutil
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest
import typer
from released.write import MODELS, NOTES, parameters, public

import jaxtrans
from jaxtrans.cli.app import app
from jaxtrans.tasks.parameters import choose

pytestmark = pytest.mark.parametrize(
    "release", sorted(Path(__file__).parent.glob("[0-9]*")), ids=lambda path: path.name
)


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def assert_accepts(function, before, name):
    """Every call that fitted the old parameters fits the new ones."""
    now = {each: (place, *rest) for place, (each, *rest) in enumerate(parameters(function))}
    for place, (each, kind, optional) in enumerate(before):
        if kind.startswith("VAR") or each == "self":
            continue
        assert each in now and now[each][2] >= optional, (name, each)
        assert kind == "KEYWORD_ONLY" or now[each][:2] == (place, kind), (name, each)
    added = now.keys() - {each for each, *_ in before}
    assert all(now[each][2] or now[each][1].startswith("VAR") for each in added), name


def test_public_names_keep_their_parameters_members_and_fields(release):
    for name, before in read(release / "interface.json")["names"].items():
        value = dict(public())[name]
        assert_accepts(value, before["parameters"], name)
        assert list(getattr(value, "_fields", ())) == before["fields"], name
        for member, signature in before["members"].items():
            assert hasattr(value, member), (name, member)
            if signature and name != "ReversibleJump":  # NumPyro calls a kernel's methods
                assert_accepts(getattr(value, member), signature, f"{name}.{member}")


def test_commands_keep_their_flags(release):
    commands = typer.main.get_command(app).commands
    for name, flags in read(release / "interface.json")["flags"].items():
        assert set(flags) <= {flag for each in commands[name].params for flag in each.opts}, name


def test_a_transcription_opens_whole(release, tmp_path):
    stored, contents = jaxtrans.load(release / "batch/take.json"), read(release / "contents.json")
    assert [list(astuple(note)[:6]) for note in stored] == contents["notes"]
    assert [len(draw) for draw in stored.samples] == contents["samples"]
    sums = {name: float(array.sum()) for name, array in stored.posterior.items()}
    assert sums == pytest.approx(contents["posterior"])
    stored.save(tmp_path / "again.json")
    assert jaxtrans.load(tmp_path / "again.json") == stored
    for name in ("take.mid", "take.csv"):
        assert [note.pitch for note in jaxtrans.load(release / "batch" / name)] == [60, 67]


@pytest.mark.parametrize("model", MODELS)
def test_a_profile_becomes_a_model_with_nothing_lost(release, model):
    stored = jaxtrans.load_profile(release / f"{model}.npz")
    again = choose(None, stored).model.to_profile()
    assert again.model == model
    for name, array in stored.arrays.items():
        np.testing.assert_allclose(again.arrays[name], array, rtol=1e-5, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_a_profile_still_finds_the_notes_that_it_was_learned_from(release, model):
    found = jaxtrans.transcribe(release / "takes/take.flac", profile=release / f"{model}.npz")
    expected = NOTES.notes[:1] if model == "eigen" else NOTES  # as that release found them
    assert {note.pitch for note in expected} <= {note.pitch for note in found}


def test_a_batch_knows_its_own_outputs(release, tmp_path):
    """They are skipped, or redone by a later version, but never taken for the user's own files."""
    folder = shutil.copytree(release, tmp_path / "copy")
    options = {"formats": "mid,csv,json", "samples": 4}
    report = jaxtrans.batch("transcribe", folder / "takes", folder / "batch", **options)
    assert not report.failed and len(report.skipped) + len(report.done) == 1
