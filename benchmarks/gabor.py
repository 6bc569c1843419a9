"""The Gabor model on real chords and duets.

python benchmarks/gabor.py CORPUS TABLE [--every N] [--keep FOLDER]
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import soundfile
from corpus import mean_scores, print_row, recordings, seconds
from gabor_chords import RATE_HZ, SECOND_SET, THIRD_SET, Mixture, mix
from numpyro.diagnostics import split_gelman_rubin

import jaxtrans
from jaxtrans import gabor, infer

COUNTS = (1, 2, 3, 4)
SEEDS = 4
GAP = slice(2600, 2820)  # 20 ms in the middle of a chord
CONVERGED = 1.1  # the greatest R-hat that counts as such


class Case(NamedTuple):
    """A chord, and the stem of the files that keep its results, if any do."""

    chord: Mixture
    stem: Path | None

    def run(self, is_count_given: bool = False, seed: int = 0) -> jaxtrans.Transcription:
        notes = len(self.chord.pitches) if is_count_given else None
        path = Path(f"{self.stem}_{notes or 'unknown'}_{seed}.json")
        if self.stem and path.exists():
            return jaxtrans.load(path)
        found = jaxtrans.chord(self.chord.audio, RATE_HZ, notes=notes, seed=seed)
        if self.stem:
            found.save(path)
        return found

    def pitch_f(self, found: jaxtrans.Transcription) -> float:
        true, ours = set(self.chord.pitches), {note.pitch for note in found}
        return 2 * len(true & ours) / (len(true) + len(ours))


def chord_sets(corpus: Path, every: int, keep: Path | None) -> dict[str, list[Case]]:
    """`chords`, whose instruments chose the settings, and two sets of others."""
    chords = [
        Mixture(soundfile.read(path)[0], [note.pitch for note in truth], [])
        for path, truth in recordings(corpus, "chords")
    ]
    sets = {"chords": chords} | {
        name: mix(corpus, folders, np.repeat(COUNTS, 20), seed=0)
        for name, folders in (("second", SECOND_SET), ("third", THIRD_SET))
    }
    return {
        name: [Case(chord, keep and keep / f"{name}_{n}") for n, chord in enumerate(each)][::every]
        for name, each in sets.items()
    }


def residual_share(found: jaxtrans.Transcription) -> float:
    residual, audio = found.posterior["residual"], found.posterior["audio"].sum(axis=0)
    return np.sum(residual**2) / np.sum((residual + audio) ** 2)


def accuracy(name: str, cases: list[Case]) -> None:
    """With the number of notes unknown."""
    pairs = [(case, case.run()) for case in cases]
    counts = np.array([len(case.chord.pitches) for case in cases])
    scores = np.array([case.pitch_f(found) for case, found in pairs])
    chances = [found.posterior["count"][k] for k, (_, found) in zip(counts, pairs, strict=True)]
    confidence, is_right = np.transpose(
        [(n.confidence, n.pitch in case.chord.pitches) for case, found in pairs for n in found]
    )
    print_row(f"{name}: pitch F, K = 1 to 4", [scores[counts == k].mean() for k in COUNTS])
    print_row(f"{name}: pitch F; log loss of K", [scores.mean(), -np.log(chances).mean()])
    print_row(f"{name}: notes over 0.9 that are wrong", [1 - is_right[confidence > 0.9].mean()])
    print_row(f"{name}: residual energy", [np.mean([residual_share(f) for _, f in pairs])])


def given(name: str, cases: list[Case]) -> None:
    """The chords of four notes, with that number given."""
    scores = [case.pitch_f(case.run(True)) for case in cases if len(case.chord.pitches) == 4]
    print_row(f"{name}: pitch F, K = 4 given", [np.mean(scores)])


def mixing(name: str, cases: list[Case]) -> None:
    """R-hat over all chains of four seeds, with the number of notes given.

    It is of the lowest note, the next and so on, so seeds that report different notes fail.
    """
    of_pitch, of_both, ess = [], [], []
    for case in cases:
        runs = [case.run(True, seed) for seed in range(SEEDS)]
        pitch, presence = (
            split_gelman_rubin(1.0 * np.concatenate([run.draws[site] for run in runs]))
            for site in ("cents", "present")
        )
        of_pitch += list(pitch <= CONVERGED)
        of_both += list(np.fmax(pitch, presence) <= CONVERGED)  # NaN if always present
        ess += list(runs[0].posterior["ess"])
    print_row(f"{name}: converged in pitch; and in presence", np.mean([of_pitch, of_both], axis=1))
    print_row(f"{name}: median ESS of a pitch", [np.median(ess)])


def waveform(name: str, cases: list[Case]) -> None:
    """The paper's priors and likelihood, on chords of one or two notes, with the number given."""
    pairs = [
        (case, jaxtrans.chord(case.chord.audio, RATE_HZ, notes=count, prior="waveform"))
        for case in cases
        if (count := len(case.chord.pitches)) <= 2
    ]
    scores = np.mean([(case.pitch_f(found), residual_share(found)) for case, found in pairs], 0)
    print_row(f"{name}, {len(pairs)} chords: pitch F; residual energy", scores)


