"""From activations to notes, each with its part."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.audio.chunks import Chunk, chunks
from jaxtrans.audio.level import velocity
from jaxtrans.audio.loudness import COMPRESSION
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, Checked, numeric
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.core.runtime.devices import map_batched
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.eigen.bank import PITCHES, Eigeninstruments
from jaxtrans.models.eigen.mixture import Activations
from jaxtrans.priors import chains, roll

_CHUNK, _MARGIN = 256, 24  # frames; a key's chain has forgotten a chunk's edge after the margin


class PartNaming(Checked):
    """How a part that has no name gets that of the instrument which explains it best.

    >>> model = eigen.Model(parts=2, naming=eigen.PartNaming(register_weight=0.3))

    Attributes:
        register_weight: For each count, the weight of how near its key is to the middle of an
            instrument's range, against that of its spectrum.
        floor: Added to each bin of a spectrum, so that a note out of range is merely unlikely.
    """

    register_weight: float = numeric(0.1, NONNEGATIVE)
    floor: float = numeric(1e-4, POSITIVE)

    def __call__(
        self, bank: Eigeninstruments, counts: Float[np.ndarray, "part key bin"]
    ) -> list[str]:
        templates = np.tensordot(bank.weights, bank.basis.mean(axis=2), 1)
        fits = np.tensordot(counts, np.log(templates + self.floor), ((1, 2), (1, 2)))
        sizes = bank.compasses.sum(axis=1, keepdims=True)
        away = (PITCHES - bank.compasses @ PITCHES[:, None] / sizes) / (sizes / 4)
        fits -= self.register_weight * counts.sum(axis=2) @ (away**2 / 2 + np.log(sizes)).T
        return [bank.names[index] for index in fits.argmax(axis=1)]


class KeyChain(NamedTuple):
    """The fields of the model that decide when a key sounds."""

    threshold: float
    log_odds_slope: float
    onset_prob: float
    offset_prob: float
    least_share: float


class NoteReader(NamedTuple):
    """``levels`` are the counts of each part's usual note in a frame."""

    chain: KeyChain
    levels: Float[np.ndarray, " part"]
    labels: Sequence[str]
    min_frames: int
    hop_s: float

    def __call__(
        self,
        pieces: Sequence[Chunk],
        heard: Iterable[tuple[Activations, Bool[np.ndarray, "frame #bin"]]],
    ) -> Iterator[Note]:
        """A run of frames on one key is a note, and goes to the part with most of it.

        ``heard`` has each chunk's activations, and which of its counts were observed.
        """
        levels, hop_s = self.levels, self.hop_s
        began, sums = np.full(NUM_KEYS, -1), np.zeros((NUM_KEYS, len(levels) + 2))

        def end(keys: np.ndarray, frame: int) -> Iterator[Note]:
            for key in np.flatnonzero(keys & (frame - began >= self.min_frames)):
                shares = sums[key, :-2] / max(sums[key, -2], 1)
                confidence = sums[key, -1] / (frame - began[key])
                part = int(np.argmax(shares))
                power = (sum(shares) * levels[part] / levels.max()) ** (2 / COMPRESSION)
                times_s, label = (began[key] * hop_s, frame * hop_s), self.labels[part]
                yield Note(*times_s, PITCHES[key], velocity(power), label, min(1, confidence))
            began[keys], sums[keys] = -1, 0

        posed = ((each.sum(axis=3) / levels[:, None], seen.any(axis=1)) for each, seen in heard)
        found = map_batched(_detect, self.chain, posed)
        for chunk, (paths, tallies) in zip(pieces, found, strict=True):
            for frame in range(chunk.first, chunk.last):
                row = frame - chunk.start
                sounding = paths[:, row] > 0
                yield from end((began >= 0) & ~sounding, frame)
                began[sounding & (began < 0)] = frame
                sums[sounding] += tallies[row, sounding]
        yield from end(began >= 0, chunk.last)


def overlapping_chunks(num_frames: int) -> list[Chunk]:
    return chunks(num_frames, _CHUNK, _MARGIN)


@precise()
def _detect(
    chain: KeyChain, chunk: tuple[Float[Array, "frame part key"], Bool[Array, " frame"]]
) -> tuple[Int[Array, "key frame"], Float[Array, "frame key tally"]]:
    """Each key's likeliest path, from its shares in all the parts. The chain bridges a gap.

    The tallies are those shares, whether the frame was observed, and the key's chance to sound.
    """
    shares, observed = chunk
    loudness = observed * jnp.log(shares.sum(axis=1).T / chain.threshold + chain.least_share)
    emissions = jnp.stack([0 * loudness, chain.log_odds_slope * loudness], axis=2)
    prior = roll.markov(jnp.array([chain.onset_prob, chain.offset_prob]), NUM_KEYS, 1)
    chances = jax.vmap(chains.marginals)(*prior, emissions)[..., 1]
    tallies = jnp.dstack([shares.swapaxes(1, 2), (observed * jnp.ones_like(chances)).T, chances.T])
    return jax.vmap(chains.viterbi)(*prior, emissions), tallies
