from pathlib import Path

import nbformat
import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
CLAIMS = {
    "first_transcription.py": lambda scores, **_: scores["note_f"] > 0.9,
    "learn_your_piano.py": lambda scores, **_: scores["frame_f"] > 0.8,
    "ambiguous_chord.ipynb": lambda shares, **_: shares[0] < 0.5 < shares[-1],
    "parts_and_separation.ipynb": lambda scores, **_: scores["part_frame_f"] > 0.85,
    "follow_a_score.py": lambda alignment, played, score, **_: (
        np.interp(played.notes[-1].onset_s + 0.2, *alignment[:2])
        == pytest.approx(score.notes[-1].onset_s, abs=0.3)
    ),
    "a_new_prior.py": lambda lowest, **_: lowest[0] < 53 < lowest[1],
    "batch_run.py": lambda report, **_: (len(report.skipped), len(report.failed)) == (3, 1),
}


@pytest.mark.filterwarnings("ignore:.*chains disagree")
@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.*py*")), ids=lambda path: path.name)
def test_each_example_runs_and_shows_what_it_says(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        nbformat.validate(notebook := nbformat.reads(code, 4))
        code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    names = {"__file__": str(path)}
    exec(compile(code, path, "exec"), names)
    assert CLAIMS[path.name](**names)
