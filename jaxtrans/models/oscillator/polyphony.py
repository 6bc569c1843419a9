"""Notes from a run of windows."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxtrans.audio.level import velocity
from jaxtrans.core.music.note import Note
from jaxtrans.models.oscillator.shortlist import expected_spectra
from jaxtrans.models.oscillator.windows import Search, Settled, settle, silence
from jaxtrans.priors.generators import Bank
from jaxtrans.priors.scoring import Scoring


def settle_all(
    bank: Bank,
    scoring: Scoring,
    search: Search,
    windows: Iterable[Float[np.ndarray, " window"]],
    seed: int = 0,
) -> Iterator[Settled]:
    """Each window starts ``search.lag`` samples after the last."""
    roll, spectra = silence(bank), expected_spectra(bank, search.window)
    for index, audio in enumerate(windows):
        rng_key = jax.random.fold_in(jax.random.key(seed), index)
        roll, settled = settle(rng_key, bank, spectra, scoring, search, roll, audio)
        yield jax.device_get(settled)


@dataclass
class _Sounding:
    start: int
    stop: int = 0
    power: float = 0.0
    log_odds: float = 0.0


def to_notes(
    windows: Iterable[Settled], pitches: Int[np.ndarray, " pitch"], lag: int, rate_hz: float
) -> Iterator[Note]:
    """A note's confidence grows with the best odds that any one window gave it."""
    held: dict[int, _Sounding] = {}

    def end(key: int) -> Note:
        note = held.pop(key)
        times_s = note.start / rate_hz, note.stop / rate_hz
        confidence = 1 / (1 + np.exp(-note.log_odds / 4))
        return Note(*times_s, pitches[key], velocity(note.power), confidence=confidence)

    for index, (start, stop, log_odds, power) in enumerate(windows):
        for key in np.flatnonzero(start < stop).tolist():
            note = held.setdefault(key, _Sounding(index * lag + int(start[key])))
            note.stop, note.power = index * lag + int(stop[key]), max(note.power, float(power[key]))
            note.log_odds = float(np.fmax(note.log_odds, log_odds[key]))
        yield from [end(key) for key, note in list(held.items()) if note.stop < (index + 1) * lag]
    yield from [end(key) for key in list(held)]
