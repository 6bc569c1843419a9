"""Real recordings as users might have them, against the notes of the clean file.

python benchmarks/inputs.py CORPUS
"""

import io
import sys
from dataclasses import replace
from pathlib import Path

import av
import numpy as np
import soundfile
import soxr
from corpus import print_row, recordings

import jaxtrans

RATE = 48_000
FLAT = 2 ** (40 / 1200)


def plain(audio: np.ndarray, rate: int = RATE, kind: str = "WAV", **options: object) -> io.BytesIO:
    data = io.BytesIO()
    with soundfile.SoundFile(data, "w", rate, audio[0].size, format=kind, **options) as file:
        for block in np.array_split(soxr.resample(audio, RATE, rate), 100):
            file.write(block)
    return io.BytesIO(data.getvalue())


def coded(audio: np.ndarray, container: str, codec: str) -> io.BytesIO:
    data = io.BytesIO()
    with av.open(data, "w", container) as file:
        stream = file.add_stream(codec, rate=RATE, layout="mono", bit_rate=96_000)
        frame = av.AudioFrame.from_ndarray(audio[None].astype("f"), format="fltp", layout="mono")
        frame.sample_rate, frame.pts = RATE, 0
        file.mux([*stream.encode(frame), *stream.encode(None)])
    return io.BytesIO(data.getvalue())


FORMS = {
    "8-bit WAV": lambda audio: plain(audio, subtype="PCM_U8"),
    "8 kHz": lambda audio: plain(audio, 8_000),
    "192 kHz": lambda audio: plain(audio, 192_000),
    "Ogg Vorbis": lambda audio: plain(audio, kind="OGG"),
    "variable-rate MP3": lambda audio: plain(audio, kind="MP3", bitrate_mode="VARIABLE"),
    "MP3": lambda audio: coded(audio, "mp3", "libmp3lame"),
    "M4A": lambda audio: coded(audio, "mp4", "aac"),
    "Opus in WebM": lambda audio: coded(audio, "webm", "libopus"),
    "an inverted channel": lambda audio: plain(np.outer(audio, [1, -1])),
    "5.1": lambda audio: plain(np.outer(audio, [1, 1, 0.5, 0, 0.3, 0.3])),
    "40 dB down, in 16 bits": lambda audio: plain(audio / 100),
    "a DC offset": lambda audio: plain(audio / 2 + 0.3),
    "40 cents flat": lambda audio: plain(soxr.resample(audio, RATE, RATE * FLAT)),
}


def agreement(path: Path) -> list[float]:
    audio, rate = soundfile.read(path)
    audio = soxr.resample(0.8 * audio / np.abs(audio).max(), rate, RATE)
    clean, scores = jaxtrans.transcribe(audio, RATE), []
    for name, form in FORMS.items():
        pace = FLAT if "flat" in name else 1
        notes = [
            replace(note, onset_s=note.onset_s / pace, offset_s=note.offset_s / pace)
            for note in jaxtrans.transcribe(form(audio))
        ]
        scores.append(jaxtrans.evaluate(clean, jaxtrans.Transcription(notes))["note_f"])
    return scores


def main(corpus: Path) -> None:
    sets = ("piano_close", "guitar", "duet")
    means = [np.mean([agreement(p) for p, _ in recordings(corpus, name)[:3]], 0) for name in sets]
    print_row("form", *sets, header=True)
    for name, row in zip(FORMS, np.transpose(means), strict=True):
        print_row(name, *row[:, None])

    path, _ = recordings(corpus, "piano_close")[0]
    audio, rate = soundfile.read(path, dtype="float32")
    clean, hour = jaxtrans.transcribe(audio, rate), np.tile(audio, 120)
    start_s, found = (len(hour) - len(audio)) / rate, jaxtrans.transcribe(hour, rate)
    ends = [
        [(note.pitch, round(note.onset_s - shift_s, 3)) for note in notes.notes[-4:]]
        for notes, shift_s in ((clean, 0), (found, start_s))
    ]
    print(f"The last notes of {clean.duration_s:.0f} s, and of an hour of its repeats:", *ends)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
