"""The inference library on real recordings.

python benchmarks/library.py CORPUS agreement [MODEL...]   decode beside transcribe
python benchmarks/library.py CORPUS recipes [PAGE...]      the manual's examples
python benchmarks/library.py CORPUS likelihood             events with no network
python benchmarks/library.py CORPUS masks                  events: a ragged batch, and a noisy gap
python benchmarks/library.py CORPUS mixing [SET...]        events: the sampler's R-hat
"""

import argparse
import contextlib
import re
import tempfile
from pathlib import Path

import jax
import matplotlib
import numpy as np
import soundfile
from corpus import mean_scores, print_row, recordings

import jaxtrans
from jaxtrans import Transcription, events, infer
from jaxtrans.models.family import MODELS, find_family

KEY = jax.random.key(0)
CLIPS_S = (1.0, 3.37, 8.0)
RECIPE_S = 4.0
ONE_LINE = (
    "oscillator",
    "performance",
    "gabor",
)  # these are tried on a solo, and others on a piano


def clip(
    corpus: Path, name: str, index: int, seconds: float
) -> tuple[np.ndarray, int, Transcription]:
    """From the first note of one of a set's recordings."""
    path, truth = recordings(corpus, name)[index]
    audio, rate = soundfile.read(path, dtype="float32")
    start_s = max(0, truth.notes[0].onset_s - 0.1)
    notes = [note.shifted(-start_s) for note in truth if note.onset_s < start_s + seconds]
    return audio[round(start_s * rate) :][: round(seconds * rate)], rate, Transcription(notes)


def agreement(corpus: Path, *names: str) -> None:
    print_row("model", "notes", "note F", "identical", header=True)
    for name in names or MODELS:
        model = find_family(name).default_model()
        family = getattr(jaxtrans, type(model).__module__.split(".")[2])
        pairs = []
        for index, seconds in enumerate(CLIPS_S):
            audio, rate, _ = clip(
                corpus, "solo" if name in ONE_LINE else "piano_close", index, seconds
            )
            data = model.prepare(audio, rate)
            decoded = model.notes(family.decode(model, data), data)
            pairs.append((jaxtrans.transcribe(audio, rate, model=model), decoded))
        least = min(jaxtrans.evaluate(*pair)["note_f"] for pair in pairs)
        same = all(one.notes == other.notes for one, other in pairs)
        print_row(name, str(sum(len(one) for one, _ in pairs)), [least], str(same))


def recipes(corpus: Path, *pages: str) -> None:
    """Runs each page's Python beside a real ``take.wav``, and scores what it calls ``notes``."""
    root = Path(__file__).resolve().parents[1]
    matplotlib.use("agg")
    print_row("page", "set", "note F", header=True)
    usual = [root / "README.md", *sorted(root.glob("docs/models/*.md"))]
    for page in [Path(each).resolve() for each in pages] or usual:
        name = "solo" if page.stem in ONE_LINE else "piano_close"
        audio, rate, truth = clip(corpus, name, 0, RECIPE_S)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            soundfile.write("take.wav", audio, rate)
            names = {"jaxtrans": jaxtrans}
            for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
                exec(compile(block, page, "exec"), names)
                if "notes" in names:
                    break
        print_row(page.name, name, [jaxtrans.evaluate(truth, names["notes"])["note_f"]])


def likelihood(corpus: Path, *names: str) -> None:
    model = events.Model()
    print_row("set", "note F / with offsets / frame F", header=True)
    for name in names or ("piano_close", "guitar", "duet"):
        scores = []
        for path, truth in recordings(corpus, name):
            heard = model.prepare(path)
            data = events.Data(heard.counts, tuning_cents=heard.tuning_cents)
            scores.append(jaxtrans.evaluate(truth, model.notes(events.decode(model, data), data)))
        print_row(name, mean_scores(scores, ("note_f", "note_offset_f", "frame_f")))


def masks(corpus: Path) -> None:
    """Relative differences in the objective of ``events.em``."""
    model = events.Model()
    objective = jax.jit(lambda data: infer.fit(events.em(model, data), KEY, 5).objective[-1])
    clips = [
        clip(corpus, "piano_close", index, seconds)[:2] for index, seconds in enumerate([2, 5])
    ]
    each = [model.prepare(*one) for one in clips]
    looped, batched = np.array([*map(objective, each)]), jax.vmap(objective)(infer.stack(each))
    print(f"a ragged batch against a loop: {np.abs(batched / looped - 1).max():.1e}")
    audio, rate = clips[1]
    observed = np.abs(np.arange(len(audio)) / rate - 2.5) > 0.25
    noise = np.random.default_rng(0).normal(0, 100 * audio.std(), len(audio))
    clean, noisy = (
        objective(model.prepare(one, rate, observed=observed))
        for one in (audio, np.where(observed, audio, noise))
    )
    print(f"loud noise in a masked gap: {abs(noisy / clean - 1):.1e}")


def mixing(corpus: Path, *names: str) -> None:
    model = events.Model()
    print_row("8 s of", "R-hat of the count", "converged", header=True)
    for name in names or ("piano_close", "piano_grand"):
        data = model.prepare(*clip(corpus, name, 0, 8.0)[:2])
        run = infer.sample(events.metropolis(model, data), KEY)
        print_row(name, [run.rhat["count"]], str(run.converged))


if __name__ == "__main__":
    measures = {each.__name__: each for each in (agreement, recipes, likelihood, masks, mixing)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("corpus", type=Path)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("names", nargs="*")
    arguments = parser.parse_args()
    jaxtrans.use_compile_cache()
    measures[arguments.measure](arguments.corpus.resolve(), *arguments.names)
