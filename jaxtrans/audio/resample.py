"""Resampling at any place in a signal, or live, with a delay of a few samples.

soxr, which decodes recordings, can do neither: it works from the start, in bursts of tens of
milliseconds.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from jaxtyping import Float

Reader = Callable[[int, int], Float[np.ndarray, " sample"]]  # from a start and a count

_CROSSINGS = 12  # of the sinc, on each side
_PHASES = 512
PASSBAND = 0.9  # of the lower Nyquist frequency


def resample(read: Reader, ratio: float, start: int, count: int) -> Float[np.ndarray, " sample"]:
    """Samples ``start`` onward of a signal whose samples are ``ratio`` of ``read``'s apart."""
    if ratio == 1 or count == 0:
        return read(start, count)
    taps = _taps(ratio)
    whole, phase = np.divmod(
        np.round((start + np.arange(count)) * ratio * _PHASES).astype(int), _PHASES
    )
    source = read(int(whole[0]) - taps.shape[1] // 2, int(whole[-1] - whole[0]) + taps.shape[1])
    windows = np.lib.stride_tricks.sliding_window_view(source, taps.shape[1])
    return np.einsum("st,st->s", windows[whole - whole[0]], taps[phase]).astype(np.float32)


@cache
def _taps(ratio: float) -> Float[np.ndarray, "phase tap"]:
    reach = int(np.ceil(_CROSSINGS * max(ratio, 1)))
    distance = np.arange(-reach, reach + 1) - np.arange(_PHASES)[:, None] / _PHASES
    taper = np.i0(7 * np.sqrt(np.maximum(0, 1 - (distance / (reach + 1)) ** 2)))
    taps = np.sinc(PASSBAND * distance / max(ratio, 1)) * taper
    return taps / taps.sum(axis=1, keepdims=True)


class Resampler:
    """Takes blocks of any size, and returns whole frames of ``frame`` samples at a new rate."""

    def __init__(self, from_hz: float, to_hz: float, frame: int) -> None:
        self._ratio, self._frame = from_hz / to_hz, frame
        self._reach = 0 if self._ratio == 1 else _taps(self._ratio).shape[1] // 2 + 1
        self._held = np.zeros(self._reach, np.float32)
        self._first, self._given = -self._reach, 0

    def feed(self, block: Float[np.ndarray, " sample"]) -> Float[np.ndarray, "frame length"]:
        self._held = np.concatenate([self._held, block], dtype=np.float32)
        known = self._first + len(self._held) - self._reach
        count = max(0, int(known / self._ratio) - self._given) // self._frame * self._frame
        samples = resample(self._read, self._ratio, self._given, count)
        self._given += count
        spent = int(self._given * self._ratio) - self._reach - self._first
        self._held, self._first = self._held[spent:], self._first + spent
        return samples.reshape(-1, self._frame)

    def _read(self, start: int, count: int) -> Float[np.ndarray, " sample"]:
        return self._held[start - self._first :][:count]
