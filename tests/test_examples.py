"""The scripts and notebooks run, and show what they say."""

import ast
import shutil
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest

import jaxtrans

EXAMPLES = Path(__file__).parents[1] / "examples"
NOTEBOOKS = sorted(path.name for path in EXAMPLES.glob("*.ipynb"))
CLAIMS = {
    "first_transcription.py": lambda scores, **_: scores["note_f"] > 0.9,
    "learn_your_piano.py": lambda scores, **_: scores["frame_f"] > 0.8,
    "follow_a_score.py": lambda alignment, played, score, **_: (
        np.interp(played.notes[-1].onset_s + 0.2, *alignment[:2])
        == pytest.approx(score.notes[-1].onset_s, abs=0.3)
    ),
    "a_new_prior.py": lambda lowest, **_: lowest[0] < 53 < lowest[1],
    "batch_run.py": lambda report, **_: (len(report.skipped), len(report.failed)) == (3, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.name)
def test_each_script_runs_and_shows_what_it_says(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__file__": str(path)}
    exec(compile(path.read_text(encoding="utf-8"), path, "exec"), names)
    assert CLAIMS[path.name](**names)


@pytest.mark.slow
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_each_notebook_runs_and_its_assertions_hold(name, tmp_path):
    folder = shutil.copytree(EXAMPLES, tmp_path / "examples")
    nbclient.execute(nbformat.read(folder / name, 4), cwd=str(folder))


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_each_notebook_is_small_has_its_pictures_and_keeps_to_the_public_interface(name):
    nbformat.validate(notebook := nbformat.read(EXAMPLES / name, 4))
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.outputs]
    assert (EXAMPLES / name).stat().st_size < 1e6
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.output_type == "error" for output in outputs)

    nodes = list(ast.walk(ast.parse("\n".join(cell.source for cell in cells))))
    assert any(isinstance(node, ast.Assert) for node in nodes)
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [each.name for node in nodes if isinstance(node, ast.Import) for each in node.names]
    public = {f"jaxtrans.{name}" for name in jaxtrans.__all__}
    assert {module for module in modules if module.startswith("jaxtrans.")} <= public
