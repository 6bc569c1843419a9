"""The notes of a piano roll, from a run of windows."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrans.core.runtime.kernels import precise
from jaxtrans.core.runtime.progress import track
from jaxtrans.models.oscillator.data import Waveform
from jaxtrans.models.oscillator.parameters import OscillatorParameters
from jaxtrans.models.oscillator.roll.shortlist import expected_spectra
from jaxtrans.models.oscillator.roll.windows import Generators, Settled, settle, silence
from jaxtrans.models.oscillator.settings import Polyphony
from jaxtrans.priors.generators import Bank

_BATCH = 128  # windows in one call, which is about six seconds


class KeySpan(NamedTuple):
    """``key`` indexes the model's keys, and ``log_odds`` are the best that any window gave."""

    key: int
    start: int
    stop: int
    power: float
    log_odds: float


def find_spans(model: OscillatorParameters, waveform: Waveform, key: PRNGKeyArray) -> list[KeySpan]:
    """In the waveform's own samples, and in order of key and then of time."""
    search = model.roll_settings
    rate_hz, lag = min(search.rate_hz, waveform.rate_hz), search.lag
    bank = model.polyphonic_bank(model.keys, rate_hz, waveform.tuning_cents)
    spans: list[KeySpan] = []
    last: dict[int, int] = {}  # each key's latest span
    for index, (start, stop, log_odds, power) in enumerate(
        _windows(key, bank, search, waveform, rate_hz)
    ):
        for row in np.flatnonzero(start < stop).tolist():
            begin, end = index * lag + int(start[row]), index * lag + int(stop[row])
            if row not in last or spans[last[row]].stop < begin:
                last[row] = len(spans)
                spans.append(KeySpan(row, begin, end, 0.0, 0.0))
            span = spans[last[row]]
            best = np.fmax([span.power, span.log_odds], [power[row], log_odds[row]]).tolist()
            spans[last[row]] = KeySpan(row, span.start, end, *best)
    ratio, shortest = waveform.rate_hz / rate_hz, max(1, search.shortest_s * waveform.rate_hz)
    rescaled = (
        each._replace(
            start=round(each.start * ratio), stop=min(round(each.stop * ratio), waveform.length)
        )
        for each in sorted(spans)
    )
    return [each for each in rescaled if each.stop - each.start >= shortest]


def _windows(
    key: PRNGKeyArray, bank: Bank, search: Polyphony, waveform: Waveform, rate_hz: int
) -> Iterator[tuple[np.ndarray, ...]]:
    """What was settled in each window, on the host."""
    count = int(np.ceil(waveform.duration_s * rate_hz / search.lag))
    state, spectra = silence(bank), expected_spectra(bank, search.window)
    for first in track(range(0, count, _BATCH), "Transcribing"):
        audio = waveform.read(first * search.lag, _BATCH * search.lag + search.window, rate_hz)
        size = min(_BATCH, count - first)
        state, settled = _settle_batch(key, bank, spectra, search, state, audio, first, size)
        yield from zip(*(each[:size] for each in jax.device_get(settled)), strict=True)


@precise()
def _settle_batch(
    key: PRNGKeyArray,
    bank: Bank,
    spectra: Float[Array, "pitch bin"],
    search: Polyphony,
    state: Generators,
    audio: Float[Array, " sample"],
    first: int,
    size: int,
) -> tuple[Generators, Settled]:
    """``size`` windows, numbered from ``first``, without leaving the device."""

    def step(index: Array, carry: tuple[Generators, Settled]) -> tuple[Generators, Settled]:
        window = jax.lax.dynamic_slice_in_dim(audio, index * search.lag, search.window)
        window_key = jax.random.fold_in(key, first + index)
        state, settled = settle(window_key, bank, spectra, search, carry[0], window)
        return state, jax.tree.map(lambda rows, row: rows.at[index].set(row), carry[1], settled)

    nothing = (jnp.zeros((_BATCH, len(spectra)), kind) for kind in (int, int, float, float))
    return jax.lax.fori_loop(0, size, step, (state, Settled(*nothing)))
