"""The factorization kernels beside the fastest public code for the same sums, once compiled.

python benchmarks/factorization_speed.py em      # beside scikit-learn's NMF
python benchmarks/factorization_speed.py gibbs   # beside NumPyro's NUTS
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from corpus import print_row
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy.special import kl_div

import jaxtrans
from jaxtrans import factorization, infer

TUNE = Path(__file__).parents[1] / "examples" / "tune.flac"
KEY = jax.random.key(0)
EM_FRAMES, EM_STEPS, EM_ROUNDS = 940, 50, 3  # 30 s
FLAT, VAGUE = 1 + 1e-6, 1e6  # the concentration and the mean of a gamma prior that is all but flat
GIBBS_PITCHES, GIBBS_FRAMES = range(60, 68), 32
NUM_WARMUP, NUM_SAMPLES = 100, 200


def timed(run: Callable[[], Any]) -> tuple[Any, np.ndarray]:
    """The result, and the seconds of wall time and of processor time."""
    began = np.array([time.perf_counter(), time.process_time()])
    result = jax.block_until_ready(run())
    return result, np.array([time.perf_counter(), time.process_time()]) - began


def em() -> None:
    """All 272 sources are free in every frame. Both take the same steps from the same start."""
    from sklearn.decomposition import NMF

    shipped = factorization.Model(template_concentration=FLAT, excitation_concentration=FLAT)
    heard = np.maximum(shipped.prepare(TUNE).magnitudes, shipped.floor)
    magnitudes = np.resize(heard, (EM_FRAMES, heard.shape[1])).astype(np.float32)
    start = jax.jit(factorization.em(shipped, factorization.Data(magnitudes)).init)(KEY).latents
    templates, excitations = map(np.array, start)
    model = shipped.replace(templates=np.full_like(shipped.templates, VAGUE))
    centres = np.full((EM_FRAMES, *model.templates.shape[:2]), VAGUE)
    data = factorization.Data(magnitudes, centres, noise=centres[:, :8, 0])

    def ours(**options: float) -> tuple[Any, Any]:
        algorithm = factorization.em(model, data, **options)
        fit = infer.fit(algorithm, KEY, EM_STEPS, init_latents=start._asdict(), progress=False)
        return fit.latents["excitations"], fit.latents["templates"]

    def theirs() -> tuple[Any, Any]:
        options = {"solver": "mu", "beta_loss": "kullback-leibler", "init": "custom", "tol": 0}
        nmf = NMF(len(templates), max_iter=EM_STEPS, **options)
        with warnings.catch_warnings(action="ignore"):  # that it stopped at max_iter
            gains = nmf.fit_transform(magnitudes, W=excitations.copy(), H=templates.copy())
        return gains, nmf.components_

    rivals = {
        "`em`": ours,
        "`em`, overshoot 0": lambda: ours(overshoot=0.0),
        "scikit-learn": theirs,
    }
    ours()
    rounds = [[timed(run) for run in rivals.values()] for _ in range(EM_ROUNDS)]
    print_row("EM", "ms a step: wall / processor", "KL divergence", header=True)
    for name, runs in zip(rivals, zip(*rounds, strict=True), strict=True):
        divergence = kl_div(magnitudes, np.matmul(*runs[0][0])).sum()
        seconds = np.median([each for _, each in runs], axis=0)
        print_row(name, 1000 * seconds / EM_STEPS, [divergence])


def gibbs(likelihood: str) -> None:
    """A second of eight keys, each of which may sound in every frame. Warm-up is not timed."""
    whole, keys = factorization.Model(likelihood), np.subtract(GIBBS_PITCHES, 21)
    model = factorization.Model(
        likelihood,
        templates=whole.templates[keys, 1],
        excitation_map=whole.excitation_map[keys],
        decay=whole.decay[keys],
    )
    notes = [jaxtrans.Note(0.2 * n, 0.2 * n + 0.5, pitch) for n, pitch in enumerate((60, 64, 67))]
    audio, rate, _ = jaxtrans.synth(jaxtrans.Transcription(notes), model=likelihood)
    counts = np.round(whole.prepare(audio, rate).magnitudes[:GIBBS_FRAMES])
    data = factorization.Data(counts)
    mode = infer.fit(factorization.em(model, data), KEY, 100, progress=False).latents

    sampler = factorization.gibbs(model, data)
    sizes = {"num_chains": 1, "num_samples": NUM_SAMPLES, "progress": False}
    start = jax.tree.map(lambda each: each[None], sampler.init(KEY, mode))
    warm = infer.sample(sampler, KEY, state=start, **sizes)
    ours, our_seconds = timed(
        lambda: infer.sample(sampler, jax.random.key(1), state=warm.state, **sizes).draws
    )

    kernel = NUTS(lambda: model.program(data), init_strategy=init_to_value(values=mode))
    mcmc = MCMC(kernel, num_warmup=NUM_WARMUP, num_samples=1, progress_bar=False)
    mcmc.warmup(KEY)

    def advance(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, jax.tree.map(jax.numpy.exp, state.z)

    chain = jax.jit(lambda state: jax.lax.scan(advance, state, length=NUM_SAMPLES)[1])
    compiled = chain.lower(mcmc.post_warmup_state).compile()
    theirs, their_seconds = timed(lambda: compiled(mcmc.post_warmup_state))

    columns = "seconds: wall / processor", "effective draws a processor second: median / worst 1%"
    print_row(likelihood, *columns, header=True)
    for name, draws, seconds in ("Gibbs", ours, our_seconds), ("NUTS", theirs, their_seconds):
        logs = np.hstack([np.log(draws[site]).reshape(NUM_SAMPLES, -1) for site in mode])
        effective = np.abs(effective_sample_size(logs[None].astype(float)))
        print_row(name, seconds, np.quantile(effective, [0.5, 0.01]) / seconds[1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kernel", choices=["em", "gibbs"])
    parser.add_argument("--likelihood", choices=["intensity", "variance"], default="intensity")
    arguments = parser.parse_args()
    em() if arguments.kernel == "em" else gibbs(arguments.likelihood)
