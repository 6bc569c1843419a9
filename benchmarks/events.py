"""The default model on real recordings.

python benchmarks/events.py CORPUS accuracy [--keep DIR]    notes, the ablation and calibration
python benchmarks/events.py CORPUS piano                    velocity and the pedal
python benchmarks/events.py CORPUS unpitched                false notes in speech and drums
python benchmarks/events.py CORPUS names                    --instruments auto
python benchmarks/events.py CORPUS learn                    a profile from half of singing
python benchmarks/events.py CORPUS given                    a tenth of the notes given
python benchmarks/events.py CORPUS intervals                posterior intervals for a count
"""

import argparse
import csv
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from corpus import SETS, calibration_error, mean_scores, outcomes, print_row, recordings

import jaxtrans
from jaxtrans import Note, Transcription, events
from jaxtrans.audio.recording import Recording
from jaxtrans.core.music.instruments import known_part
from jaxtrans.models.events.data import pack
from jaxtrans.models.events.decode.evidence import Evidence
from jaxtrans.models.events.decode.hypothesis import Hypothesis
from jaxtrans.models.events.decode.preparing import gather_evidence
from jaxtrans.models.events.reading.reader import PlaceReader, Surroundings
from jaxtrans.tasks.evaluate import match_notes, merge_unisons

COLUMNS = ("note_f", "note_offset_f", "frame_f")
FURTHER_SETS = ("singing", "flute", "violin", "lied")
PIANOS = SETS[:3]
THRESHOLDS = (0.5, 0.55, 0.6, 0.65)  # the proposal alone is given the best of these
ALONE = {
    **dict.fromkeys(PIANOS, "piano"),
    **dict.fromkeys(("voice", "singing"), "voice"),
    **{name: name for name in ("guitar", "flute", "violin")},
    "solo": None,  # each file names its own
}
WINDOW_S, DRAWS = 3.0, 60


def proposal_alone(model: events.Model, evidence: Evidence, threshold: float) -> Transcription:
    """With all that needs no likelihood: the shifts of the edges, sung keys and the pedal."""
    first = Hypothesis.proposed(model, evidence)
    found, alive, ends_s = first.revised(model, evidence, first.candidates.mass > threshold)
    notes = pack(found.key, found.onset_s, ends_s, found.held, alive, len(alive))
    reader, around = PlaceReader(model, evidence), Surroundings(model.templates[0], 0, np.ones(1))
    return reader.finish(
        reader.read(notes._replace(amplitude=10 * notes.amplitude), around, found.given)
    )


def accuracy(corpus: Path, keep: Path | None) -> None:
    model, alone, full, pairs = events.Model(), [], [], []
    for name in SETS + FURTHER_SETS:
        by_threshold, scores, pairs_in_set = [], [], []
        for path, truth in recordings(corpus, name):
            with Recording(path) as recording:
                evidence = gather_evidence(model, recording)
                plain = [proposal_alone(model, evidence, each) for each in THRESHOLDS]
            found = jaxtrans.transcribe(path)
            by_threshold.append([jaxtrans.evaluate(truth, each) for each in plain])
            scores.append(jaxtrans.evaluate(truth, found))
            pairs_in_set += outcomes(truth, found)
            for ending in ("csv", "mid") if keep else ():
                found.save(keep / name / f"{path.stem}.{ending}", overwrite=True)
        alone.append([mean_scores(each, COLUMNS) for each in zip(*by_threshold, strict=True)])
        full.append(mean_scores(scores, COLUMNS))
        pairs.append(pairs_in_set)
    nine = slice(len(SETS))
    best = int(np.mean(alone[nine], axis=0)[:, 0].argmax())
    header = f"proposal alone (at {THRESHOLDS[best]})", "`events`", "calibration error"
    print_row("set", *header, header=True)
    for name, first, second, each in zip(SETS + FURTHER_SETS, alone, full, pairs, strict=True):
        print_row(name, first[best], second, [calibration_error(each)])
        if name == SETS[-1]:
            pooled = calibration_error([pair for each in pairs[nine] for pair in each])
            means = np.mean(alone[nine], axis=0)[best], np.mean(full[nine], axis=0)
            print_row("**these nine**", *means, [pooled])


def piano(corpus: Path) -> None:
    print_row("set", "velocity r", "pedal F", header=True)
    for name in PIANOS:
        correlations, pedal_scores = [], []
        for path, truth in recordings(corpus, name):
            found = jaxtrans.transcribe(path)
            pairs = match_notes(truth.notes, found.notes)
            velocities = [(truth.notes[i].velocity, found.notes[j].velocity) for i, j in pairs]
            correlations.append(np.corrcoef(np.transpose(velocities))[0, 1])
            if (spans := path.with_suffix(".pedal.csv")).exists():
                _, *rows = csv.reader(spans.read_text().splitlines())
                pedal_scores.append(pedal_f(np.array(rows, float), found.pedal))
        print_row(name, [np.mean(correlations)], [np.mean(pedal_scores)] if pedal_scores else "")


