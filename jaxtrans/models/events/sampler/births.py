"""Where the sampler looks for a note to add or remove, and the notes that it proposes there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.models.events import sound
from jaxtrans.models.events.data import Data
from jaxtrans.models.events.factors import Beliefs
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.network.architecture import Planes
from jaxtrans.models.events.network.features import FRAMES_PER_STEP, HOP_S
from jaxtrans.models.events.sound import Notes

_REACH = 3  # frames on each side of a cell in which its note starts
_ANYWHERE = 0.1  # the share of the visits that go by the spectrogram alone
_LEAST_DOUBT = 0.1  # a sure onset is still visited this often, against a doubtful one
_PART_SHARES = (0.5, 0.2, 0.1)  # of a key's level, that each part's amplitude is likely to be
_LOG_AMPLITUDE_SPREAD = 1.1
# Log odds that stand in for the network's: onsets are rare, and notes last some tenths of a second.
_PLAIN_ONSET, _PLAIN_OFFSET, _PLAIN_SOUNDING = -7.0, -3.0, -0.4
_NATS_PER_RISE = 4.0  # added to those of an onset, for each nat by which its key's level rises


class Births(NamedTuple):
    """None of this depends on the notes, so a birth and its death visit a cell equally often.

    Attributes:
        log_level: How much of each key's template the spectrogram could hold.
        visits: The running sum of the chances of visiting each frame and key.
    """

    beliefs: Beliefs
    log_level: Float[Array, "step key"]
    visits: Float[Array, " cell"]

    @classmethod
    def of(cls, model: Model, data: Data, templates: Float[Array, "key part bin"]) -> "Births":
        shapes = templates[:, 1] / templates[:, 1].sum(axis=1, keepdims=True)
        entropy = -jnp.sum(shapes * jnp.log(shapes), axis=1)
        log_level = jnp.log(data.counts + 1) @ shapes.T + entropy
        rise = jnp.diff(log_level, axis=0, prepend=log_level[:1]).clip(0, 1.5)
        onset = _PLAIN_ONSET + _NATS_PER_RISE * jnp.repeat(rise, FRAMES_PER_STEP, axis=0)
        offset, sounding = (jnp.full_like(onset, each) for each in (_PLAIN_OFFSET, _PLAIN_SOUNDING))
        plain = Planes(onset, offset, sounding, *[jnp.zeros_like(onset)] * 4)
        planes = plain if data.proposal is None else data.proposal.planes
        beliefs = Beliefs.of(planes, model.network_weight, model.offsets)
        doubt = jax.nn.sigmoid(planes.onset) * jnp.maximum(1 - beliefs.mass, _LEAST_DOUBT)
        rising = jax.nn.softmax(onset, axis=None)
        chances = (1 - _ANYWHERE) * doubt / (doubt.sum() + 1e-20) + _ANYWHERE * rising
        return cls(beliefs, log_level, jnp.cumsum(chances.ravel()))

    def cells(self, uniform: Float[Array, " move"]) -> tuple[Int[Array, " move"], ...]:
        """The frames and the keys to visit."""
        cell = jnp.searchsorted(self.visits, uniform * self.visits[-1])
        return jnp.divmod(cell, self.log_level.shape[1])

    def within(self, frame: Array, key: Array, notes: Notes) -> Bool[Array, " note"]:
        """The living notes that a birth at this cell could have made."""
        start = jnp.round(notes.onset_s / HOP_S)
        near = (jnp.abs(start - frame) <= _REACH) & (start < len(self.beliefs.onset))
        return notes.alive & (notes.key == key) & near

    def draw(
        self, frame: Array, key: Array, uniform: Float[Array, " 5"], normal: Float[Array, " part"]
    ) -> Notes:
        frames, log_chances = self._onsets(frame, key)
        first = frames[jnp.sum(jnp.cumsum(jnp.exp(log_chances))[:-1] < uniform[0])]
        later = self.beliefs.later_endings[:, key]
        last = jnp.maximum(jnp.sum(later >= later[first] + jnp.log(uniform[1])) - 1, first)
        onset_s, offset_s = (jnp.array([first, last + 1]) + uniform[2:4] - 0.5) * HOP_S
        amplitude = jnp.exp(self._log_amplitude(key, onset_s) + _LOG_AMPLITUDE_SPREAD * normal)
        return Notes(key, onset_s, offset_s, uniform[4], amplitude, jnp.array(True))

    def log_density(self, frame: Array, note: Notes) -> Float[Array, ""]:
        """With which ``draw`` gives this note at this cell."""
        beliefs, log_amplitude = self.beliefs, jnp.log(note.amplitude)
        frames, log_chances = self._onsets(frame, note.key)
        first, last = (jnp.round(s / HOP_S) for s in (note.onset_s, note.offset_s - HOP_S))
        onset = log_chances[jnp.argmax(frames == first)] - jnp.log(HOP_S)
        centre = self._log_amplitude(note.key, note.onset_s)
        amplitude = norm.logpdf(log_amplitude, centre, _LOG_AMPLITUDE_SPREAD) - log_amplitude
        density = onset + beliefs.log_offset_density(note) + amplitude.sum()
        return jnp.where((first <= last) & (last < len(beliefs.onset)), density, -jnp.inf)

    def _onsets(
        self, frame: Array, key: Array
    ) -> tuple[Int[Array, " near"], Float[Array, " near"]]:
        frames = frame + jnp.arange(-_REACH, _REACH + 1)
        inside = (frames >= 0) & (frames < len(self.beliefs.onset))
        weights = jnp.where(inside, self.beliefs.onset[frames * inside, key], -jnp.inf)
        return frames, jax.nn.log_softmax(weights)

    def _log_amplitude(self, key: Array, onset_s: Array) -> Float[Array, " part"]:
        risen = jnp.minimum(sound.first_step(onset_s) + 2, len(self.log_level) - 1)
        return self.log_level[risen, key] + jnp.log(jnp.array(_PART_SHARES))
