"""The eigen model's library on real duets: its recipes, ragged batches and masked gaps.

python benchmarks/eigen.py CORPUS
"""

import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import soundfile
from corpus import print_row, recordings

import jaxtrans
from jaxtrans import Transcription, eigen, infer

KEY, MODEL = jax.random.key(0), eigen.Model(parts=2)
LENGTHS_S, GAP_S = (8, 3, 1), (4.0, 4.3)


def objective(data: eigen.Data) -> jax.Array:
    return infer.fit(eigen.em(MODEL, data), KEY, num_steps=20).objective[-1]


def main(corpus: Path) -> None:
    pieces, clips, scores = recordings(corpus, "duet"), [], []
    for (path, truth), length_s in zip(pieces, LENGTHS_S, strict=False):
        audio, rate = soundfile.read(path)
        clip = audio[rate : (1 + length_s) * rate]
        clips.append(data := MODEL.prepare(clip, rate))
        decoded = MODEL.notes(eigen.decode(MODEL, data), data)
        scores.append(decoded.notes == jaxtrans.transcribe(clip, rate, model=MODEL).notes)
        if length_s == LENGTHS_S[0]:
            fit = infer.fit(eigen.em(MODEL, data), KEY, num_steps=50, num_restarts=3)
            inside = (n.shifted(-1) for n in truth if n.offset_s > 1 and n.onset_s < 1 + length_s)
            true = Transcription(
                [
                    replace(n, onset_s=max(n.onset_s, 0), offset_s=min(n.offset_s, length_s))
                    for n in inside
                ]
            )
            recipes = decoded, MODEL.notes(fit.latents, data)
            print_row(
                "frame F: decode; em", [jaxtrans.evaluate(true, r)["frame_f"] for r in recipes]
            )
            observed = np.digitize(np.arange(len(clip)) / rate, GAP_S) != 1
            noise = np.random.default_rng(0).normal(0, 10, len(clip))
            quiet, loud = (
                objective(MODEL.prepare(np.where(observed, clip, fill), rate, observed=observed))
                for fill in (0, noise)
            )
            print_row("loud noise in a masked gap, relative", f"{abs(loud / quiet - 1):.1e}")
    print_row("clips on which decode gives the command's notes", [np.mean(scores)])
    batched, looped = jax.vmap(objective)(infer.stack(clips)), np.array([*map(objective, clips)])
    print_row("ragged batch against a loop, relative", f"{np.abs(batched / looped - 1).max():.1e}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
