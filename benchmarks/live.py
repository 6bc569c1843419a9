"""Live transcription: its accuracy, and its delay in audio time from each true onset.

python benchmarks/live.py CORPUS
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import soundfile
from corpus import print_row, recordings

import jaxtrans
from jaxtrans import Note, Transcription
from jaxtrans.tasks.evaluate import match_notes


def listen(path: Path, truth: Transcription, model: str) -> tuple[float, list[float], float]:
    """Note F, the delay of each note that is right, and the speed over real time."""
    audio, rate = soundfile.read(path)
    stream, size, started = jaxtrans.Stream(rate, model=model), rate // 500, time.perf_counter()
    told = [
        (event, (start + size) / rate)
        for start in range(0, len(audio), size)
        for event in stream.feed(audio[start : start + size])
    ]
    speed = len(audio) / rate / (time.perf_counter() - started)
    notes, told_s, sounding = [], [], {}
    for event, now_s in told + [(event, len(audio) / rate) for event in stream.finish()]:
        if event.event == "note_on":
            sounding[event.pitch] = len(notes)
            notes.append(Note(event.time_s, event.time_s, event.pitch))
            told_s.append(now_s)
        else:
            index = sounding.pop(event.pitch)
            notes[index] = replace(notes[index], offset_s=event.time_s)
    delays_s = [
        told_s[j] - max(truth.notes[i].onset_s, 0) for i, j in match_notes(truth.notes, notes)
    ]
    return jaxtrans.evaluate(truth, Transcription(notes))["note_f"], delays_s, speed


def main(corpus: Path) -> None:
    print_row(
        "model", "set", "note F", "delay, s: median / 95% / most", "times real time", header=True
    )
    for model, name, count in (("oscillator", "solo", 4), ("events", "piano_close", 8)):
        runs = [listen(*each, model) for each in recordings(corpus, name)[:count]]
        scores, delays_s, speeds = zip(*runs, strict=True)
        spread = np.percentile(np.concatenate(delays_s), [50, 95, 100])
        print_row(model, name, [np.mean(scores)], spread, [np.median(speeds)])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
