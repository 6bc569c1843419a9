"""The bank of single notes that every shipped parameter is trained on.

python -m jaxtrans.training.bank MATERIAL_DIR SOUNDFONT... -o BANK_DIR
"""

import argparse
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr
from jaxtyping import Float, Int16

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.music.pitch import pitch_to_hz
from jaxtrans.training.simulation.tones import held_tones, struck_tones
from jaxtrans.training.soundfonts import render_notes

OVERSAMPLING = 2  # keeps linear interpolation clean when a note is replayed at another speed
STRUCK_FAMILIES = ("piano", "guitar", "bass", "struck", "drums", "action")
_UNPITCHED_FAMILIES = ("drums", "action")  # "action" is a piano's keys, dampers and pedal
_MIDDLING = 0.6  # the strength of a sample that has no louder or softer twin
_LONGEST_S = 6
RECORDED_WEIGHT = 2.5  # real notes are drawn this much more often than a soundfont's

# General MIDI program: the lowest and highest pitch, by family and timbre. An empty timbre is one
# that the network is not asked to name.
_PROGRAMS = {
    ("piano", "piano"): {0: (21, 108), 1: (21, 108)},
    ("guitar", "guitar"): {24: (40, 84), 25: (40, 84)},
    ("guitar", "electric_guitar"): {n: (40, 84) for n in (26, 27, 28, 29, 30)},
    ("bass", "electric_bass"): {n: (23, 60) for n in (32, 33, 34, 35, 36, 38, 39)},
    ("struck", "electric_piano"): {4: (36, 96), 5: (36, 96)},
    ("struck", "vibraphone"): {11: (53, 89), 12: (48, 96)},
    ("struck", ""): {6: (33, 89), 45: (40, 84), 46: (30, 100), 105: (48, 84)},
    ("bowed", "violin"): {
        40: (55, 98), 41: (48, 84), 42: (36, 76), 43: (28, 60), 48: (36, 90), 110: (55, 90),
    },
    ("section", "violin"): {48: (36, 90), 49: (36, 90), 50: (36, 90)},
    ("section", "trumpet"): {61: (40, 84), 62: (40, 84)},
    ("section", ""): {89: (36, 90), 90: (36, 90)},
    ("wind", "trumpet"): {56: (54, 84), 57: (40, 72), 58: (28, 58), 60: (40, 77)},
    ("wind", "saxophone"): {64: (56, 87), 65: (49, 81), 66: (44, 76), 67: (36, 69)},
    ("wind", "oboe"): {68: (58, 91), 69: (52, 81)},
    ("wind", "bassoon"): {70: (34, 72)},
    ("wind", "clarinet"): {71: (50, 91)},
    ("wind", "flute"): {72: (74, 104), 73: (60, 96), 74: (60, 96), 78: (72, 104)},
    ("held", ""): {22: (55, 90), 80: (36, 96), 81: (36, 96)},
    ("organ", "organ"): {n: (36, 90) for n in (16, 17, 18, 20)} | {19: (31, 90), 21: (41, 90)},
    ("choir", "voice"): {52: (40, 81), 53: (40, 81)},
}  # fmt: skip
# The first word found in a recorded instrument's name gives its family and its timbre.
_WORDS = {
    "drums": ("drums", ""), "noises": ("action", ""), "piano": ("piano", "piano"),
    "electric_guitar": ("guitar", "electric_guitar"), "guitar": ("guitar", "guitar"),
    "electric_bass": ("bass", "electric_bass"), "double_bass_pizz": ("bass", "electric_bass"),
    "pizz": ("struck", ""), "harp": ("struck", ""),
    **dict.fromkeys(("cp80", "pianet", "wurlitzer"), ("struck", "electric_piano")),
    **dict.fromkeys(("glocken", "marimba", "vibraphone", "xylophone"), ("struck", "vibraphone")),
    **dict.fromkeys(("violin", "cello", "double_bass", "erhu", "strings"), ("bowed", "violin")),
    **dict.fromkeys(("organ", "harmonium"), ("organ", "organ")),
    **dict.fromkeys(("trumpet", "trombone", "tuba", "horn"), ("wind", "trumpet")),
    "voice": ("choir", "voice"), "sax": ("wind", "saxophone"), "flute": ("wind", "flute"),
    "clarinet": ("wind", "clarinet"), "bassoon": ("wind", "bassoon"),
}  # fmt: skip
# The General MIDI key of a recorded stroke, by the first of these that its file's name starts with.
_DRUM_KEYS = {
    "kick": 36, "sidestick": 37, "snare_edge": 40, "snare": 38, "clap": 39, "hat_closed": 42,
    "hat_foot": 44, "hat_open": 46, "tom_low": 43, "tom_mid": 47, "tom_high": 50, "tom1": 50,
    "tom2": 47, "tom3": 45, "tom4": 43, "crash1": 49, "crash2": 57, "cymbal": 49, "china": 52,
    "ride_bell": 53, "ride": 51,
}  # fmt: skip
_KIT_PROGRAMS = (0, 8, 16, 24, 25, 32, 40)  # standard, room, power, electronic, 808, jazz and brush
_KIT_KEYS = (*range(35, 58), 59, 62, 63, 64, 69, 70, 75)


