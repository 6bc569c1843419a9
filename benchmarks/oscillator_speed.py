"""The oscillator model's speed beside other programs, once compiled. It needs a quiet machine.

python benchmarks/oscillator_speed.py pitch FILE --librosa PYTHON   # beside librosa's pYIN
python benchmarks/oscillator_speed.py kalman                        # beside Dynamax
python benchmarks/oscillator_speed.py busy FILE                     # beside two busy processes

PYTHON is the interpreter of an environment that has librosa. Dynamax must be in this one.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import soundfile
from corpus import print_row

import jaxtrans
from jaxtrans import oscillator

PYIN = """import sys, time, librosa, soundfile
audio, rate = soundfile.read(sys.argv[1], dtype="float32")
audio = librosa.resample(audio[: 20 * rate], orig_sr=rate, target_sr=16000)
for part in (audio[:16000], audio):
    started = time.perf_counter(), time.process_time()
    librosa.pyin(part, fmin=55, fmax=1400, sr=16000, frame_length=1024, hop_length=160)
print(time.perf_counter() - started[0], time.process_time() - started[1])"""
TRANSCRIBE = """import sys, time, jaxtrans
for end_s in (1, 6):
    started = time.perf_counter()
    jaxtrans.transcribe(sys.argv[1], model="oscillator", end_s=end_s)
print(time.perf_counter() - started)"""


def timed(run: Callable, repeats: int = 3) -> np.ndarray:
    """The least wall and CPU seconds over some runs. Compiling is in only the first."""
    times = []
    for _ in range(1 + repeats):
        started = np.array([time.perf_counter(), time.process_time()])
        jax.block_until_ready(run())
        times.append([time.perf_counter(), time.process_time()] - started)
    return np.min(times, axis=0)


def pitch(path: Path, librosa: Path) -> None:
    audio, rate = soundfile.read(path)
    ours = timed(lambda: jaxtrans.pitch(audio[: 20 * rate], rate))
    theirs = np.array(subprocess.check_output([librosa, "-c", PYIN, path]).split(), float)
    print_row("20 s of audio", "`pitch`", "pYIN", "times as fast", header=True)
    print_row("seconds, wall / CPU", ours, theirs, theirs / ours)


def kalman() -> None:
    """One pitch of 16 harmonics, with a known roll: the log likelihood of a second at 8 kHz."""
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    from jaxtrans.distributions import SwitchingOscillators

    fields = {"rate_hz": 8000, "block": 80, "noise": 1e-2, "keep": 1}
    model = oscillator.Model.paper(lowest_pitch=48, highest_pitch=48, **fields)
    sounding = np.arange(100) % 25 < 18
    audio = jax.jit(SwitchingOscillators(model, 8000, sounding=sounding).sample)(jax.random.key(0))
    data = oscillator.Data(audio, 8000, sounding=sounding)

    # Dynamax's matrices at each sample lead to it from the last, and a note starts at the first.
    roll = sounding.repeat(80)
    onset = roll & ~np.append(False, roll[:-1])
    steps = model.bank(8000, 0).step(np.zeros(8000, int), roll, onset)
    moves = jax.vmap(lambda step: step.rotate(jnp.eye(32)).T)(steps)
    drives = jax.vmap(jnp.diag)(jnp.tile(steps.drive, 2))
    parameters = make_lgssm_params(
        initial_mean=jnp.zeros(32),
        initial_cov=drives[0],
        dynamics_weights=moves,
        dynamics_cov=drives,
        emissions_weights=1.0 * (jnp.arange(32) < 16)[None],
        emissions_cov=model.noise * jnp.eye(1),
    )
    dynamax = jax.jit(lambda *given: lgssm_filter(*given).marginal_loglik)

    chances = jax.vmap(model.transitions(8000).events)(np.append(False, sounding[:-1]))
    log_prior = jnp.log(chances[np.arange(100), sounding + 1 * onset[::80]]).sum()
    ways = {
        "`oscillator.filter`": lambda: oscillator.filter(model, data, 1).log_evidence - log_prior,
        "Dynamax": lambda: dynamax(parameters, audio[:, None]),
    }
    np.testing.assert_allclose(*(way() for way in ways.values()), rtol=1e-3)
    print_row("filter", "log likelihood", "seconds, wall / CPU", header=True)
    for name, way in ways.items():
        print_row(name, [float(way())], timed(way))


def busy(path: Path) -> None:
    """``transcribe`` on 6 s, with BLAS left alone and with it held to one thread."""
    plain = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(2)]
    try:
        times = [
            float(subprocess.check_output([sys.executable, "-c", TRANSCRIBE, path], env=settings))
            for settings in (plain, plain | {"OPENBLAS_NUM_THREADS": "1"})
        ]
    finally:
        for other in others:
            other.kill()
    print_row(
        "seconds: as it is / with OPENBLAS_NUM_THREADS=1 / ratio", [*times, np.divide(*times)]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for run in (pitch, kalman, busy):
        command = commands.add_parser(run.__name__)
        command.set_defaults(run=run)
        if run is not kalman:
            command.add_argument("path", type=Path)
        if run is pitch:
            command.add_argument("--librosa", type=Path, default=sys.executable)
    arguments = vars(parser.parse_args())
    arguments.pop("run")(**arguments)
