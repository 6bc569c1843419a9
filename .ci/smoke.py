"""A little of everything that a dependency does for us, to be run on the lowest versions."""

import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpyro
import soundfile
from numpyro.infer import MCMC, NUTS

import jaxtrans
from jaxtrans import distributions  # noqa: F401  these subclass NumPyro's

FORMATS = "mid,csv,json,musicxml,png,html"


def command(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "jaxtrans", *map(str, arguments)], check=True)


def program() -> None:
    numpyro.sample("x", numpyro.distributions.Normal(3.0, 0.1))


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    soundfile.write(folder / "tune.mp3", *soundfile.read("examples/tune.flac"))
    command("transcribe", "--help")
    command("transcribe", folder / "tune.mp3", "-o", folder, "--format", FORMATS)
    for ending in ("mid", "csv", "json"):
        assert (
            jaxtrans.evaluate("examples/tune.notes.csv", folder / f"tune.{ending}")["note_f"] > 0.8
        )
    assert len(jaxtrans.load(folder / "tune.musicxml")) > 20

audio, rate = soundfile.read("examples/tune.flac", frames=8192, start=8192)
assert jaxtrans.chord(audio, rate, draws=16).draws

mcmc = MCMC(NUTS(program), num_warmup=50, num_samples=50, progress_bar=False)
mcmc.run(jax.random.key(0))
assert abs(mcmc.get_samples()["x"].mean() - 3) < 0.2
print("the lowest versions work")