def gaps(name: str, cases: list[Case]) -> None:
    """With a gap masked: the notes, and how near their sounds come to what was hidden."""
    scores = []
    for case in cases:
        audio = np.ma.array(case.chord.audio)
        audio[GAP] = np.ma.masked
        found, true = jaxtrans.chord(audio, RATE_HZ), case.chord.audio[GAP]
        error = found.posterior["audio"].sum(axis=0)[GAP] - true
        scores.append([case.pitch_f(case.run()), case.pitch_f(found), true.var() / error.var()])
    whole, masked, ratio = np.transpose(scores)
    means = whole.mean(), masked.mean(), 10 * np.log10(ratio).mean()
    print_row(f"{name}, {len(cases)} chords: pitch F whole; masked; dB in the gap", means)


def library(corpus: Path) -> None:
    """The manual's recipe, a ragged batch and a masked gap, on real chords."""
    model, chords = gabor.Model(), recordings(corpus, "chords")[30::20]
    sounds = [soundfile.read(path)[0] for path, _ in chords]
    pitches = np.array([[1.0 * note.pitch for note in truth][:2] for _, truth in chords])
    clips = [model.prepare(each[: 6000 - 1700 * n], RATE_HZ) for n, each in enumerate(sounds)]
    observed = np.ones(len(sounds[0]), bool)
    observed[GAP] = False
    filled = [
        model.prepare(np.where(observed, sounds[0], fill), RATE_HZ, observed=observed)
        for fill in (0, np.random.default_rng(0).normal(0, 10, len(observed)))
    ]
    for each in (model, model.with_prior("waveform")):
        evidence = jax.jit(partial(gabor.log_evidence, each))
        looped = np.array([*map(evidence, clips, pitches)])
        ragged = np.abs(jax.vmap(evidence)(infer.stack(clips), pitches) / looped - 1).max()
        quiet, loud = (evidence(data, pitches[0]) for data in filled)
        label = f"{each.likelihood}, relative: ragged batch against a loop; noise in a masked gap"
        print_row(label, f"{ragged:.1e} / {abs(loud / quiet - 1):.1e}")
    run = infer.sample(gabor.reversible_jump(model, clips[0]), jax.random.key(0))
    found = [note.pitch for note in model.notes(run.draw(0, -1), clips[0])]
    print_row(f"the recipe finds {found} in {pitches[0]}; R-hat", run.rhat.values())


def duets(corpus: Path) -> None:
    pieces, scores = recordings(corpus, "duet")[:2], []
    for path, truth in pieces:
        started = time.perf_counter()
        found = jaxtrans.transcribe(path, model="gabor")
        share = (time.perf_counter() - started) / found.duration_s
        scores.append(jaxtrans.evaluate(truth, found))
    print_row("two duets: frame F / note F", mean_scores(scores, ["frame_f", "note_f"]))
    print_row("time over length, once compiled", [share])


def speed(corpus: Path) -> None:
    path = recordings(corpus, "chords")[-1][0]
    first, *compiled = (seconds(jaxtrans.chord, path) for _ in range(4))
    print_row("a chord of four, in seconds: first; once compiled", [first, min(compiled)])


def main() -> None:
    by_set = {each.__name__: each for each in (accuracy, given, mixing, waveform, gaps)}
    others = {each.__name__: each for each in (library, duets, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("table", choices=[*by_set, *others])
    parser.add_argument("--every", type=int, default=1, help="take one chord in this many")
    parser.add_argument("--keep", type=Path, help="a folder of results, to resume from")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.table in others:
        others[arguments.table](arguments.corpus)
        return
    for name, cases in chord_sets(arguments.corpus, arguments.every, arguments.keep).items():
        by_set[arguments.table](name, cases)


if __name__ == "__main__":
    main()
