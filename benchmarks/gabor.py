"""The Gabor model on real chords and duets.

python benchmarks/gabor.py CORPUS accuracy
python benchmarks/gabor.py CORPUS speed
"""

import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import soundfile
from corpus import mean_scores, print_row, recordings, seconds

import jaxtrans
from jaxtrans.models.gabor.evidence import Atoms, collapse
from jaxtrans.models.gabor.priors import RATE_HZ


def chord_scores(path: Path, truth: jaxtrans.Transcription, **options: object) -> list[float]:
    """Pitch F, the residual's share of the energy, and the median R-hat and ESS."""
    found = jaxtrans.chord(path, **options)
    true, ours = ({note.pitch for note in notes} for notes in (truth, found))
    residual, audio = found.posterior["residual"], found.posterior["audio"].sum(axis=0)
    return [
        2 * len(true & ours) / (len(true) + len(ours)),
        np.sum(residual**2) / np.sum((residual + audio) ** 2),
        *(np.median(found.posterior[name]) for name in ("r_hat", "ess")),
    ]


def accuracy(corpus: Path) -> None:
    chords = recordings(corpus, "chords")
    print_row("K", "K given", "prior", "pitch F / residual / R-hat / ESS", header=True)
    runs = [(count, given, "envelope") for given in (True, False) for count in (4, 3, 2, 1)]
    for count, given, prior in [*runs, (3, True, "constant")]:
        options = {"notes": count if given else None, "prior": prior}
        scores = [chord_scores(*each, **options) for each in chords if len(each[1]) == count]
        print_row(str(count), str(given), prior, np.nanmean(scores, axis=0))
    scores = [
        jaxtrans.evaluate(truth, jaxtrans.transcribe(path, model="gabor"))
        for path, truth in recordings(corpus, "duet")[:2]
    ]
    print_row("two duets", "", "frame F / note F", mean_scores(scores, ["frame_f", "note_f"]))


@jax.jit
def banded(hz: jax.Array, audio: jax.Array) -> jax.Array:
    atoms = Atoms.hann(428, jnp.ones(14))
    return collapse(atoms, atoms.halves(hz, jnp.ones(30)), audio.reshape(14, -1)).log_evidence(
        3e3, 1
    )


@jax.jit
def dense(hz: jax.Array, audio: jax.Array) -> jax.Array:
    time = jnp.arange(len(audio))[:, None, None]
    window = jnp.cos(jnp.pi / 2 * (time / 428 - jnp.arange(15)[:, None]).clip(-1, 1)) ** 2
    angle = 2 * jnp.pi * hz / RATE_HZ * time
    atoms = (window * jnp.concatenate([jnp.cos(angle), jnp.sin(angle)], 2)).reshape(len(audio), -1)
    root = jnp.linalg.cholesky(atoms.T @ atoms + jnp.eye(900))
    whitened = jax.scipy.linalg.solve_triangular(root, audio @ atoms, lower=True)
    misfit = audio @ audio - whitened @ whitened
    return -jnp.log(jnp.diag(root)).sum() - 3e3 * jnp.log(1 + misfit / 2)


def speed(corpus: Path) -> None:
    given = 150.0 * np.arange(1, 31), np.random.default_rng(0).normal(size=14 * 428)
    np.testing.assert_allclose(banded(*given), dense(*given), rtol=1e-3)
    print_row("work, once compiled", "time", header=True)
    for form in (banded, dense):
        times = [seconds(lambda f=form: f(*given).block_until_ready()) for _ in range(15)]
        print_row(
            f"{form.__name__} evidence, 30 partials by 15 atoms, ms", [1e3 * np.median(times)]
        )
    path = recordings(corpus, "chords")[-1][0]
    print_row("a chord of four, s", [[seconds(jaxtrans.chord, path) for _ in range(2)][1]])
    duets = [soundfile.read(path) for path, _ in recordings(corpus, "duet")[:2]]
    jaxtrans.transcribe(duets[0][0][:20_000], duets[0][1], model="gabor")
    spent = sum(seconds(jaxtrans.transcribe, *duet, model="gabor") for duet in duets)
    print_row("two duets, over their length", [spent / sum(len(a) / rate for a, rate in duets)])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"accuracy": accuracy, "speed": speed}[sys.argv[2]](Path(sys.argv[1]))
