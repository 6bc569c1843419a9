"""Learn an instrument from a few single notes, and transcribe it with the profile.

With a real piano, record a file for each note, such as C4.wav, and pass their folder to learn.
"""

from pathlib import Path

import jaxtrans
from jaxtrans import Note, Transcription


def piano(notes: Transcription) -> tuple:
    """Stands in for your instrument and microphone."""
    return jaxtrans.synth(notes, model="intensity")[:2]


singles = [(piano(Transcription([Note(0.05, 1, pitch)]))[0], pitch) for pitch in range(45, 85, 6)]
profile = jaxtrans.learn(singles, 16_000, model="intensity")
profile.save("my_piano.npz", overwrite=True)

tune = jaxtrans.load(Path(__file__).with_name("tune.notes.csv"))
scores = jaxtrans.evaluate(tune, jaxtrans.transcribe(*piano(tune), profile="my_piano.npz"))
print(f"frame F: {scores['frame_f']:.2f}")
