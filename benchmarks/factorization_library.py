"""The factorization library as a researcher uses it, on real piano.

python benchmarks/factorization_library.py CORPUS recipes    # the notes of each documented recipe
python benchmarks/factorization_library.py CORPUS masks      # ragged batches, and noise in a gap
python benchmarks/factorization_library.py CORPUS priors     # the distributions beside float64
python benchmarks/factorization_library.py CORPUS notebook   # notebook 8, on a real recording
"""

import argparse
import itertools
import json
from pathlib import Path

import jax
import numpy as np
import soundfile
from corpus import print_row, recordings
from scipy import special, stats

import jaxtrans
from jaxtrans import distributions, factorization, infer

KEY, SET, CLIP_S = jax.random.key(0), "piano_close", 8
NOTEBOOK = Path(__file__).parents[1] / "examples" / "8_your_own_model.ipynb"
FITS = {"em": factorization.em, "vb": factorization.vb, "joint_em": factorization.joint_em}


def recipes(corpus: Path) -> None:
    """Note F on the first seconds of each file, and between ``decode`` and ``transcribe``."""
    model, rows = factorization.Model(), []
    for path, truth in recordings(corpus, SET):
        audio, rate = soundfile.read(path)
        audio = audio[: CLIP_S * rate]
        truth = jaxtrans.Transcription([note for note in truth if note.onset_s < CLIP_S])
        data = model.prepare(audio, rate)
        found = [model.notes(factorization.decode(model, data), data)]
        for name, build in FITS.items():
            fit = infer.fit(build(model, data), KEY, 5 if name == "joint_em" else 30)
            found.append(model.notes(fit.latents, data))
        same = found[0].notes == jaxtrans.transcribe(audio, rate, model=model).notes
        rows.append([*(jaxtrans.evaluate(truth, each)["note_f"] for each in found), same])
    print_row("decode", *FITS, "share identical to transcribe", header=True)
    print_row(*np.mean(rows, axis=0)[:, None])


def masks(corpus: Path) -> None:
    """The relative change of each objective, for a clip of 1.5 s that is padded to 3 s."""
    audio, rate = soundfile.read(recordings(corpus, SET)[0][0])
    long, short = audio[rate : 4 * rate], audio[5 * rate : 13 * rate // 2]
    observed = np.abs(np.arange(len(short)) / rate - 0.8) > 0.1
    noisy = np.where(observed, short, np.random.default_rng(0).normal(0, 100, len(short)))
    print_row("likelihood", "algorithm", "in a ragged batch", "with noise in a gap", header=True)
    for likelihood in ("intensity", "variance"):
        model = factorization.Model(likelihood, prior="decay")
        clips = [model.prepare(each, rate, observed=observed) for each in (short, noisy)]
        batch = infer.stack([clips[0], model.prepare(long, rate)])
        for name in (*FITS, "gibbs", "roll_gibbs", "search"):

            def objective(data, model=model, name=name):
                if name == "search":
                    return factorization.search(model, data).objective
                steps = 10 if name in ("em", "vb") else 2
                return infer.fit(getattr(factorization, name)(model, data), KEY, steps).info[0][-1]

            alone, with_noise = map(jax.jit(objective), clips)
            in_batch = jax.jit(jax.vmap(objective))(batch)[0]
            errors = (f"{abs(each / alone - 1):.1e}" for each in (in_batch, with_noise))
            print_row(likelihood, name, *errors)


def priors(_: Path) -> None:
    rng, worst = np.random.default_rng(0), 0.0
    rolls = np.array(list(itertools.product(range(3), repeat=8))).reshape(-1, 4, 2)
    roll, chosen = distributions.MarkovRoll.switching(0.01, 0.1, 4, 2, 2), np.eye(3)[rolls]
    log_prior = np.asarray(roll.log_prob(rolls), float)
    for scale in np.repeat([1, 10, 100], 5):
        emissions = scale * rng.normal(size=(4, 2, 3)).astype(np.float32)
        exact = special.softmax(log_prior + (chosen * emissions).sum(axis=(1, 2, 3)))
        error = jax.jit(roll.marginals)(emissions) - np.tensordot(exact, chosen, 1)
        worst = max(worst, np.abs(error).max())
    print(f"MarkovRoll.marginals, largest error against enumeration: {worst:.1e}")

    chain = distributions.GammaChain(2.0, 1.0, 1e5, 0.9, num_frames=200)
    drawn = np.asarray(chain.sample(KEY, (20,)), float)
    steps = stats.betaprime.logpdf(drawn[:, 1:], 1e5, 1e5, scale=0.9 * drawn[:, :-1])
    error = chain.log_prob(drawn) - stats.gamma.logpdf(drawn[:, 0], 2) - steps.sum(axis=1)
    print(f"GammaChain.log_prob, largest error in 20 draws: {np.abs(error).max():.1e} nats")


def notebook(corpus: Path) -> None:
    """Every cell but the last, with the set's first recording in place of the notebook's own."""
    path, truth = recordings(corpus, SET)[0]
    cells = json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]
    names: dict = {}
    for cell in [cell for cell in cells if cell["cell_type"] == "code"][:-1]:
        exec("".join(cell["source"]).replace('"piano.flac"', repr(str(path))), names)
    heard_s = sum(map(len, names["cuts"])) / names["rate"]
    counts = np.bincount([note.pitch % 12 for note in truth if note.onset_s < heard_s], None, 12)
    agreement = stats.spearmanr(counts, names["scale"].mean(axis=0)).statistic
    print(f"rank correlation of the scale with each pitch class's true notes: {agreement:.2f}")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (recipes, masks, priors, notebook)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("part", choices=parts)
    arguments = parser.parse_args()
    parts[arguments.part](arguments.corpus)
