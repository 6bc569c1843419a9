"""The bank's instruments as training examples, for the recipes that learn templates."""

from collections.abc import Iterable, Iterator

import numpy as np
import soxr

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.models.family import TrainingExample
from jaxtrans.training.bank import Instrument

_NOTE_S = 0.9


def lessons(
    instruments: Iterable[Instrument], range_db: float, *, velocities: bool, gain: float = 1.0
) -> Iterator[TrainingExample]:
    """``range_db`` is from the softest velocity to the loudest."""
    for instrument in instruments:
        rng = np.random.default_rng(list(instrument.name.encode()))
        sound, notes = _every_key(instrument, rng, range_db)
        with Recording(sound, RATE_HZ) as recording:
            recording.level /= gain
            yield TrainingExample(recording, notes, velocities)


def _every_key(
    instrument: Instrument, rng: np.random.Generator, range_db: float
) -> tuple[np.ndarray, list[Note]]:
    """The keys one after another, each at a random velocity and from its nearest sample."""
    length, sounds = round(_NOTE_S * RATE_HZ), []
    notes: list[Note] = []
    for pitch in range(LOWEST_KEY, LOWEST_KEY + NUM_KEYS):
        sample = min(
            instrument.samples, key=lambda each: abs(each.pitch - pitch) + rng.random() / 2
        )
        if abs(shift := pitch - round(sample.pitch)) <= 3:
            sound = soxr.resample(sample.audio(), RATE_HZ * 2 ** (shift / 12), RATE_HZ)[:length]
            velocity, onset_s = int(rng.integers(1, 128)), len(notes) * _NOTE_S
            damper = np.minimum(1, np.arange(len(sound))[::-1] / 800)
            sound *= 10 ** (range_db * (velocity / 127 - 1) / 20) * damper
            sounds.append(np.pad(sound, (0, length - len(sound))))
            notes.append(Note(onset_s, onset_s + _NOTE_S - 0.08, pitch, velocity))
    return np.concatenate(sounds), notes
