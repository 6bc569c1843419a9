"""Make one of the three files that rhythm and notation ship.

python -m jaxtrans.training.rhythm notes|audio|notation CORPUS [SOUNDFONT...] -o OUTPUT.npz
"""

import argparse
from pathlib import Path

import numpy as np

from jaxtrans.core.results.profile import Profile
from jaxtrans.formats.profiles import load_profile, save_profile
from jaxtrans.rhythm.beats.network import FOR_AUDIO, FOR_NOTES, NetworkWeights
from jaxtrans.training.rhythm import audio_examples, fitting
from jaxtrans.training.rhythm.note_examples import PerformedScores, draw_example
from jaxtrans.training.rhythm.performing import read_match
from jaxtrans.training.rhythm.scores import read_score
from jaxtrans.training.rhythm.spelling import count_statistics

_EXAMPLES = {"notes": 20_000, "audio": 1120}
_STEPS = {"notes": 7000, "audio": 4500}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["notes", "audio", "notation"])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("soundfonts", type=Path, nargs="*")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--examples", type=int, help="how many performances to simulate")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--start", type=Path, help="weights to go on from")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    if given.kind == "audio" and not given.soundfonts:
        parser.error("the network for audio needs at least one soundfont")

    def save(arrays: NetworkWeights) -> None:
        plain = {name: np.asarray(each, np.float32) for name, each in arrays.items()}
        save_profile(Profile(given.output.stem, plain), given.output, overwrite=True)

    scores = [read_score(path) for path in sorted(given.corpus.glob("scores/*.mxl"))]
    if given.kind == "notation":  # every fourth score is kept back for the benchmark
        save(count_statistics([each for n, each in enumerate(scores) if n % 4])._asdict())
        return
    matches = sorted(given.corpus.glob("performances_matched/*.match.csv"))
    repertoire = PerformedScores(scores, [read_match(path) for path in matches])
    rng, count = np.random.default_rng(given.seed), given.examples or _EXAMPLES[given.kind]
    if given.kind == "notes":
        packed = fitting.pack(rng, (draw_example(rng, repertoire) for _ in range(count)), 10)
        architecture, batches = FOR_NOTES, fitting.both_readings(rng, packed, length=128, count=24)
    else:
        studio = audio_examples.BandStudio(given.corpus)
        soundfonts = np.resize(given.soundfonts, -(-count // audio_examples.CLIPS_A_RUN))
        runs = (audio_examples.draw_examples(rng, repertoire, studio, each) for each in soundfonts)
        packed = fitting.pack(rng, (example for run in runs for example in run), 20)
        architecture, batches = FOR_AUDIO, fitting.varied_crops(rng, packed, length=600, count=6)
    start = given.start and dict(load_profile(given.start).arrays)
    fitting.fit(batches, architecture, given.steps or _STEPS[given.kind], save, start)


if __name__ == "__main__":
    main()
