"""The sound generators (Section 2.2): a few voices, each able to play any pitch of a bank."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.priors.generators import Bank
from jaxtrans.priors.oscillators import Gaussian, Oscillators, Stretch, Update, both, struck


class Sound(NamedTuple):
    """Each is per sample, but ``drift``, the spread of a step in log frequency, is per block."""

    bank: Bank
    transient: float  # the variance of the noise at an onset
    transient_decay: float
    drift: float

    def silence(self, voices: int) -> Gaussian:
        return struck(jnp.zeros(voices * self.bank.angle.shape[1]))


class Dynamics(NamedTuple):
    """The nats that each block adds for an onset, and takes off if any note sounds."""

    onset_gain: Float[Array, "*block"]
    sounding_cost: Float[Array, "*block"]

    def score(self, voices: "Voices") -> Float[Array, ""]:
        return self.onset_gain * voices.struck.any() - self.sounding_cost * voices.sounding.any()


class Voices(NamedTuple):
    """In one block. ``age`` counts the blocks since the onset. ``detuning`` is in log frequency."""

    pitch: Int[Array, "*each voice"]
    sounding: Bool[Array, "*each voice"]
    age: Int[Array, "*each voice"]
    detuning: Float[Array, "*each voice"]

    @classmethod
    def silent(cls, count: int) -> Self:
        zeros = jnp.zeros(count)
        return cls(zeros.astype(int), zeros > 0, zeros.astype(int), zeros)

    @property
    def struck(self) -> Bool[Array, "*each voice"]:
        return self.age == 0

    @property
    def overlaps(self) -> Int[Array, "*each"]:
        """The number of notes beyond the first."""
        return jnp.maximum(self.sounding.sum(axis=-1) - 1, 0)

    def next(
        self,
        drift: Float[Array, " voice"],
        stops: Bool[Array, " voice"],
        onset: Array,
        pitch: Array,
    ) -> Self:
        """A block later. A new note takes the oldest voice, and a mute one if there is one."""
        sounding = self.sounding & ~stops
        oldest = jnp.where(sounding & ~sounding.all(), -1, self.age).argmax()
        new = onset & (jnp.arange(len(self.pitch)) == oldest)
        return type(self)(
            jnp.where(new, pitch, self.pitch),
            sounding | new,
            jnp.where(new, 0, self.age + 1),
            jnp.where(new, 0, self.detuning + drift),
        )

    def oscillators(self, sound: Sound, first: Bool[Array, ""] | bool) -> Oscillators:
        """All voices as one set, at a block's ``first`` sample or a later one.

        A struck voice forgets its state, and a mute one is not driven.
        """
        angle, damping, drive = sound.bank.step(self.pitch, self.sounding, self.struck & first)
        each = angle * jnp.exp(self.detuning)[:, None], damping, drive * self.sounding[:, None]
        return Oscillators(*(array.ravel() for array in each))

    def noise(self, sound: Sound, block: int) -> Float[Array, " sample"]:
        """The variance of the noise at each sample, with what is left of each onset's burst."""
        since = block * self.age[:, None] + jnp.arange(block)
        bursts = self.sounding[:, None] * sound.transient_decay**since
        return sound.bank.noise + sound.transient * bursts.sum(axis=0)

    def stretch(self, sound: Sound, block: int, heard: Array | bool = True) -> Stretch:
        """The block, with only the voices that are ``heard``."""
        first, later = self.oscillators(sound, True), self.oscillators(sound, False)
        harmonics = sound.bank.angle.shape[1]
        mask = jnp.broadcast_to(heard, self.age.shape).repeat(harmonics)
        carried = both(mask & ~self.struck.repeat(harmonics))
        stretch = later._replace(drive=mask * later.drive).block(block, mask * first.drive)
        return stretch._replace(
            response=stretch.response * carried, transition=stretch.transition * carried
        )

    def listen(self, sound: Sound, belief: Gaussian, audio: Float[Array, " sample"]) -> Update:
        """The Kalman filter over the block."""
        block = len(audio)
        return self.stretch(sound, block).observe(belief, audio, self.noise(sound, block))

    def separate(
        self, sound: Sound, belief: Gaussian, audio: Float[Array, " sample"]
    ) -> Float[Array, "voice sample"]:
        """Each voice's expected sound, given the audio up to the end of the block."""
        block, whole = len(audio), self.stretch(sound, len(audio))
        gains = whole.gains(belief.covariance, self.noise(sound, block))
        pull = whole.update(gains, belief.mean, audio).errors @ gains.whiten
        state = belief.mean + belief.covariance @ (pull @ whole.response)
        each = jax.vmap(lambda heard: self.stretch(sound, block, heard))(
            jnp.eye(len(self.pitch), dtype=bool)
        )
        return each.response @ state + each.sound_noise @ pull

    def shares(self, state: Float[Array, " state"]) -> Float[Array, " voice"]:
        """What each voice adds to the sound."""
        return state.reshape(2, len(self.pitch), -1)[0].sum(axis=1)
