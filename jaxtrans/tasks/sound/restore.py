"""A recording without its dropouts, clipping, clicks and hiss."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, UInt8

from jaxtrans.audio.chunks import Chunk, chunks
from jaxtrans.audio.samples import Samples
from jaxtrans.audio.sources.source import Source, decode, describe
from jaxtrans.audio.stft import window_size
from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.formats.stretches import Stretches, as_stretches
from jaxtrans.models.restoration.model import KINDS, Model
from jaxtrans.models.restoration.repair import Seed, runs
from jaxtrans.tasks.sound.writing import ChangedSound, SoundFiles, check_fits, joined, write_waves

_BLOCK_S, _MARGIN_S = 8.192, 0.256  # a block has three such margins at each end
_ONE_STRETCH_S = 0.05  # clipped crests that follow so soon are reported as one stretch


class Damage(NamedTuple):
    """A stretch that was mended. ``kind`` is ``dropout``, ``click``, ``clipping``, or ``gap``.

    >>> jaxtrans.restore("take.wav", gaps=[(0.5, 0.52)]).mended[0]
    Damage(onset_s=0.5, offset_s=0.52, kind='gap')
    """

    onset_s: float
    offset_s: float
    kind: str


@dataclass(frozen=True, eq=False, repr=False)
class Restoration(ChangedSound):
    """The posterior of a recording as it was before the damage. Arrays have their channels last.

    >>> restored = jaxtrans.restore("take.wav", gaps=[(0.5, 0.52)])
    >>> restored
    Restoration(mended 1 gap)
    >>> restored.save("take.restored.wav")

    Attributes:
        audio: The posterior mean. Without ``denoise``, undamaged samples are exactly as they were.
        rate: The input's sample rate, in Hz.
        summary: What was mended, in a few words.
        std: The posterior standard deviation of each sample.
        damaged: Which samples were replaced.
        mended: The same as stretches of time, in any channel.
    """

    std: Float[np.ndarray, "sample *channel"]
    damaged: Bool[np.ndarray, "sample *channel"]
    mended: Sequence[Damage]
    _draw: Callable[[int], np.ndarray]

    def draw(self, seed: int = 0) -> Float[np.ndarray, "sample *channel"]:
        """Another restoration, drawn from the posterior. It takes as long as ``restore`` did."""
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise JaxtransError(f"seed must be a whole number that is not negative, not {seed!r}")
        return self._draw(int(seed))


def restore(
    audio: Source,
    rate: float | None = None,
    *,
    gaps: Stretches | None = None,
    denoise: bool = False,
    model: Model | None = None,
) -> Restoration:
    """Find dropouts, clipping and clicks, and replace them by their posterior mean.

    >>> jaxtrans.restore("take.wav").damaged.any()
    np.False_

    The result is held in memory; ``batch("restore", ...)`` writes files of any length instead.

    Args:
        audio: A path, a binary file, or an array. Samples that are NaN or masked count as gaps.
        rate: An array's sample rate, in Hz.
        gaps: More stretches to replace: (onset_s, offset_s) pairs, or a CSV file of them.
        denoise: Take out steady noise too.
        model: The settings, as a ``restoration.Model``.
    """
    restorer = _Restorer(gaps, denoise, model)
    with _decoded(audio, rate) as samples, naming(describe(audio)):
        check_fits(samples, 8, "restore")
        pieces = list(restorer.pieces(samples))
        heard, rate_hz = samples.read(0, samples.length).T, samples.rate

    def draw(seed: int) -> np.ndarray:
        with Samples(iter([(heard, rate_hz)])) as again:
            return joined(piece.audio for piece in restorer.pieces(again, seed))

    mended: list[Damage] = []
    for piece in pieces:
        _extend(mended, piece, rate_hz)
    return Restoration(
        joined(piece.audio for piece in pieces),
        rate_hz,
        restorer.summary(mended),
        joined(piece.std for piece in pieces),
        joined(piece.kinds > 0 for piece in pieces),
        tuple(sorted(mended)),
        draw,
    )


def write_restored(audio: Source, folder: Path, **options: Any) -> SoundFiles:
    """As ``restore``, but the sound is written as it is made, in flat memory."""
    rate = options.pop("rate", None)
    restorer, mended = _Restorer(**options), list[Damage]()
    with _decoded(audio, rate) as samples, naming(describe(audio)):

        def sounds() -> Iterator[np.ndarray]:
            for piece in restorer.pieces(samples):
                _extend(mended, piece, samples.rate)
                yield piece.audio[None]

        paths = write_waves(folder, ["restored"], sounds(), samples)
    return SoundFiles(paths, restorer.summary(mended))


class _Piece(NamedTuple):
    first: int
    audio: Float[np.ndarray, "channel sample"]
    std: Float[np.ndarray, "channel sample"]
    kinds: UInt8[np.ndarray, "channel sample"]


class _Restorer:
    """Runs the model over a recording, a block and a channel at a time."""

    def __init__(
        self, gaps: Stretches | None = None, denoise: bool = False, model: Model | None = None
    ) -> None:
        if not isinstance(model, Model | None):
            raise JaxtransError(f"model must be a restoration.Model, not {model!r:.40}")
        self.gaps_s = np.reshape(as_stretches(() if gaps is None else gaps), (-1, 2))
        self.denoise, self.model = denoise, model or Model()

    def pieces(self, samples: Samples, seed: int | None = None) -> Iterator[_Piece]:
        """The posterior mean or, with a seed, a draw."""
        rate = samples.rate
        if (latest_s := self.gaps_s[:, 0].max(initial=0)) >= samples.duration_s:
            raise JaxtransError(
                f"a gap starts at {latest_s:g} s, but the audio ends at {samples.duration_s:.2f} s"
            )
        blocks = chunks(
            samples.length, window_size(_BLOCK_S, rate), 3 * window_size(_MARGIN_S, rate)
        )
        noises: Any = [None] * samples.channels
        if self.denoise:
            read = ((self._read(samples, block)[0], block.own) for block in blocks)
            noises = self.model.hiss.measure(read, rate)
        for block in blocks:
            found = []
            for channel, (sound, named) in enumerate(zip(*self._read(samples, block), strict=True)):
                chance = None if seed is None else Seed(seed, channel, block.start)
                repair, kinds = self.model.restore(
                    sound, named, block.own, rate, noises[channel], chance
                )
                audio = (repair.mean + repair.deviation).astype(np.float32)
                found.append((audio, np.sqrt(repair.variance, dtype=np.float32), kinds))
            arrays = (np.stack(each)[:, block.own] for each in zip(*found, strict=True))
            yield _Piece(block.first, *arrays)

    def summary(self, mended: Sequence[Damage]) -> str:
        counts, said = Counter(damage.kind for damage in mended), []
        for kind in filter(counts.get, KINDS):
            if kind == "clipping":
                total_s = sum(d.offset_s - d.onset_s for d in mended if d.kind == kind)
                said.append(f"{total_s:.3g} s of clipping")
            else:
                said.append(f"{counts[kind]} {kind}{'s' * (counts[kind] > 1)}")
        damage = f"mended {', '.join(said)}" if said else "found no damage"
        return damage + "; took out steady noise" * self.denoise

    def _read(
        self, samples: Samples, block: Chunk
    ) -> tuple[Float[np.ndarray, "channel sample"], Bool[np.ndarray, "channel sample"]]:
        """The block, and which of its samples are known to be missing."""
        sound = samples.read(block.start, block.size)
        named = ~np.isfinite(sound)
        edges = np.round(self.gaps_s * samples.rate).clip(0, samples.length) - block.start
        for start, stop in edges.astype(int).clip(0, block.size):
            named[:, start:stop] = True
        return np.where(named, 0, sound), named


def _decoded(audio: Source, rate: float | None) -> Samples:
    with naming(describe(audio)):
        if isinstance(audio, np.ma.MaskedArray) and audio.dtype.kind in "iu":
            raise JaxtransError("a masked array must hold floats; or name its stretches in gaps")
        filled = audio.filled(np.nan) if isinstance(audio, np.ma.MaskedArray) else audio
        return Samples(decode(filled, rate))


def _extend(mended: list[Damage], piece: _Piece, rate: int) -> None:
    """Add a piece's damage. A stretch that goes on from the last of its kind is joined to it."""
    for code, kind in enumerate(KINDS, 1):
        last = next((n for n in reversed(range(len(mended))) if mended[n].kind == kind), None)
        apart_s = _ONE_STRETCH_S if kind == "clipping" else 0.0
        for onset_s, offset_s in (piece.first + runs((piece.kinds == code).any(axis=0))) / rate:
            if last is not None and onset_s - mended[last].offset_s <= apart_s:
                mended[last] = mended[last]._replace(offset_s=float(offset_s))
            else:
                last = len(mended)
                mended.append(Damage(float(onset_s), float(offset_s), kind))
