"""Where the sampler looks for a note to add or remove, and the notes that it proposes there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import expon, norm
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.models.events import sound
from jaxtrans.models.events.data import Data
from jaxtrans.models.events.factors import Beliefs
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.network.architecture import Planes
from jaxtrans.models.events.network.features import FRAMES_PER_STEP, HOP_S
from jaxtrans.models.events.sound import NUM_PARTS, STEP_S, Acoustics, Notes

_REACH = 3  # frames on each side of a cell in which its note starts
_ANYWHERE = 0.1  # the share of the visits that go by the spectrogram alone
_LEAST_DOUBT = 0.1  # a sure onset is still visited this often, against a doubtful one
_MASS_POWER = 0.5  # faint onsets get more visits than their odds, as the likelihood may back them
_UNSUPPORTED = 0.5  # about this share of a faint note's counts finds nothing in the spectrogram
NUM_UNIFORMS = 5 + NUM_PARTS  # that a birth takes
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
        rates: For a faint note, the nats against a unit of amplitude: from its prior, and for each
            second that it sounds.
    """

    beliefs: Beliefs
    log_level: Float[Array, "step key"]
    visits: Float[Array, " cell"]
    rates: tuple[AnyArray, AnyArray]
    acoustics: Acoustics

    @classmethod
    def of(cls, model: Model, data: Data, acoustics: Acoustics) -> "Births":
        shapes = acoustics.templates[:, 1] / acoustics.templates[:, 1].sum(axis=1, keepdims=True)
        entropy = -jnp.sum(shapes * jnp.log(shapes), axis=1)
        log_level = jnp.log(data.counts + 1) @ shapes.T + entropy
        rise = jnp.diff(log_level, axis=0, prepend=log_level[:1]).clip(0, 1.5)
        onset = _PLAIN_ONSET + _NATS_PER_RISE * jnp.repeat(rise, FRAMES_PER_STEP, axis=0)
        offset, sounding = (jnp.full_like(onset, each) for each in (_PLAIN_OFFSET, _PLAIN_SOUNDING))
        plain = Planes(onset, offset, sounding, *[jnp.zeros_like(onset)] * 4)
        planes = plain if data.proposal is None else data.proposal.planes
        beliefs = Beliefs.of(planes, model.network_weight, model.offsets)
        share = jax.nn.sigmoid(planes.onset) / beliefs.mass
        doubt = share * beliefs.mass**_MASS_POWER * jnp.maximum(1 - beliefs.mass, _LEAST_DOUBT)
        rising = jax.nn.softmax(onset, axis=None)
        chances = (1 - _ANYWHERE) * doubt / (doubt.sum() + 1e-20) + _ANYWHERE * rising
        rates = 1 / model.mean_amplitude, _UNSUPPORTED * model.inverse_temperature / STEP_S
        return cls(beliefs, log_level, jnp.cumsum(chances.ravel()), rates, acoustics)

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
        self, frame: Array, key: Array, uniform: Float[Array, " use"], normal: Float[Array, " part"]
    ) -> Notes:
        """Each amplitude is as the spectrogram suggests, or as a faint note's, with even odds."""
        frames, log_chances = self._onsets(frame, key)
        first = frames[jnp.sum(jnp.cumsum(jnp.exp(log_chances))[:-1] < uniform[0])]
        onset_s = (first + uniform[2] - 0.5) * HOP_S
        offset_s = self.draw_offset_s(key, first, uniform[1], uniform[3])
        note = Notes(key, onset_s, offset_s, uniform[4], normal, jnp.array(True))
        suggested = jnp.exp(self._log_amplitude(key, onset_s) + _LOG_AMPLITUDE_SPREAD * normal)
        faint = -norm.logcdf(normal) * self._faint_amplitude(note)
        return note._replace(amplitude=jnp.where(uniform[5:] < 0.5, suggested, faint))

    def draw_offset_s(self, key: Array, first: Array, which: Array, within: Array) -> Array:
        """From the network, for a note whose onset is in frame ``first``, by two uniforms."""
        later = self.beliefs.later_endings[:, key]
        last = jnp.maximum(jnp.sum(later >= later[first] + jnp.log(which)) - 1, first)
        return (last + within + 0.5) * HOP_S

    def log_offset_density(self, note: Notes) -> Float[Array, ""]:
        """With which ``draw_offset_s`` gives this note's offset."""
        first, last = (jnp.round(s / HOP_S) for s in (note.onset_s, note.offset_s - HOP_S))
        possible = (first <= last) & (last < len(self.beliefs.onset))
        return jnp.where(possible, self.beliefs.log_offset_density(note), -jnp.inf)

    def log_density(self, frame: Array, note: Notes) -> Float[Array, ""]:
        """With which ``draw`` gives this note at this cell."""
        frames, log_chances = self._onsets(frame, note.key)
        onset = log_chances[jnp.argmax(frames == jnp.round(note.onset_s / HOP_S))] - jnp.log(HOP_S)
        centre, log_amplitude = self._log_amplitude(note.key, note.onset_s), jnp.log(note.amplitude)
        suggested = norm.logpdf(log_amplitude, centre, _LOG_AMPLITUDE_SPREAD) - log_amplitude
        faint = expon.logpdf(note.amplitude, scale=self._faint_amplitude(note))
        amplitude = jnp.logaddexp(suggested, faint) - jnp.log(2)
        return onset + self.log_offset_density(note) + amplitude.sum()

    def _faint_amplitude(self, note: Notes) -> Float[Array, " part"]:
        """The mean that each amplitude would have if the spectrogram hardly showed the note."""
        fades_s = self.acoustics.fades_s / jnp.array([1, 1, 1 - 0.99 * note.held])
        left = jnp.exp((note.onset_s - note.offset_s) / fades_s)
        sounding_s = fades_s * (1 - left) + left * self.acoustics.room_s
        return 1 / (self.rates[0] + self.rates[1] * sounding_s)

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
