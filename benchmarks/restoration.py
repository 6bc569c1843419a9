"""How well restore, separate and edit give sound back, and how quickly.

python benchmarks/restoration.py CORPUS restore separate edit speed
"""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile
import soxr
from corpus import print_row, recordings

import jaxtrans
from jaxtrans import Transcription

RESTORED_SETS = ("piano_grand", "guitar", "quartet", "singing", "flute", "beats")
KINDS = ("clean", "dropouts_20", "dropouts_80", "clipped", "clicks", "hiss")
SCORE_TRACKS = {
    f"instrument_{n}": name
    for n, name in enumerate(("violin", "clarinet", "saxophone", "bassoon"), 1)
}
EDITED_S = 20  # of each recording
APART_S = 1.0  # between two edited notes' onsets


def ratio_db(true: np.ndarray, other: np.ndarray) -> float:
    return 10 * np.log10(np.sum(true**2) / (np.sum((true - other) ** 2) + 1e-20))


def si_sdr(true: np.ndarray, other: np.ndarray) -> float:
    return ratio_db(true * np.sum(other * true) / np.sum(true**2), other)


def dropouts(kind: str, length: int, rate: int) -> list[slice]:
    starts = (np.arange(0.7, length / rate - 1, 0.9) * rate).astype(int)
    return [slice(start, start + int(kind[-2:]) * rate // 1000) for start in starts]


def damaged(kind: str, clean: np.ndarray, rate: int, rng: np.random.Generator) -> np.ndarray:
    sound = clean.copy()
    if kind.startswith("dropouts"):
        for gap in dropouts(kind, len(clean), rate):
            sound[gap] = 0
    elif kind == "clipped":  # until the ratio is 10 dB
        some, levels = clean[:: 1 + len(clean) // 200_000], np.linspace(0.01, 0.5, 200)
        level = levels[np.argmin([abs(ratio_db(some, some.clip(-t, t)) - 10) for t in levels])]
        sound = clean.clip(-level, level)
    elif kind == "clicks":  # ten a second, in every channel
        std = clean.std()
        for start in rng.integers(len(clean) - rate // 100, size=round(10 * len(clean) / rate)):
            size = int(rate * rng.uniform(0.2, 1.5) / 1000)
            burst = np.exp(-3 * np.arange(size) / size) * rng.normal(size=size)
            sound[start : start + size].T[...] += std * rng.uniform(1, 4) * burst
    elif kind == "hiss":  # 15 dB under the music
        sound += clean.std() * 10 ** (-15 / 20) * rng.normal(size=clean.shape)
    return sound


def restore(corpus: Path) -> None:
    """Six seconds of the second and fourth recordings of each set."""
    rng, scores, covered = np.random.default_rng(0), {}, {}
    for name in RESTORED_SETS:
        for path in sorted((corpus / name).glob("*.flac"))[1:4:2]:
            sound, rate = soundfile.read(path)
            clean = sound[3 * rate : 9 * rate] / (2 * np.abs(sound[3 * rate : 9 * rate]).max())
            for kind in KINDS:
                heard = damaged(kind, clean, rate, rng)
                found = jaxtrans.restore(heard, rate, denoise=kind == "hiss")
                if kind.startswith("dropouts"):
                    gaps = dropouts(kind, len(clean), rate)
                    score = np.mean([ratio_db(clean[gap], found.audio[gap]) for gap in gaps])
                elif kind == "clean":
                    score = min(100, ratio_db(clean, found.audio))
                else:
                    score = ratio_db(clean, found.audio) - ratio_db(clean, heard)
                within = (np.abs(found.audio - clean) < 1.645 * found.std)[found.std > 0]
                scores.setdefault(kind, []).append(score)
                covered.setdefault(kind, []).append(within.mean() if within.size else np.nan)
    print_row("damage", "dB", "90% intervals that hold", header=True)
    for kind in KINDS:
        print_row(kind, [np.mean(scores[kind])], [np.mean(covered[kind])])


def separate(corpus: Path) -> None:
    """The stereo mixture pans the four stems evenly from left to right."""
    gains: dict[str, list] = {}
    angles = np.linspace(0.1, 0.4, 4) * np.pi
    for path, truth in recordings(corpus, "quartet"):
        (mix, rate), names = soundfile.read(path), sorted({note.instrument for note in truth})
        stems = [soundfile.read(corpus / "solo" / f"{path.stem}_{name}.flac")[0] for name in names]
        placed = [np.outer(s, [np.cos(a), np.sin(a)]) for s, a in zip(stems, angles, strict=True)]
        for label, sound, true, options in (
            ("--given", mix, stems, {"given": truth}),
            ("--given, stereo", sum(placed), placed, {"given": truth}),
            ("--score", mix, stems, {"score": path.with_suffix(".score.mid")}),
            ("--instruments", mix, stems, {"instruments": names}),
        ):
            found = jaxtrans.separate(sound, rate, **options).audio
            parts = {SCORE_TRACKS.get(name, name): part for name, part in found.items()}
            each = [
                si_sdr(t, parts[n]) - si_sdr(t, sound) for n, t in zip(names, true, strict=True)
            ]
            gains.setdefault(label, []).append(each)
    print_row("SI-SDR gain, dB", " / ".join(names), "mean", header=True)
    for label, rows in gains.items():
        print_row(label, np.mean(rows, axis=0), [np.mean(rows)])


def with_edits(notes: Transcription) -> dict[jaxtrans.Note, jaxtrans.Note | None]:
    """Notes of over 0.3 s, a second apart: in turn taken out, raised, taken out and lowered."""
    rng, edits, last_s = np.random.default_rng(0), {}, -APART_S
    for note in sorted(notes, key=lambda note: note.onset_s + rng.uniform(0, 0.2)):
        if note.duration_s > 0.3 and note.onset_s >= last_s + APART_S:
            step, last_s = (0, 1, 0, -1)[len(edits) % 4], note.onset_s
            edits[note] = replace(note, pitch=note.pitch + step) if step else None
    return edits


def edited(notes: Transcription, edits: dict) -> Transcription:
    return Transcription([new for note in notes if (new := edits.get(note, note))])


def edit(corpus: Path) -> None:
    """The notes are those that transcribe finds. An edit counts if transcribe then has no note of
    the old pitch within 0.1 s of its onset and, for a move, has one of the new pitch."""

    def has(found: Transcription, note: jaxtrans.Note) -> bool:
        return any(n.pitch == note.pitch and abs(n.onset_s - note.onset_s) < 0.1 for n in found)

    print_row("heard as edited", "taken out", "moved", "all", "edits", header=True)
    for name in ("duet", "piano_grand"):
        outcomes: dict[bool, list[bool]] = {False: [], True: []}
        for path, _ in recordings(corpus, name):
            sound, rate = soundfile.read(path, frames=EDITED_S * soundfile.info(path).samplerate)
            edits = with_edits(before := jaxtrans.transcribe(sound, rate))
            changed = jaxtrans.edit(sound, rate, before=before, after=edited(before, edits))
            found = jaxtrans.transcribe(changed.audio, rate)
            for old, new in edits.items():
                outcomes[bool(new)].append(not has(found, old) and (not new or has(found, new)))
        every = outcomes[False] + outcomes[True]
        print_row(name, *([np.mean(each)] for each in (*outcomes.values(), every)), str(len(every)))


def speed(corpus: Path, seconds: int = 300) -> None:
    """Processor time over the audio's length, at 44.1 kHz in stereo, with any compiling."""
    sounds, notes, start_s = [], [], 0.0
    for path, truth in recordings(corpus, "piano_grand"):
        sounds.append(soxr.resample(*soundfile.read(path), 44_100))
        notes += [note.shifted(start_s) for note in truth]
        start_s += len(sounds[-1]) / 44_100
    mono = np.concatenate([s / (2 * np.abs(s).max()) for s in sounds])[: seconds * 44_100]
    clean = np.stack([mono, 0.6 * mono + 0.4 * np.roll(mono, 300)], axis=1)
    before = Transcription([note for note in notes if note.onset_s < len(clean) / 44_100])
    runs = [("restore", kind, {"denoise": kind == "hiss"}) for kind in KINDS]
    runs += [("edit", "clean", {"before": before, "after": edited(before, with_edits(before))})]
    print_row("command", "input", "time over length", header=True)
    with tempfile.TemporaryDirectory() as folder:
        for command, kind, options in runs:
            sound = damaged(kind, clean, 44_100, np.random.default_rng(0))
            soundfile.write(path := Path(folder, f"{kind}.wav"), sound, 44_100, "PCM_16")
            start = time.process_time()
            report = jaxtrans.batch(command, path, Path(folder, "out"), **options)
            cost = (time.process_time() - start) * 44_100 / len(clean)
            print_row(command, f"{kind}: {report.summaries[path]}", [cost])


if __name__ == "__main__":
    for measure in sys.argv[2:]:
        {each.__name__: each for each in (restore, separate, edit, speed)}[measure](
            Path(sys.argv[1])
        )
