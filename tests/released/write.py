"""Write what a release stores and what it offers, for later versions to be tested against.

With that release importable as ``jaxtrans``:  python tests/released/write.py tests/released/VERSION
"""

import inspect
import json
import os
import sys
from dataclasses import astuple
from pathlib import Path

import numpy as np
import soundfile
import typer

import jaxtrans
from jaxtrans import Note, Profile, Transcription
from jaxtrans.cli.app import app

NOTES = Transcription([Note(0.1, 0.6, 60, 90), Note(0.7, 1.2, 67, 70)])
MODELS = ("events", "intensity", "variance", "oscillator", "eigen")


def parameters(function):
    """Each parameter's name and kind, and whether it has a default."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a constant, or a built-in
        return []
    return [[each.name, each.kind.name, each.default is not each.empty] for each in found]


def public(module=jaxtrans, prefix=""):
    """Each public name and its value, with those of the public modules as ``events.Model``."""
    for name in module.__all__:
        value = getattr(module, name)
        yield from (
            public(value, f"{name}.") if inspect.ismodule(value) else [(prefix + name, value)]
        )


def interface():
    names = {}
    for name, value in public():
        own = vars(value) if inspect.isclass(value) else {}
        members = {key: getattr(value, key) for key in own if not key.startswith("_")}
        names[name] = {
            "parameters": parameters(value),
            "members": {k: parameters(v) if callable(v) else [] for k, v in members.items()},
            "fields": list(getattr(value, "_fields", ())),
        }
    flags = {
        name: sorted(flag for each in command.params for flag in each.opts if flag.startswith("-"))
        for name, command in typer.main.get_command(app).commands.items()
    }
    return {"names": names, "flags": flags}


def coarse(array):
    """With two bits of mantissa a profile compresses to a small file."""
    return (array.view(np.uint32) & 0xFFE00000).view(np.float32) if array.size > 999 else array


def main(folder):
    (folder / "takes").mkdir(parents=True, exist_ok=True)
    os.chdir(folder)
    Path("interface.json").write_text(json.dumps(interface()) + "\n")
    audio, rate, _ = jaxtrans.synth(NOTES, model="oscillator")
    soundfile.write("takes/take.flac", audio, rate)
    for model in MODELS:
        learned = jaxtrans.learn([("takes/take.flac", NOTES)], model=model).arrays
        Profile(model, {name: coarse(learned[name]) for name in learned}).save(f"{model}.npz")
    jaxtrans.batch("transcribe", "takes", "batch", formats="mid,csv,json", samples=4)
    for record in Path("batch/.jaxtrans").iterdir():  # it names the input by its whole path
        record.write_text(record.read_text().replace(str(Path.cwd()), ""))
    stored = jaxtrans.load("batch/take.json")
    contents = {
        "notes": [astuple(note)[:6] for note in stored],
        "samples": [len(draw) for draw in stored.samples],
        "posterior": {name: float(array.sum()) for name, array in stored.posterior.items()},
    }
    Path("contents.json").write_text(json.dumps(contents) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
