"""Have the timer perform a score with its own rubato, and follow that through the score."""

from pathlib import Path

import numpy as np

import jaxtrans

score = jaxtrans.load(Path(__file__).with_name("tune.notes.csv"))
audio, rate, played = jaxtrans.synth(score, model="performance", seed=1)

alignment = jaxtrans.follow(audio, rate, score=score)
for time_s, score_s, bpm in np.column_stack(alignment)[::100]:
    print(f"at {time_s:4.1f} s: {score_s:4.1f} s into the score, at {bpm:3.0f} beats a minute")

played.save("performance.musicxml", overwrite=True)  # finds the beats, and writes the rhythm
