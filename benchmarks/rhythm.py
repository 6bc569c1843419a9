"""Beats, keys, spelling, and the speed of notation.

python benchmarks/rhythm.py CORPUS beats|spelling|speed
"""

import csv
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import mir_eval
import numpy as np
from corpus import print_row, seconds

import jaxtrans
from jaxtrans import Transcription
from jaxtrans.formats.notation import encode_musicxml
from jaxtrans.formats.notation.keys import KeyStatistics, find_keys
from jaxtrans.formats.profiles import shipped_arrays
from jaxtrans.training.rhythm.scores import read_score
from jaxtrans.training.rhythm.spelling import pitches_of

SETS = {"tempo": ".mid", "beats": ".flac", "cases/tunes": ".mid"}


def rows(played: Path, kind: str) -> list[dict[str, str]]:
    with played.with_suffix(f".{kind}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def beat_scores(played: Path, hinted: bool) -> list[float]:
    """The hint is the true median tempo, to the nearest ten and within the range allowed."""
    time_s, downbeat = np.array(
        [(r["time_s"], r["downbeat"]) for r in rows(played, "beats")], float
    ).T
    bpm = np.clip(round(60 / np.median(np.diff(time_s)), -1), 24, 250)
    found = jaxtrans.beats(played, bpm=bpm if hinted else None)
    beats = found.beats
    pairs = (time_s, beats.time_s), (time_s[downbeat > 0], beats.time_s[beats.downbeat])
    scores = [mir_eval.beat.f_measure(*pair) for pair in pairs]
    return scores + (notation_scores(played, found) if played.suffix == ".mid" else [])


def notation_scores(played: Path, found: Transcription) -> list[float]:
    """Two and four beats a bar count as one metre, as do six and twelve."""
    root, truth = ElementTree.fromstring(encode_musicxml(found)), rows(played, "signature")[0]
    tops = truth["metre"].split("/")[0], root.findtext(".//time/beats")
    names = Counter()
    for note in root.iterfind(".//note[pitch]"):
        if note.find("tie[@type='stop']") is None:
            step, octave = (note.findtext(f"pitch/{tag}") for tag in ("step", "octave"))
            alter = int(note.findtext("pitch/alter", "0"))
            names[step + "#" * alter + "b" * -alter + octave] += 1
    true = Counter({row["name"]: int(row["count"]) for row in rows(played, "spelling")})
    keys = [Counter(map(semitones, each.elements())) for each in (true, names)]
    return [
        len({{"4": "2", "12": "6"}.get(top, top) for top in tops}) == 1,
        truth["fifths"] == root.findtext(".//fifths"),
        (true & names).total() / (keys[0] & keys[1]).total(),
    ]


def semitones(name: str) -> int:
    return "C D EF G A B".index(name[0]) + name.count("#") - name.count("b") + 12 * int(name[-1])


def beats(corpus: Path) -> None:
    print_row("set", "beat F / downbeat F / metre / key signature / spelling", header=True)
    for name, suffix in SETS.items():
        truths = sorted((corpus / name).glob("*.beats.csv"))
        files = [path.with_suffix("").with_suffix(suffix) for path in truths]
        for hinted in (False, True):
            scores = np.mean([beat_scores(played, hinted) for played in files], axis=0)
            print_row(name + ", with --bpm" * hinted, scores)


def spelling(corpus: Path) -> None:
    """On the quarter of the scores that the statistics were not counted in, given their bars."""
    statistics, scores = KeyStatistics(**shipped_arrays("notation")), []
    for score in map(read_score, sorted(corpus.glob("scores/*.mxl"))[::4]):
        keys, names = find_keys(pitches_of(score), statistics)
        right = np.mean(names == score.notes["name"])
        scores.append([keys[0].fifths == score.bars["fifths"][0], right])
    print_row("opening key signature / spelling", np.mean(scores, axis=0))


def speed(corpus: Path) -> None:
    """By the clock, once compiled. The audio's time includes its transcription."""
    minute = jaxtrans.load(next(corpus.glob("tempo/mozart*1.mid")))
    for source in (minute, sorted(corpus.glob("beats/*.flac"))[0]):
        length_s = jaxtrans.beats(source).duration_s
        kind = "notes" if source is minute else "audio"
        print_row(
            f"beats from {kind}, times real time", [length_s / seconds(jaxtrans.beats, source)]
        )
    minute = jaxtrans.beats(minute)
    for count in (5, 50):
        shifts_s = (minute.duration_s + 1) * np.arange(count)
        columns = [np.add.outer(shifts_s, minute.beats.time_s).ravel()]
        columns += [np.tile(each, count) for each in minute.beats[1:5]]
        notes = [note.shifted(shift_s) for shift_s in shifts_s for note in minute]
        long = replace(minute, notes=notes, beats=jaxtrans.Beats(*columns, minute.beats.metre))
        print_row(f"MusicXML for {count} minutes, s", [seconds(encode_musicxml, long)])


if __name__ == "__main__":
    {"beats": beats, "spelling": spelling, "speed": speed}[sys.argv[2]](Path(sys.argv[1]))
