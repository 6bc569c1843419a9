"""The stretches of a recording that were not observed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxtrans.audio.blocks import Block
from jaxtrans.core.errors import JaxtransError

_RINGING_SAMPLES = 16  # how far resampling spreads the step at a gap's edge


class Gaps:
    """Hides a source's unobserved samples, and then says where they fall at any sample rate.

    ``observed`` has a boolean for each sample. The masked samples of a NumPy masked array are
    unobserved too.
    """

    def __init__(self, source: Any, observed: ArrayLike | None) -> None:
        masks = [] if observed is None else [_checked(observed)]
        if np.ma.is_masked(source) and source.ndim in (1, 2):
            hidden = np.ma.getmaskarray(source)
            channels = int(np.argmin(hidden.shape))
            masks.append(~np.asarray(hidden.any(axis=channels) if hidden.ndim > 1 else hidden))
            _check_length(masks[0], len(masks[-1]))
        self._observed = np.logical_and.reduce(masks) if masks else None
        if self._observed is not None and not self._observed.any():
            raise JaxtransError("no sample is observed, so there is nothing to infer from")
        self._rate_hz = 1.0
        mask = np.ones(1, bool) if self._observed is None else self._observed
        self._edges = np.flatnonzero(np.diff(mask, prepend=True, append=True)).reshape(-1, 2) * 1.0

    def __bool__(self) -> bool:
        return len(self._edges) > 0

    def hide(self, blocks: Iterator[Block]) -> Iterator[Block]:
        """The blocks, with the mean of the observed samples in place of the others."""
        if self._observed is None:
            yield from blocks
            return
        position = 0
        for block, self._rate_hz in blocks:
            seen = self._observed[position : position + len(block)]
            position += len(block)
            if len(seen) == len(block):
                mean = block[seen].sum(axis=0) / max(int(seen.sum()), 1)
                yield np.where(seen[:, None], block, mean), self._rate_hz
        _check_length(self._observed, position)

    def span(self, rate_hz: float) -> tuple[int, int] | None:
        """From the first observed sample to just past the last, if there is a mask."""
        if self._observed is None:
            return None
        first, last = self._observed.argmax(), len(self._observed) - self._observed[::-1].argmax()
        return round(first * rate_hz / self._rate_hz), round(last * rate_hz / self._rate_hz)

    def observed(self, start: float, count: int, rate_hz: float) -> Bool[np.ndarray, " sample"]:
        """Which of ``count`` samples at ``rate_hz``, from ``start`` on, lie outside every gap."""
        if self._observed is None or not self:
            return np.ones(count, bool)
        edges = self._edges * (rate_hz / self._rate_hz)
        if rate_hz != self._rate_hz:
            # A gap at either end is padding, whose edge is no worse than any recording's own.
            inner = (self._edges[:, 0] > 0) & (self._edges[:, 1] < len(self._observed))
            edges[inner] += (-_RINGING_SAMPLES, _RINGING_SAMPLES)
        places = start + np.arange(count)
        begun, ended = (np.searchsorted(np.round(each), places, "right") for each in edges.T)
        return begun == ended


def held_over(
    samples: Float[np.ndarray, " sample"], observed: Bool[np.ndarray, " sample"]
) -> Float[np.ndarray, " sample"]:
    """Each unobserved sample repeats the last observed one, so that a gap adds no level."""
    latest = np.maximum.accumulate(np.where(observed, np.arange(len(samples)), observed.argmax()))
    return samples[latest]


def _checked(observed: ArrayLike) -> Bool[np.ndarray, " sample"]:
    mask = np.asarray(observed)
    if mask.ndim != 1 or mask.dtype != bool:
        raise JaxtransError(
            f"observed must have one boolean for each sample, not {mask.dtype}{list(mask.shape)}"
        )
    return mask


def _check_length(observed: Bool[np.ndarray, " sample"], num_samples: int) -> None:
    if len(observed) != num_samples:
        raise JaxtransError(
            f"observed has {len(observed)} values, but the audio has {num_samples} samples"
        )
