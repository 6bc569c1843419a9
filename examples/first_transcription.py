"""Transcribe the example tune, and compare the result with the notes that it was made from.

tune.flac is the output of: jaxtrans synth tune.notes.csv -o tune.flac
"""

from pathlib import Path

import jaxtrans

HERE = Path(__file__).parent

result = jaxtrans.transcribe(HERE / "tune.flac")
for note in result.notes[:5]:
    print(f"{note.onset_s:5.2f} s  pitch {note.pitch}  confidence {note.confidence:.2f}")

scores = jaxtrans.evaluate(HERE / "tune.notes.csv", result)
print(f"note F: {scores['note_f']:.2f}")