class _Raw(NamedTuple):
    name: str
    family: str
    timbre: str
    key: int
    strength: float
    sound: Float[np.ndarray, " sample"]


@dataclass(frozen=True)
class Sample:
    """One note, from its attack on. ``pitch`` is measured, and so fractional.

    ``strength`` is how hard it was played, from 0 to 1. A drum's ``pitch`` is its General MIDI key.
    """

    pitch: float
    strength: float
    sound: Int16[np.ndarray, " oversample"]

    def audio(self) -> Float[np.ndarray, " sample"]:
        return self.sound[::OVERSAMPLING].astype(np.float32) / 2**15


@dataclass(frozen=True)
class Instrument:
    name: str
    family: str
    timbre: str
    samples: list[Sample]

    @property
    def struck(self) -> bool:
        return self.family in STRUCK_FAMILIES

    @property
    def recorded(self) -> bool:
        """Whether it is a real one, and not a soundfont's or an invented one."""
        return self.name.startswith(("recorded", "layered"))

    @cached_property
    def compass(self) -> tuple[int, int]:
        pitches = [round(sample.pitch) for sample in self.samples]
        return min(pitches), max(pitches)


def pick(
    rng: np.random.Generator, bank: Sequence[Instrument], *families: str, pitch: int | None = None
) -> Instrument:
    """Timbres with few instruments are drawn more often than their number alone would give."""
    choices = [each for each in bank if each.family in families] or list(bank)
    if pitch is not None:
        choices = [c for c in choices if c.compass[0] <= pitch <= c.compass[1]] or choices
    weights = RECORDED_WEIGHT ** np.array([each.recorded for each in choices])
    timbres = np.array([each.timbre for each in choices])
    weights /= np.sqrt((timbres[:, None] == timbres) @ weights)
    return choices[rng.choice(len(choices), p=weights / weights.sum())]


def load_bank(folder: Path) -> list[Instrument]:
    sound = np.asarray(np.memmap(folder / "sound.pcm", np.int16, "r"))
    grouped = defaultdict(list)
    for *names, pitch, strength, start, stop in json.loads((folder / "index.json").read_text()):
        grouped[tuple(names)].append(Sample(pitch, strength, sound[start:stop]))
    return [
        Instrument(name, family, timbre, samples)
        for (name, family, timbre), samples in grouped.items()
    ]


def build_bank(material: Path, soundfonts: Sequence[Path], folder: Path) -> None:
    """``material`` holds the folder ``notes`` and, if there are any, ``samples`` and ``kits``."""
    folder.mkdir(parents=True, exist_ok=True)
    index, start = [], 0
    sources = [_recorded(material / "notes"), _layered(material / "samples"), _invented()]
    sources += map(_kit, sorted([*material.glob("kits/*/"), *material.glob("samples/drums.*/")]))
    with (folder / "sound.pcm").open("wb") as file:
        for raw in (note for source in [*sources, *map(_rendered, soundfonts)] for note in source):
            if np.abs(raw.sound).max() < 1e-5:
                continue
            sound = _trim(raw.sound, raw.family in STRUCK_FAMILIES)[: _LONGEST_S * RATE_HZ]
            # An organ's stops sound other octaves on purpose, so its key is taken on trust.
            trusted = raw.family in (*_UNPITCHED_FAMILIES, "organ")
            pitch = raw.key if trusted else _measure_pitch(sound, raw.key)
            if pitch is None:
                continue
            sound = soxr.resample(sound.astype(np.float32), RATE_HZ, OVERSAMPLING * RATE_HZ)
            file.write((sound / np.abs(sound).max() * 32_000).astype(np.int16).tobytes())
            index.append((*raw[:3], pitch, raw.strength, start, start + len(sound)))
            start += len(sound)
    (folder / "index.json").write_text(json.dumps(index))


def _kind(name: str) -> tuple[str, str]:
    return next((kind for word, kind in _WORDS.items() if word in name), ("wind", ""))


def _recorded(notes: Path) -> Iterator[_Raw]:
    for path in sorted(notes.glob("*/*.flac")):
        name, sound = path.parent.name, soundfile.read(path)[0]
        yield _Raw(f"recorded/{name}", *_kind(name), int(path.stem[:3]), _MIDDLING, sound)


