"""The bank of single notes that every shipped parameter is trained on.

python -m jaxtrans.training.bank NOTES_DIR SOUNDFONT... -o BANK_DIR
"""

import argparse
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
import soxr
from jaxtyping import Float, Int16

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.pitch import pitch_to_hz
from jaxtrans.training.simulation.tones import held_tones, struck_tones
from jaxtrans.training.soundfonts import render_notes

OVERSAMPLING = 2  # keeps linear interpolation clean when a note is replayed at another speed
STRUCK_FAMILIES = ("piano", "guitar", "struck", "drums")

# General MIDI program: the lowest and highest pitch, by family.
_PROGRAMS = {
    "piano": {0: (21, 108), 1: (21, 108)},
    "guitar": {24: (40, 84), 25: (40, 84), 26: (40, 84), 27: (40, 84)},
    "struck": {
        4: (36, 96), 5: (36, 96), 6: (33, 89), 11: (53, 89), 12: (48, 96), 29: (40, 84),
        32: (28, 60), 33: (28, 60), 34: (28, 60), 45: (40, 84), 46: (30, 100), 105: (48, 84),
    },
    "bowed": {40: (55, 98), 41: (48, 84), 42: (36, 76), 43: (28, 60), 48: (36, 90), 110: (55, 90)},
    "wind": {
        56: (54, 84), 57: (40, 72), 58: (28, 58), 60: (40, 77), 64: (56, 87), 65: (49, 81),
        66: (44, 76), 67: (36, 69), 68: (58, 91), 69: (52, 81), 70: (34, 72), 71: (50, 91),
        72: (74, 104), 73: (60, 96), 74: (60, 96),
    },
    "held": {20: (36, 90), 22: (55, 90), 52: (43, 81), 53: (43, 81), 80: (36, 96)},
}  # fmt: skip
# The first word found in a recorded instrument's name gives its family; the rest are winds.
_WORDS = {
    "piano": "piano", "guitar": "guitar", "pizz": "struck", "electric_bass": "struck",
    "harp": "struck", "violin": "bowed", "cello": "bowed", "double_bass": "bowed",
}  # fmt: skip

_Raw = tuple[str, str, int, Float[np.ndarray, " sample"]]  # instrument, family, pitch, sound


@dataclass(frozen=True)
class Sample:
    """One note, from its attack on. ``pitch`` is measured, and so fractional."""

    pitch: float
    sound: Int16[np.ndarray, " oversample"]

    def audio(self) -> Float[np.ndarray, " sample"]:
        return self.sound[::OVERSAMPLING].astype(np.float32) / 2**15


@dataclass(frozen=True)
class Instrument:
    name: str
    family: str
    samples: list[Sample]

    @property
    def struck(self) -> bool:
        return self.family in STRUCK_FAMILIES

    @property
    def compass(self) -> tuple[int, int]:
        pitches = [round(sample.pitch) for sample in self.samples]
        return min(pitches), max(pitches)


def load_bank(folder: Path) -> list[Instrument]:
    sound = np.asarray(np.memmap(folder / "sound.pcm", np.int16, "r"))
    grouped = defaultdict(list)
    for name, family, pitch, start, stop in json.loads((folder / "index.json").read_text()):
        grouped[name, family].append(Sample(pitch, sound[start:stop]))
    return [Instrument(name, family, samples) for (name, family), samples in grouped.items()]


def build_bank(notes: Path, soundfonts: Sequence[Path], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    index, start = [], 0
    sources = [_recorded(notes), _invented(), *map(_rendered, soundfonts)]
    with (folder / "sound.pcm").open("wb") as file:
        for name, family, key, sound in (note for source in sources for note in source):
            if np.abs(sound).max() < 1e-5:
                continue
            sound = _trim(sound, family in STRUCK_FAMILIES)
            pitch = key if family == "drums" else _measure_pitch(sound, key)
            if pitch is None:
                continue
            sound = soxr.resample(sound.astype(np.float32), RATE_HZ, OVERSAMPLING * RATE_HZ)
            file.write((sound / np.abs(sound).max() * 32_000).astype(np.int16).tobytes())
            index.append((name, family, pitch, start, start + len(sound)))
            start += len(sound)
    (folder / "index.json").write_text(json.dumps(index))


def _recorded(notes: Path) -> Iterator[_Raw]:
    for path in sorted(notes.glob("*/*.flac")):
        name = path.parent.name
        family = next((family for word, family in _WORDS.items() if word in name), "wind")
        yield f"recorded/{name}", family, int(path.stem[:3]), soundfile.read(path)[0]


def _rendered(soundfont: Path) -> Iterator[_Raw]:
    for family, programs in _PROGRAMS.items():
        for program, (low, high) in programs.items():
            velocities = (35, 70, 110) if family == "piano" else (55, 105)
            keys = [(p, v) for i, v in enumerate(velocities) for p in range(low + i, high + 1, 3)]
            for (pitch, _), sound in zip(keys, render_notes(soundfont, program, keys), strict=True):
                yield f"{soundfont.stem}/{program}", family, pitch, sound
    unpitched = [35, 36, 37, 38, 39, 40, 42, 44, 46, 49, 51, 54, 55, 57, 69, 70, 41, 45, 48]
    for kit in (0, 16, 32, 40):
        sounds = render_notes(soundfont, kit, [(key, 100) for key in unpitched], channel=9)
        for key, sound in zip(unpitched, sounds, strict=True):
            yield f"{soundfont.stem}/kit{kit}", "drums", key, sound[:RATE_HZ]


def _invented() -> Iterator[_Raw]:
    rng = np.random.default_rng(0)
    pitches = range(27, 106, 4)
    for number in range(20):
        for family, tones in (("struck", struck_tones), ("held", held_tones)):
            for pitch, sound in zip(pitches, tones(rng, pitches), strict=True):
                yield f"invented/{family}{number}", family, pitch, sound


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
    parser.add_argument("notes", type=Path)
    parser.add_argument("soundfonts", type=Path, nargs="+")
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments = parser.parse_args()
    build_bank(arguments.notes, arguments.soundfonts, arguments.output)
