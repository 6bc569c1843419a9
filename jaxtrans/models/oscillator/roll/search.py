"""The notes of a piano roll, from a run of windows."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.core.runtime.progress import track
from jaxtrans.models.oscillator.data import Data, Waveform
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


class SearchedRoll(NamedTuple):
    """The result of ``window_search``: the site ``sounding`` of ``Model.piano_roll``.

    ``log_odds`` are for each key's row in each window against its silence. They are NaN where the
    last chord was held without a search, and zero for keys that were not looked at.

    Example:
        >>> model = oscillator.Model(lowest_pitch=60, highest_pitch=61)
        >>> data = oscillator.Data(np.cos(0.411 * np.arange(800)), rate_hz=4000)
        >>> notes = model.notes(oscillator.window_search(model, data).latents, data)
    """

    sounding: Int[Array, "sample key"]
    log_odds: Float[Array, "window key"]

    @property
    def latents(self) -> dict[str, Array]:
        """The site by name."""
        return {"sounding": self.sounding}


@precise()
def window_search(
    model: OscillatorParameters, data: Data, key: PRNGKeyArray | None = None
) -> SearchedRoll:
    """The search of Section IV-B as a pure function, at the data's own rate.

    ``decode`` runs it at ``model.polyphony.rate_hz``, and then drops the briefest notes. The
    ``key`` is for a Metropolis search.

    Example:
        >>> model = oscillator.Model(lowest_pitch=60, highest_pitch=61)
        >>> data = oscillator.Data(np.cos(0.411 * np.arange(800)), rate_hz=4000)
        >>> sounding, log_odds = oscillator.window_search(model, data)
    """
    search, length = model.roll_settings, len(data.audio)
    bank = model.polyphonic_bank(model.keys, data.rate_hz, data.tuning_cents)
    count = -(-length // search.lag)
    time = jnp.arange(count * search.lag + search.window)
    audio, observed, end = jnp.pad(data.audio, (0, len(time) - length)), None, jnp.array(length)
    if mask := data.mask(1):  # padding is heard as the silence after any clip is
        end = mask.inside.sum()
        observed = jnp.pad(data.observed, (0, len(time) - length)) | (time >= end)
    key, spectra = jax.random.key(0) if key is None else key, expected_spectra(bank, search.window)
    size = -(-end // search.lag)
    _, found = _settle_batch(key, bank, spectra, search, silence(bank), audio, observed, 0, size)
    window, place = jnp.divmod(time[:length], search.lag)
    sounding = (found.start[window] <= place[:, None]) & (place[:, None] < found.stop[window])
    return SearchedRoll((sounding & (time[:length, None] < end)).astype(int), found.log_odds)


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
        span = first * search.lag, _BATCH * search.lag + search.window, rate_hz
        audio, observed = waveform.read(*span), waveform.observed(*span)
        size = min(_BATCH, count - first)
        state, settled = _settle_batch(
            key, bank, spectra, search, state, audio, observed, first, size
        )
        yield from zip(*(each[:size] for each in jax.device_get(settled)), strict=True)


@precise()
def _settle_batch(
    key: PRNGKeyArray,
    bank: Bank,
    spectra: Float[Array, "pitch bin"],
    search: Polyphony,
    state: Generators,
    audio: Float[Array, " sample"],
    observed: Bool[Array, " sample"] | None,
    first: int,
    size: AnyArray | int,
) -> tuple[Generators, Settled]:
    """``size`` windows, numbered from ``first``, without leaving the device."""

    def step(index: Array, carry: tuple[Generators, Settled]) -> tuple[Generators, Settled]:
        def cut(each: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(each, index * search.lag, search.window)

        window = jax.tree.map(cut, (audio, observed))
        window_key = jax.random.fold_in(key, first + index)
        state, settled = settle(window_key, bank, spectra, search, carry[0], *window)
        return state, jax.tree.map(lambda rows, row: rows.at[index].set(row), carry[1], settled)

    shape = (len(audio) - search.window) // search.lag, len(spectra)
    nothing = (jnp.zeros(shape, kind) for kind in (int, int, float, float))
    return jax.lax.fori_loop(0, size, step, (state, Settled(*nothing)))
