"""Chords mixed at run time from recordings of single notes, in the form of the set ``chords``."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

RATE_HZ = 11_025
LENGTH = 6_000
PITCHES = range(40, 85)

# The instruments of `chords`, and others in recordings that the second set does not use.
TUNING = (
    "notes/alto_sax.karoryfer_sax", "notes/alto_sax.mtg_sax", "notes/bassoon.tonejs",
    "notes/cello.karoryfer_cello", "notes/cello.tonejs", "notes/clarinet.tonejs",
    "notes/flute.iowa", "notes/flute.vsco2", "notes/horn.tonejs", "notes/soprano_sax.mtg_sax",
    "notes/trombone.vsco2", "notes/trumpet.vsco2", "notes/violin.vsco2",
    "notes/violin_section.vsco2", "notes/tuba.vsco2", "notes/acoustic_guitar.tonejs",
    "notes/nylon_guitar.freepats_guitar", "notes/harp.vsco2", "notes/electric_guitar.tonejs",
    "notes/piano.iowa", "notes/piano.vsco2", "samples/cello_section.versilian",
    "samples/piano.splendid", "samples/strings_pizz.discord", "samples/voice_hum.bainter",
)  # fmt: skip

# Instruments that `chords` lacks, in recordings that TUNING lacks.
SECOND_SET = tuple(
    f"samples/{name}"
    for name in (
        "archtop_guitar.shiny", "cp80.sullivan", "double_bass.meatbass", "electric_bass.growly",
        "electric_guitar.emily", "erhu.aliexpress", "harmonium.tonejs", "marimba.versilian",
        "organ.tonejs", "pianet.sullivan", "piano.headroom", "piano.salamander",
        "steel_guitar.discord", "strings_tremolo.discord", "tenor_sax.mtg",
        "vibraphone.versilian", "voice.hadzi_fia", "wurlitzer.sullivan",
    )
)  # fmt: skip

# Recordings that chose no setting. Other mixtures of the second set's chose three.
THIRD_SET = (
    "notes/baritone_sax.mtg_sax", "notes/cello_section.vsco2", "notes/double_bass.vsco2",
    "notes/double_bass_pizz.karoryfer_bass", "notes/electric_bass.tonejs",
    "notes/nylon_guitar.tonejs", "notes/piano.tonejs", "notes/tenor_sax.vsco2",
    "samples/cello.bigcat", "samples/electric_bass.swag", "samples/electric_guitar.shiny",
    "samples/flute.ixox", "samples/piano.upright_kw", "samples/piano_upright.discord",
    "samples/voice_short.hadzi_fia", "samples/xylophone.vcsl",
)  # fmt: skip


class Mixture(NamedTuple):
    audio: np.ndarray
    pitches: list[int]
    sources: list[str]


def mix(
    corpus: Path, folders: Sequence[str], counts: Sequence[int], seed: int, spread_db: float = 0.0
) -> list[Mixture]:
    """A chord for each count, of different keys, whose levels have a deviation of ``spread_db``."""
    rng = np.random.default_rng(seed)
    instruments = [
        [path for path in sorted((corpus / folder).glob("[0-9]*")) if _pitch(path) in PITCHES]
        for folder in folders
    ]
    chords = []
    for count in counts:
        paths: dict[int, Path] = {}
        while len(paths) < count:
            notes = instruments[rng.integers(len(instruments))]
            path = notes[rng.integers(len(notes))]
            paths[_pitch(path)] = path
        pitches = sorted(paths)
        gains = 10 ** (rng.normal(0, spread_db, count) / 20)
        audio = gains @ np.stack([_excerpt(paths[pitch]) for pitch in pitches])
        sources = [paths[pitch].parent.name for pitch in pitches]
        chords.append(Mixture(0.5 * audio / np.abs(audio).max(), pitches, sources))
    return chords


def _pitch(path: Path) -> int:
    return int(path.stem.partition("_")[0])


def _excerpt(path: Path) -> np.ndarray:
    """At unit power, from 50 ms after the note first reaches a tenth of its peak."""
    audio, rate = soundfile.read(path)
    audio = soxr.resample(audio, rate, RATE_HZ)
    start = np.argmax(np.abs(audio) > 0.1 * np.abs(audio).max()) + RATE_HZ // 20
    excerpt = np.pad(audio, (0, LENGTH + RATE_HZ // 20))[start : start + LENGTH]
    return excerpt / excerpt.std()
