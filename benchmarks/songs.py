"""Whole songs with ``instruments="auto"``: drums, bass, voice and named notes.

python benchmarks/songs.py CORPUS accuracy|invented|separation [FOLDER_FOR_RESULTS]
"""

import csv
import sys
from pathlib import Path

import mir_eval
import numpy as np
import soundfile
import soxr
from corpus import print_row, recordings
from parts import si_sdr

import jaxtrans
from jaxtrans import Note, Transcription
from jaxtrans.audio.recording import Recording
from jaxtrans.core.music.drums import PIECES, pitched, struck
from jaxtrans.core.music.pitch import hz_to_pitch
from jaxtrans.models.parts.drums import DrumRules, find_strokes
from jaxtrans.tasks.evaluate import match_notes, merge_unisons

LOWEST_TRACKED = 33  # the bass's truth comes from a pitch tracker that reports nothing lower


def family(note: Note) -> str:
    words = note.instrument.split("_")
    return next((each for each in ("bass", "guitar", "piano", "voice") if each in words), "other")


def drums_f(truth: Path, found: Transcription) -> float:
    """Kick, snare and hi-hat together, each within 50 ms."""
    rows, hits, total = list(csv.DictReader(truth.read_text().splitlines())), 0, 0
    for name in ("kick", "snare", "hat"):
        true = np.array([float(row["time_s"]) for row in rows if row["drum"] == name])
        heard = np.array([n.onset_s for n in struck(found) if n.pitch in sum(PIECES[name], ())])
        hits += len(mir_eval.util.match_events(true, heard, 0.05))
        total += len(true) + len(heard)
    return 2 * hits / total


def line_f(truth: Path, found: Transcription, name: str, lowest: int = 0) -> float:
    """Frames of 10 ms within a semitone, but for those in which we hear a note under ``lowest``."""
    hz = np.loadtxt(truth, delimiter=",", skiprows=1)[:, 1]
    heard = np.full(len(hz), np.nan)
    for note in (note for note in pitched(found) if family(note) == name):
        heard[round(100 * note.onset_s) : round(100 * note.offset_s)] = note.pitch
    hz, heard = hz[~(heard < lowest)], heard[~(heard < lowest)]
    hits = np.sum(abs(heard - hz_to_pitch(hz.clip(1))) < 1)
    return 2 * hits / (np.sum(hz > 0) + np.isfinite(heard).sum())


def named_note_f(truth: Transcription, found: Transcription) -> float:
    hits = total = 0
    for name in ("bass", "guitar", "piano", "voice", "other"):
        true, heard = (
            merge_unisons([n for n in pitched(each) if family(n) == name])
            for each in (truth, found)
        )
        hits, total = hits + len(match_notes(true, heard)), total + len(true) + len(heard)
    return 2 * hits / total


def scores(path: Path, found: Transcription) -> dict[str, float]:
    each = {}
    if (truth := path.with_suffix(".drums.csv")).exists():
        each["drums F"] = drums_f(truth, found)
    for name in ("bass", "voice"):
        if (truth := path.with_suffix(f".{name}.csv")).exists():
            each[f"{name} F"] = line_f(truth, found, name)
            if name == "bass":
                each["bass F from A1 up"] = line_f(truth, found, name, LOWEST_TRACKED)
    if (truth := path.with_suffix(".notes.csv")).exists():
        each["note F"] = jaxtrans.evaluate(truth, found)["note_f"]
        each["named note F"] = named_note_f(jaxtrans.load(truth), found)
    return each


def accuracy(corpus: Path, results: Path | None = None) -> None:
    print_row("set", "measure", "mean", header=True)
    for name in ("band", "band_drums", "band_voice", "band_notes"):
        rows = []
        for path in sorted((corpus / name).glob("*.flac")):
            found = jaxtrans.transcribe(path, instruments="auto")
            rows.append(scores(path, found))
            if results:
                (results / name).mkdir(parents=True, exist_ok=True)
                found.save(results / name / f"{path.stem}.csv", overwrite=True)
        for measure in dict.fromkeys(measure for row in rows for measure in row):
            print_row(name, measure, [np.mean([row[measure] for row in rows if measure in row])])


def invented(corpus: Path) -> None:
    print_row("set without drums", "strokes", header=True)
    for name in ("piano_grand", "guitar", "quartet", "band_notes", "singing", "speech"):
        count = 0
        for path in (corpus / name).glob("*.flac"):
            with Recording(path) as recording:
                count += len(find_strokes(DrumRules(), recording, named=False))
        print_row(name, str(count))


def separation(corpus: Path) -> None:
    """Real drums under synthesised bands, at the same power, for 12 s."""
    gains, rate = [], 16_000
    kits = sorted((corpus / "drums").glob("*.flac"))
    for kit, (band, _) in zip(kits, recordings(corpus, "band_notes"), strict=False):
        sounds = [soxr.resample(*soundfile.read(path), rate)[: 12 * rate] for path in (kit, band)]
        drums, rest = (each[: min(map(len, sounds))] / each.std() / 20 for each in sounds)
        heard = jaxtrans.separate(drums + rest, rate, instruments="drums").audio["drums"]
        gains.append(si_sdr(heard, drums) - si_sdr(drums + rest, drums))
    print_row("SI-SDR gain of the drums, dB", gains, [np.mean(gains)])


if __name__ == "__main__":
    run = {"accuracy": accuracy, "invented": invented, "separation": separation}[sys.argv[2]]
    run(Path(sys.argv[1]), *map(Path, sys.argv[3:]))