def _layered(samples: Path) -> Iterator[_Raw]:
    """Files named ``PITCH_LAYER``, from soft to loud. Slurs between two pitches are left out."""
    for folder in sorted(samples.glob("*.*/")):
        name, kind = f"layered/{folder.name}", _kind(folder.name)
        paths = [path for path in sorted(folder.glob("*.ogg")) if "from" not in path.stem]
        for path in paths if kind[0] != "drums" else ():
            first, layer = path.stem.split("_")[:2]
            if kind[0] == "action":  # pedal noises have key 0, and other noises key 1
                key, strength = int(first != "pedal"), _MIDDLING
            else:
                layers = max(int(p.stem.split("_")[1]) for p in paths if p.stem.startswith(first))
                key, strength = int(first), (int(layer) - 0.4) / layers
            yield _Raw(name, *kind, key, strength, soundfile.read(path)[0])


def _kit(folder: Path) -> Iterator[_Raw]:
    """Files named ``DRUM_LAYER``, from soft to loud. A drum machine's are named by its knobs."""
    paths = sorted(folder.glob("*.ogg"))
    for path in paths:
        drum, layer = path.stem.rsplit("_", 1)
        key = next(key for name, key in _DRUM_KEYS.items() if drum.startswith(name))
        layers = sum(each.stem.rsplit("_", 1)[0] == drum for each in paths)
        strength = (int(layer) - 0.4) / layers if len(layer) == 1 else _MIDDLING
        sound, rate_hz = soundfile.read(path)
        sound = soxr.resample(sound, rate_hz, RATE_HZ)
        yield _Raw(f"recorded/{folder.name}", "drums", "", key, strength, sound)


def _rendered(soundfont: Path) -> Iterator[_Raw]:
    for (family, timbre), programs in _PROGRAMS.items():
        for program, (low, high) in programs.items():
            velocities = (35, 70, 110) if family == "piano" else (55, 105)
            keys = [(p, v) for i, v in enumerate(velocities) for p in range(low + i, high + 1, 3)]
            sounds = render_notes(soundfont, program, keys)
            for (key, velocity), sound in zip(keys, sounds, strict=True):
                name = f"{soundfont.stem}/{program}"
                yield _Raw(name, family, timbre, key, velocity / 127, sound)
    strokes = [(key, velocity) for key in _KIT_KEYS for velocity in (60, 110)]
    for kit in _KIT_PROGRAMS:
        sounds = render_notes(soundfont, kit, strokes, channel=9, note_s=2.0)
        for (key, velocity), sound in zip(strokes, sounds, strict=True):
            yield _Raw(f"{soundfont.stem}/kit{kit}", "drums", "", key, velocity / 127, sound)


def _invented() -> Iterator[_Raw]:
    rng = np.random.default_rng(0)
    pitches = range(27, 106, 4)
    for number in range(20):
        for family, tones in (("struck", struck_tones), ("held", held_tones)):
            for pitch, sound in zip(pitches, tones(rng, pitches), strict=True):
                yield _Raw(f"invented/{family}{number}", family, "", pitch, _MIDDLING, sound)


def _trim(sound: Float[np.ndarray, " sample"], struck: bool) -> Float[np.ndarray, " kept"]:
    """Start where the note speaks, and stop where it has died away."""
    size = np.abs(sound)
    start = np.argmax(size > 0.1 * size[: RATE_HZ // 2].max())
    stop = len(size) - np.argmax(size[::-1] > (0.002 if struck else 0.12) * size.max())
    return sound[max(start - 48, 0) : max(stop, start + RATE_HZ // 4)]


def _measure_pitch(sound: Float[np.ndarray, " sample"], key: int) -> float | None:
    """The pitch near ``key`` that explains the low partials; None if it is in another octave."""
    head = sound[: 3 * RATE_HZ // 2]
    power = np.abs(np.fft.rfft(head * np.hanning(2 * len(head))[len(head) :], 4 * RATE_HZ)) ** 2
    total = np.cumsum(power)

    def near(pitch: Float[np.ndarray, "..."], multiples: Sequence[float], width: float) -> float:
        centre = 4 * pitch_to_hz(pitch)[..., None] * np.array(multiples)
        low, high = (
            np.interp(centre * k, np.arange(len(total)), total) for k in (1 / width, width)
        )
        return np.sqrt(high - low).sum(-1)

    grid = key + np.linspace(-0.6, 0.6, 61)
    pitch = grid[np.argmax(near(grid, [1, 2, 3, 4], 1.008))]
    odd, even, half = (near(pitch, m, 1.02) for m in ([1, 3, 5], [2, 4, 6], [0.5, 1.5, 2.5]))
    return None if odd < 0.06 * even or half > 0.6 * (odd + even) else float(pitch)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("material", type=Path)
    parser.add_argument("soundfonts", type=Path, nargs="+")
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments = parser.parse_args()
    build_bank(arguments.material, arguments.soundfonts, arguments.output)