def pedal_f(truth: Sequence, found: Sequence) -> float:
    """Over frames of 10 ms. A piece with no pedal scores 1 for under a second of it."""
    true, said = (
        {t for down, up in spans for t in range(max(0, round(100 * down)), round(100 * up))}
        for spans in (truth, found)
    )
    return 2 * len(true & said) / (len(true) + len(said)) if true else float(len(said) < 100)


def unpitched(corpus: Path) -> None:
    warnings.simplefilter("ignore", jaxtrans.JaxtransWarning)
    for name in ("speech", "drums"):
        found = [jaxtrans.transcribe(path) for path in sorted((corpus / name).glob("*.flac"))]
        print_row(name, [np.mean([60 * len(each) / each.duration_s for each in found])])


def names(corpus: Path) -> None:
    print_row("set", "notes rightly named", "files with one part", header=True)
    for name, instrument in ALONE.items():
        shares, single = [], []
        for path, truth in recordings(corpus, name):
            found = jaxtrans.transcribe(path, instruments="auto")
            right = instrument or known_part(truth.notes[0].instrument)
            shares.append(np.mean([known_part(note.instrument) == right for note in found]))
            single.append(len({note.instrument for note in found}) == 1)
        print_row(name, [np.mean(shares)], [np.mean(single)])


def learn(corpus: Path) -> None:
    print_row("learned from", "note F of the others", "with the profile", header=True)
    files = recordings(corpus, "singing")
    halves = {"the first five": files[:5], "the last five": files[5:]}
    for (label, taught), others in zip(halves.items(), reversed(halves.values()), strict=True):
        profile = jaxtrans.learn([(path, truth) for path, truth in taught])
        scores = [
            [note_f(truth, jaxtrans.transcribe(path, profile=each)) for path, truth in others]
            for each in (None, profile)
        ]
        print_row(label, *np.mean(scores, axis=1, keepdims=True))


def given(corpus: Path) -> None:
    """The same true notes are left out of both scores, each with the found note that it matches."""
    print_row("set", "note F of the others", "with a tenth given", header=True)
    for name in ("piano_close", "piano_grand", "guitar", "quartet", "singing", "violin"):
        scores = []
        for path, truth in recordings(corpus, name):
            notes = merge_unisons(truth.notes)
            picks = np.random.default_rng(0).permutation(len(notes))
            known, rest = ([notes[i] for i in part] for part in np.split(picks, [len(notes) // 10]))
            results = [jaxtrans.transcribe(path, given=each) for each in (None, known)]
            scores.append([note_f(Transcription(rest), without(each, known)) for each in results])
        print_row(name, *np.mean(scores, axis=0)[:, None])


def without(found: Transcription, known: Sequence[Note]) -> Transcription:
    matched = {index for _, index in match_notes(known, found.notes)}
    return Transcription([note for index, note in enumerate(found) if index not in matched])


def note_f(truth: Transcription, found: Transcription) -> float:
    return jaxtrans.evaluate(truth, found)["note_f"]


def intervals(corpus: Path) -> None:
    """The 5% and 95% quantiles of the number of onsets in each whole window."""
    print_row("set", "windows", "hold the truth", "mean width", header=True)
    for name in ("guitar", "piano_close"):
        held, widths = [], []
        for path, truth in recordings(corpus, name):
            found = jaxtrans.transcribe(path, samples=DRAWS)
            edges_s = np.arange(0, found.duration_s + 1e-6, WINDOW_S)
            true, *drawn = (
                np.histogram([note.onset_s for note in notes], edges_s)[0]
                for notes in (truth, *found.samples)
            )
            low, high = np.quantile(drawn, [0.05, 0.95], axis=0)
            held += list((low <= true) & (true <= high))
            widths += list(high - low)
        print_row(name, str(len(held)), [np.mean(held)], [np.mean(widths)])


if __name__ == "__main__":
    measures = {each.__name__: each for each in (piano, unpitched, names, learn, given, intervals)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("corpus", type=Path)
    parser.add_argument("measure", nargs="?", default="accuracy", choices=["accuracy", *measures])
    parser.add_argument("--keep", type=Path, help="a folder for the notes, as SET/X.csv and .mid")
    arguments = parser.parse_args()
    jaxtrans.use_compile_cache()
    if arguments.measure == "accuracy":
        accuracy(arguments.corpus, arguments.keep)
    else:
        measures[arguments.measure](arguments.corpus)
