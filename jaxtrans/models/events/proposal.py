"""Running the network over a recording, and reading candidate notes from what it says."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int8

from jaxtrans.audio.chunks import chunks
from jaxtrans.audio.recording import Recording
from jaxtrans.core.devices import map_batched
from jaxtrans.core.kernels import precise
from jaxtrans.core.pitch import NUM_KEYS
from jaxtrans.core.progress import track
from jaxtrans.models.events.features import FRAMES_PER_STEP, HOP, HOP_S, PADDING, Filters, analyse
from jaxtrans.models.events.network import REACH_STEPS, Logits, Network

CHUNK_STEPS = 294
LEAST_MASS = 0.04  # fainter onsets are not even candidates
_PER_LOGIT = 8  # logits are kept in a byte each, so that an hour takes 60 MB
_LINGER = 0.3  # added to the log odds of sounding on
_SPREAD = 2  # frames on each side of a peak that belong to its onset


class Proposal:
    """The network's output for a whole recording."""

    def __init__(self, planes: Int8[np.ndarray, "4 key frame"]) -> None:
        self._planes = planes
        self.num_frames = planes.shape[2]

    def logits(self, plane: str, keys: np.ndarray | int, frames: np.ndarray) -> np.ndarray:
        """One output at any keys and frames. Off the edges it is as low as it can be."""
        inside = (keys >= 0) & (keys < NUM_KEYS) & (frames >= 0) & (frames < self.num_frames)
        stored = self._planes[Logits._fields.index(plane)][keys * inside, frames * inside]
        return np.where(inside, stored, np.int8(-127)).astype(np.float32) / _PER_LOGIT

    def chances(self, plane: str, keys: np.ndarray | int, frames: np.ndarray) -> np.ndarray:
        return sigmoid(self.logits(plane, keys, frames))

    def stored(self, plane: str) -> Int8[np.ndarray, "frame key"]:
        return self._planes[Logits._fields.index(plane)].T


class Candidates(NamedTuple):
    """Places where a note may start, in order of key and then of time.

    ``mass`` is the network's chance of an onset there, and ``held`` of the note not being struck.
    """

    key: np.ndarray
    onset_s: Float[np.ndarray, " note"]
    mass: Float[np.ndarray, " note"]
    held: Float[np.ndarray, " note"]

    @property
    def frame(self) -> np.ndarray:
        return np.round(self.onset_s / HOP_S).astype(int)

    def at(self, index: np.ndarray) -> "Candidates":
        return Candidates(*(each[index] for each in self))


def sigmoid(logits: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-logits))


def propose(network: Network, recording: Recording, chunk_steps: int = CHUNK_STEPS) -> Proposal:
    """Chunks overlap by the network's reach, so the result is the same wherever they are cut."""
    filters, frames = Filters.tuned(recording.tuning_cents), -(-recording.num_samples // HOP)
    planes = np.zeros((len(Logits._fields), NUM_KEYS, frames), np.int8)
    pieces = chunks(frames, FRAMES_PER_STEP * chunk_steps, FRAMES_PER_STEP * REACH_STEPS)
    samples = (recording.read(c.start * HOP - PADDING, c.size * HOP + 2 * PADDING) for c in pieces)
    heard = map_batched(listen, (network, filters), samples)
    for chunk, each in zip(track(pieces, "Listening"), heard, strict=True):
        planes[..., chunk.first : chunk.last] = each[..., chunk.own]
    return Proposal(planes)


@precise()
def listen(
    ears: tuple[Network, Filters], samples: Float[Array, " sample"]
) -> Int8[Array, "4 key frame"]:
    network, filters = ears
    logits = jnp.stack(network(analyse(samples, filters))).swapaxes(1, 2)
    return jnp.clip(jnp.round(_PER_LOGIT * logits), -127, 127).astype(jnp.int8)


def find_candidates(proposal: Proposal) -> Candidates:
    """The peaks of the onset output, each with the probability that lies around it."""
    keys, frames = [], []
    for key in range(NUM_KEYS):
        onset = sigmoid(proposal.stored("onset")[:, key].astype(np.float32) / _PER_LOGIT)
        smooth = np.convolve(np.pad(onset, _SPREAD + 1), [1, 2, 1], "valid")
        centre = smooth[_SPREAD:-_SPREAD]
        peaks = (
            (centre > smooth[:-4])
            & (centre > smooth[1:-3])
            & (centre >= smooth[3:-1])
            & (centre >= smooth[4:])
        )
        frames.append(np.flatnonzero(peaks & (centre > LEAST_MASS / 2)))
        keys.append(np.full(len(frames[-1]), key))
    candidates = describe(proposal, np.concatenate(keys), np.concatenate(frames))
    return candidates.at(candidates.mass >= LEAST_MASS)


def describe(proposal: Proposal, keys: np.ndarray, frames: np.ndarray) -> Candidates:
    near = np.arange(-_SPREAD, _SPREAD + 1)
    onset = proposal.chances("onset", keys[:, None], frames[:, None] + near)
    mass = onset.sum(axis=1)
    later = keys[:, None], frames[:, None] + np.arange(8)
    weights = proposal.chances("sounding", *later) + 1e-6
    held = np.sum(weights * proposal.chances("held", *later), axis=1) / weights.sum(axis=1)
    return Candidates(
        keys, np.maximum(frames + onset @ near / (mass + 1e-3), 0) * HOP_S, mass, held
    )


def find_offsets(
    proposal: Proposal, candidates: Candidates, latest_s: Float[np.ndarray, " note"]
) -> Float[np.ndarray, " note"]:
    """Each candidate's end, by ``latest_s``: where it stops sounding, near an offset."""
    first = np.minimum(candidates.frame, proposal.num_frames - 1)
    room = np.maximum(np.round(np.minimum(latest_s / HOP_S, proposal.num_frames)) - first, 1)[
        :, None
    ]
    lengths, pending, width = np.zeros(len(first)), np.arange(len(first)), 32
    while len(pending):
        keys, ahead = candidates.key[pending, None], np.arange(width)
        frames, last = first[pending, None] + ahead, room[pending] - 1
        sounding = proposal.logits("sounding", keys, frames)
        ending = np.where(ahead == last, 0.1, proposal.chances("offset", keys, frames + 1))
        # Neighbouring frames say much the same, so the sum over them is halved.
        scores = np.cumsum(sounding + _LINGER, axis=1) / 2 + np.log(ending + 1e-4)
        allowed = (ahead <= last) & (ahead >= np.minimum(1, last))
        lengths[pending] = 1 + np.where(allowed, scores, -np.inf).argmax(axis=1)
        pending = pending[(last[:, 0] >= width) & (sounding[:, -12:].max(axis=1) > -2)]
        width *= 4
    return (first + lengths) * HOP_S
