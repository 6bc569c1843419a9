"""The sound generators (Section 2.2): a few voices, each able to play any pitch of a bank."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.priors.generators import Bank
from jaxtrans.priors.oscillators import Oscillators, both


class Sound(NamedTuple):
    """Each is per sample, but ``drift``, the spread of a step in log frequency, is per block."""

    bank: Bank
    transient: float  # the variance of the noise at an onset
    transient_decay: float
    drift: float


class Voices(NamedTuple):
    """``held`` is in beats, and ``detuning`` in log frequency."""

    pitch: Int[Array, " voice"]
    sounding: Bool[Array, " voice"]
    held: Float[Array, " voice"]
    detuning: Float[Array, " voice"]
    transient: Float[Array, " voice"]

    @classmethod
    def silent(cls, count: int) -> Self:
        zeros = jnp.zeros(count)
        return cls(zeros.astype(int), zeros > 0, zeros, zeros, zeros)

    def allocate(self, onset: Bool[Array, ""]) -> Bool[Array, " voice"]:
        """A new note takes the voice struck longest ago, and a mute one if there is one."""
        oldest = jnp.where(self.sounding, self.held, self.held + 1e6).argmax()
        return onset & (jnp.arange(len(self.pitch)) == oldest)

    def strike(self, sound: Sound, struck: Bool[Array, " voice"], pitch: Array) -> Self:
        fresh = Voices(*map(jnp.asarray, (pitch, True, 0.0, 0.0, sound.transient)))
        return jax.tree.map(lambda new, old: jnp.where(struck, new, old), fresh, self)

    def oscillators(self, sound: Sound, struck: Bool[Array, " voice"]) -> Oscillators:
        """All voices as one set. A struck voice forgets its state, and a mute one is not driven."""
        angle, damping, drive = sound.bank.generator(self.pitch, self.sounding)
        drive = jnp.where(struck[:, None], sound.bank.onset_variance[self.pitch], drive)
        each = (
            angle * jnp.exp(self.detuning)[:, None],
            damping * ~struck[:, None],
            drive * self.sounding[:, None],
        )
        return Oscillators(*(array.ravel() for array in each))

    def noises(self, sound: Sound, block: int) -> tuple[Self, Float[Array, " sample"]]:
        """The voices after a block, and the variance of the noise at each of its samples."""
        fading = sound.transient_decay ** jnp.arange(block + 1)
        variance = sound.bank.noise + (self.transient * self.sounding).sum() * fading[:-1]
        return self._replace(transient=self.transient * fading[-1]), variance

    def shares(self, state: Float[Array, " state"]) -> Float[Array, " voice"]:
        """What each voice adds to the sound."""
        return state.reshape(2, len(self.pitch), -1)[0].sum(axis=1)


def still(sound: Sound, voices: int) -> Float[Array, " state"]:
    return both(jnp.zeros(voices * sound.bank.angle.shape[1]))
