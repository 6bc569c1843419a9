"""Parts and separation: the eigen model, and the default model with its help.

python benchmarks/parts.py CORPUS accuracy|tables|speed
"""

import sys
from itertools import combinations
from pathlib import Path

import numpy as np
import soundfile
from corpus import mean_scores, print_row, recordings, seconds

import jaxtrans
from jaxtrans import Transcription
from jaxtrans.core.music.instruments import INSTRUMENTS
from jaxtrans.tasks.evaluate import match_notes


def names(truth: Transcription) -> list[str]:
    return sorted({note.instrument for note in truth})


def scored(path: Path, truth: Transcription, model: str, named: bool) -> list[float]:
    """Part frame F, and the share of the notes found that carry the right name."""
    known = {"instruments": names(truth)} if named else {"parts": len(names(truth))}
    found = jaxtrans.transcribe(path, model=model, **known)
    pairs = match_notes(truth.notes, found.notes)
    return [
        jaxtrans.evaluate(truth, found)["part_frame_f"],
        np.mean([truth.notes[i].instrument == found.notes[j].instrument for i, j in pairs]),
    ]


def si_sdr(estimate: np.ndarray, true: np.ndarray) -> float:
    scaled = true * (estimate @ true) / (true @ true)
    return 10 * np.log10(np.sum(scaled**2) / np.sum((estimate - scaled) ** 2))


def accuracy(corpus: Path) -> None:
    gains = []
    for path, truth in recordings(corpus, "quartet"):
        mix = soundfile.read(path)[0]
        parts = jaxtrans.separate(path, instruments=names(truth)).audio
        stems = {
            n: soundfile.read(corpus / "solo" / f"{path.stem}_{n}.flac")[0] for n in names(truth)
        }
        gains.append([si_sdr(parts[n], stem) - si_sdr(mix, stem) for n, stem in stems.items()])
    print_row(f"SI-SDR gain, dB: {' / '.join(stems)}; mean", np.mean(gains, 0), [np.mean(gains)])
    sets = ("duet", "quartet", "trio")
    print_row("model", "instruments", *sets, header=True)
    for model in ("eigen", "events"):
        for named in (False, True):
            means = [
                np.mean([scored(*each, model, named) for each in recordings(corpus, s)], 0)
                for s in sets
            ]
            print_row(model, "named" if named else "blind", *means)


def tables(corpus: Path) -> None:
    """Every mixture of two to four stems of the first two chorales, for 22 s as in the paper."""
    stems = recordings(corpus, "solo")[:8]
    measures = ["part_frame_f", "frame_f", "part_note_f", "overlap_ratio"]
    variants = {
        "HPET": lambda parts: {"parts": len(parts)},
        "HPET, families": lambda parts: {"instruments": [INSTRUMENTS[p].family for p in parts]},
        "HPET, instruments": lambda parts: {"instruments": parts},
        "PET": lambda parts: {"parts": len(parts), "prior": "pet"},
        "NMF": lambda parts: {"parts": len(parts), "prior": "nmf"},
    }

    def scores(mixed: tuple, variant: str) -> dict[str, float]:
        sounds, rates = zip(*(soundfile.read(path) for path, _ in mixed), strict=True)
        notes = [note for _, each in mixed for note in each if note.offset_s <= 22]
        truth = Transcription(notes)
        audio = sum(sounds)[: int(truth.duration_s * rates[0])]
        options = variants[variant](names(truth))
        return jaxtrans.evaluate(
            truth, jaxtrans.transcribe(audio, rates[0], model="eigen", **options)
        )

    print_row(" / ".join(measures), "two", "three", "four", header=True)
    for variant in variants:
        mixtures = [[*combinations(stems[:4], n), *combinations(stems[4:], n)] for n in (2, 3, 4)]
        print_row(
            variant, *(mean_scores([scores(m, variant) for m in ms], measures) for ms in mixtures)
        )


def speed(corpus: Path) -> None:
    """On the quartets end to end, once compiled."""
    quartets = recordings(corpus, "quartet")
    sounds, rates = zip(*(soundfile.read(path) for path, _ in quartets), strict=True)
    audio, named = np.concatenate(sounds), {"instruments": names(quartets[0][1])}
    print_row("options", f"seconds for {len(audio) / rates[0]:.0f} s", header=True)
    for options in ({}, named, {"model": "eigen", "parts": 4}):
        jaxtrans.transcribe(sounds[0], rates[0], **options)
        print_row(" ".join(options), [seconds(jaxtrans.transcribe, audio, rates[0], **options)])


if __name__ == "__main__":
    {"accuracy": accuracy, "tables": tables, "speed": speed}[sys.argv[2]](Path(sys.argv[1]))
