"""Accelerators, as far as a CPU can tell: lowering for them, and sharding over several devices."""

import os
import re
import subprocess
import sys

import jax
import pytest
from sounds import RATE, TUNE, play

import jaxtrans
from jaxtrans.models.family import MODELS, find_family


@pytest.fixture
def lowered(monkeypatch):
    """Each kernel that runs is also exported for CUDA and TPU, with the arguments that it got."""
    texts = {}

    def watched(kernel, name):
        def call(*arguments, **named):
            inner = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
            if name not in texts and not inner:
                export = jax.export.export(kernel, platforms=("cuda", "tpu"))
                texts[name] = export(*arguments, **named).mlir_module()
            return kernel(*arguments, **named)

        return call

    for name in MODELS:
        find_family(name)
    for name in jaxtrans.__all__:
        getattr(jaxtrans, name)
    for module in [each for name, each in sys.modules.items() if name.startswith("jaxtrans.")]:
        for name, value in list(vars(module).items()):
            if isinstance(value, jax.stages.Wrapped):
                monkeypatch.setattr(
                    module, name, watched(value, f"{value.__module__}.{value.__name__}")
                )
    return texts


def assert_portable(texts, family):
    assert any(family in name for name in texts)
    for name, text in texts.items():
        assert not re.search(r"[<x]f64>", text), name
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert all("HIGHEST" in line for line in products if "xf32>" in line), name


@pytest.mark.parametrize("model", MODELS)
def test_every_models_kernels_lower_in_full_float32(model, lowered):
    jaxtrans.transcribe(play(TUNE[:1]), RATE, model=model, samples=int(model == "events"))
    assert_portable(lowered, MODELS[model].split(".")[2])


def test_the_trackers_kernels_lower_too(lowered):
    jaxtrans.pitch(play(TUNE[:1]), RATE, lowest_pitch=45, highest_pitch=72)
    jaxtrans.beats(
        jaxtrans.Transcription([jaxtrans.Note(n / 2, n / 2 + 0.4, 60) for n in range(8)])
    )
    assert_portable(lowered, "trellis")


def test_three_devices_give_what_one_does(tmp_path):
    code = (
        "import jax, jaxtrans, numpy, sys; assert jax.device_count() == 3;"
        "jaxtrans.transcribe(numpy.load('take.npy'), 16000, parts=2).save('three.json')"
    )
    audio = jax.numpy.tile(play(TUNE), 9)
    jax.numpy.save(tmp_path / "take.npy", audio)
    several = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path, env=several)
    one, three = jaxtrans.transcribe(audio, RATE, parts=2), jaxtrans.load(tmp_path / "three.json")
    assert [(n.pitch, n.instrument) for n in three] == [(n.pitch, n.instrument) for n in one]
    assert [n.onset_s for n in three] == pytest.approx([n.onset_s for n in one], abs=2e-3)
