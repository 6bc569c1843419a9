"""The manual's code runs, and every public name shows how it is used."""

import ast
import doctest
import inspect
import re
import shutil
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
import soundfile
from numpyro.diagnostics import split_gelman_rubin
from sounds import RATE, play

import jaxtrans
from jaxtrans import Note, Transcription

ROOT = Path(__file__).parents[1]
EXAMPLE_NOTES = [Note(0.1 + k / 2, 0.5 + k / 2, pitch) for k, pitch in enumerate([60, 67, 64, 62])]
MODULES = [jaxtrans] + [
    module for name in jaxtrans.__all__ if inspect.ismodule(module := getattr(jaxtrans, name))
]


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_every_public_name_has_an_example_and_a_place_in_the_reference(module):
    assert f"automodule:: {module.__name__}\n" in (ROOT / "docs/reference.rst").read_text("utf-8")
    lacking = []
    for name in module.__all__:
        if callable(value := getattr(module, name)):
            examples = doctest.DocTestParser().get_examples(inspect.cleandoc(value.__doc__ or ""))
            ast.parse("".join(example.source for example in examples), name)
            lacking += [] if examples else [name]
    assert not lacking


def documented():
    """Each public module, name and method that has an example."""
    found = {}
    for module in MODULES:
        found[module.__name__] = module
        for name in module.__all__:
            value = found[f"{module.__name__}.{name}"] = getattr(module, name)
            own = vars(value) if inspect.isclass(value) else {}
            found |= {f"{module.__name__}.{name}.{k}": v for k, v in own.items() if k[0] != "_"}
    found["jaxtrans.events.Model.save"] = jaxtrans.events.Model.save
    texts = {inspect.cleandoc(value.__doc__ or ""): name for name, value in found.items()}
    return {name: text for text, name in texts.items() if ">>>" in text}


@pytest.fixture(scope="module")
def example_files(tmp_path_factory):
    folder, tune = tmp_path_factory.mktemp("files"), Transcription(EXAMPLE_NOTES)
    (folder / "takes").mkdir()
    for name in ("take", "takes/take"):
        soundfile.write(folder / f"{name}.wav", play(EXAMPLE_NOTES), RATE)
    for name in ("tune.mid", "tune.csv", "takes/take.notes.csv"):
        tune.save(folder / name)
    return folder


class Checker(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        """An example need not show its result."""
        return not want or super().check_output(want, got, optionflags)


@pytest.mark.slow
@pytest.mark.parametrize("name", documented())
def test_a_docstrings_examples_run(name, example_files, tmp_path, monkeypatch):
    """Each runs alone, beside ``take.wav``, its notes in ``tune.mid``, and a folder ``takes``."""
    matplotlib.use("agg")
    monkeypatch.chdir(shutil.copytree(example_files, tmp_path / "files"))
    names = {each: getattr(jaxtrans, each) for each in jaxtrans.__all__}
    names |= {"jaxtrans": jaxtrans, "jax": jax, "jnp": jax.numpy, "np": np}
    test = doctest.DocTestParser().get_doctest(documented()[name], names, name, None, None)
    assert not doctest.DocTestRunner(Checker()).run(test).failed


def run_page(page):
    """Its blocks of Python in order, beside a short recording."""
    matplotlib.use("agg")
    notes = Transcription([Note(0.1, 0.6, 60), Note(0.7, 1.2, 67)])
    jaxtrans.synth(notes, model="intensity").save("take.wav")
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
        exec(compile(block, page, "exec"), names)
    return names


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/models/factorization.md"])
def test_a_pages_examples_find_the_notes(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert {note.pitch for note in run_page(page)["notes"]} == {60, 67}


@pytest.mark.slow
def test_the_python_guide_runs_and_its_nuts_example_converges(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("docs/python.md")
    assert {note.pitch for note in names["notes"]} == {60, 67}
    assert np.std(names["walk"].draws["x"]) == pytest.approx(1, abs=0.2)
    draws, steps = names["nuts"].get_samples()["f0_hz"], names["nuts"].get_extra_fields()
    assert split_gelman_rubin(np.asarray(draws)[None]).max() < 1.05
    assert steps["num_steps"].mean() < 31 and draws.std(axis=0).max() < 1
    assert (abs(draws.mean(axis=0) - names["truth"]["f0_hz"]) < 4 * draws.std(axis=0)).all()
