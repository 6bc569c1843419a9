"""Which wind or bowed instrument plays a line, from the harmonics of its notes.

The proposal network tells these apart badly, so a small classifier of its own reads each note's
harmonics once the note is known.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import pitch_to_hz

LINE_TIMBRES = ("violin", "flute", "oboe", "clarinet", "bassoon", "saxophone", "trumpet")

_WINDOW, _FFT = 1024, 4096
_FRAMES = np.linspace(0.2, 0.8, 8)  # through a note, clear of its attack and its release
_LONGEST_S = 0.6  # of a note's start; more would count a swell as flutter
_HARMONICS = np.arange(1, 25)
_LISTED = 10  # so many harmonics are features by their number, and all are by their frequency
_ENVELOPE_HZ = np.geomspace(250, 6500, 14)
_HIGHEST_HZ = 7200
_OFFSETS = np.linspace(-0.2, 0.2, 17)  # around a harmonic, in fundamentals
_FLOOR = 1e-5  # of a note's power; below this, recordings differ more than instruments
_MOST_NOTES = 200  # of a line; more would cost time and seldom change its name
_DOUBT = 0.02  # added to each chance, since any one note can mislead


def describe_note(recording: Recording, note: Note) -> Float[np.ndarray, " feature"]:
    """Its pitch and length, its harmonics' levels, the noise between them, and how they waver."""
    length_s = min(note.duration_s, _LONGEST_S)
    fundamental_hz = pitch_to_hz(note.pitch + note.cents / 100)
    starts = (RATE_HZ * (note.onset_s + length_s * _FRAMES)).astype(int) - _WINDOW // 2
    samples = recording.read(starts[0], starts[-1] - starts[0] + _WINDOW)
    frames = samples[starts[:, None] - starts[0] + np.arange(_WINDOW)] * np.hanning(_WINDOW)
    power = np.abs(np.fft.rfft(frames, _FFT)) ** 2 + 1e-20

    def power_at(multiples: np.ndarray) -> np.ndarray:
        hz = fundamental_hz * multiples
        bins = np.round(hz * _FFT / RATE_HZ).astype(int)
        return power.take(bins, axis=1, mode="clip") * (hz < _HIGHEST_HZ) + 1e-20

    around = power_at(_HARMONICS[:, None] + _OFFSETS)
    peaks, valleys = around.max(axis=2), power_at(_HARMONICS + 0.5)
    total = peaks.sum(axis=1, keepdims=True)
    levels, noise = (np.log10(each / total + _FLOOR) for each in (peaks, valleys))
    envelope = np.interp(_ENVELOPE_HZ, fundamental_hz * _HARMONICS, levels.mean(axis=0))
    sharpness = (around**2 @ _OFFSETS) / (around**2).sum(axis=2) / _HARMONICS
    contour = np.average(sharpness, axis=1, weights=np.sqrt(peaks) * _HARMONICS)
    return np.hstack(
        [
            (note.pitch - 64) / 12,
            np.log(length_s + 0.03),
            levels[:, :_LISTED].mean(axis=0),
            envelope,
            noise[:, : _LISTED // 2].mean(axis=0),
            np.log(levels[:, : _LISTED // 2].std(axis=0) + 0.02),
            np.log(np.log(total).std() + 0.02),
            np.log(contour.std() + 2e-4),
        ]
    )


def classify(
    weights: Mapping[str, AnyArray], features: Float[AnyArray, "note feature"]
) -> Float[AnyArray, "note timbre"]:
    """Logits over ``LINE_TIMBRES``, from a perceptron with one hidden layer."""
    standard = (features - weights["centre"]) / weights["scale"]
    return (standard @ weights["hidden"] + weights["bias"]).clip(0) @ weights["head"]


def line_evidence(
    weights: Mapping[str, AnyArray], recording: Recording, notes: Sequence[Note]
) -> Float[np.ndarray, " timbre"]:
    """The mean log chance of each of ``LINE_TIMBRES``, over notes from all through the line."""
    spread = notes[:: -(-len(notes) // _MOST_NOTES)]
    features = np.array([describe_note(recording, note) for note in spread])
    logits = classify(weights, features)
    chances = np.exp(logits - np.logaddexp.reduce(logits, axis=1, keepdims=True))
    return np.log(chances + _DOUBT).mean(axis=0)
