"""The sound generators (Section 2.2): a few voices, each able to play any pitch of a bank."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.models.performance.spectrum import KeySpectra
from jaxtrans.priors.generators import Bank
from jaxtrans.priors.oscillators import Gaussian, Oscillators, Stretch, Update, both, struck

_UNISON = 1e-6  # the weight of a key that another voice holds; one voice explains a unison as well


class VoiceBank(NamedTuple):
    """Each is per sample, but ``drift``, the spread of a step in log frequency, is per block."""

    bank: Bank
    transient: float  # the variance of the noise at an onset
    transient_decay: float
    drift: float

    def silence(self, voices: int) -> Gaussian:
        return struck(jnp.zeros(voices * self.bank.angle.shape[1]))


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

    @property
    def free(self) -> Int[Array, ""]:
        """The mute voice whose last note is the oldest."""
        return jnp.where(self.sounding, -1, self.age).argmax()

    def by_key(self, num_keys: int) -> Float[Array, "*each pitch"]:
        """How many voices sound each key."""
        return (self.sounding[..., None] * jax.nn.one_hot(self.pitch, num_keys)).sum(axis=-2)

    def next(
        self,
        drift: Float[Array, " voice"],
        stops: Bool[Array, " voice"],
        new: Bool[Array, " voice"] | bool,
        pitch: Array | int,
    ) -> Self:
        """A block later, with a ``new`` note of this pitch in at most one voice."""
        sounding = self.sounding & ~stops
        return type(self)(
            jnp.where(new, pitch, self.pitch),
            sounding | new,
            jnp.where(new, 0, self.age + 1),
            jnp.where(new, 0, self.detuning + drift),
        )

    def oscillators(self, sound: VoiceBank, first: Bool[Array, ""] | bool) -> Oscillators:
        """All voices as one set, at a block's ``first`` sample or a later one.

        A struck voice forgets its state, and a mute one is not driven.
        """
        angle, damping, drive = sound.bank.step(self.pitch, self.sounding, self.struck & first)
        each = angle * jnp.exp(self.detuning)[:, None], damping, drive * self.sounding[:, None]
        return Oscillators(*(array.ravel() for array in each))

    def noise(self, sound: VoiceBank, block: int) -> Float[Array, " sample"]:
        """The variance of the noise at each sample, with what is left of each onset's burst."""
        since = block * self.age[:, None] + jnp.arange(block)
        bursts = self.sounding[:, None] * sound.transient_decay**since
        return sound.bank.noise + sound.transient * bursts.sum(axis=0)

    def stretch(self, sound: VoiceBank, block: int, heard: Array | bool = True) -> Stretch:
        """The block, with only the voices that are ``heard``."""
        first, later = self.oscillators(sound, True), self.oscillators(sound, False)
        harmonics = sound.bank.angle.shape[1]
        mask = jnp.broadcast_to(heard, self.age.shape).repeat(harmonics)
        carried = both(mask & ~self.struck.repeat(harmonics))
        stretch = later._replace(drive=mask * later.drive).block(block, mask * first.drive)
        return stretch._replace(
            response=stretch.response * carried, transition=stretch.transition * carried
        )

    def listen(
        self,
        sound: VoiceBank,
        belief: Gaussian,
        audio: Float[Array, " sample"],
        observed: Bool[Array, " sample"],
    ) -> Update:
        """The Kalman filter over the block. An unobserved sample adds nothing."""
        whole, noise = self._observable(sound, observed)
        return whole.observe(belief, jnp.where(observed, audio, 0), noise)

    def separate(
        self,
        sound: VoiceBank,
        belief: Gaussian,
        audio: Float[Array, " sample"],
        observed: Bool[Array, " sample"],
    ) -> tuple[Gaussian, Float[Array, "sample voice"]]:
        """The belief after the block, and each voice's expected sound, given the audio so far."""
        whole, noise = self._observable(sound, observed)
        gains = whole.gains(belief.covariance, noise)
        after, errors, _ = whole.update(gains, belief.mean, jnp.where(observed, audio, 0))
        pull = errors @ gains.whiten
        state = belief.mean + belief.covariance @ (pull @ whole.response)
        each = jax.vmap(lambda heard: self.stretch(sound, len(audio), heard))(
            jnp.eye(len(self.pitch), dtype=bool)
        )
        return after, (each.response @ state + each.sound_noise @ pull).T

    def _observable(
        self, sound: VoiceBank, observed: Bool[Array, " sample"]
    ) -> tuple[Stretch, Array]:
        size = len(observed)
        return self.stretch(sound, size).masked(observed, self.noise(sound, size))

    def shares(self, state: Float[Array, " state"]) -> Float[Array, " voice"]:
        """What each voice adds to the sound."""
        return state.reshape(2, len(self.pitch), -1)[0].sum(axis=1)


class Voicing(NamedTuple):
    """The prior over a new note's voice and pitch. ``intervals`` weighs each move between keys."""

    legato: float
    intervals: Float[Array, "pitch pitch"]

    def replacing(self, sounding: Int[AnyArray, "*each"], voices: int) -> Float[Array, "*each"]:
        """The chance that it takes the place of one of so many sounding notes."""
        return jnp.where(sounding == voices, 1, self.legato) * (sounding > 0)

    def voice_chances(self, voices: Voices) -> Float[Array, " voice"]:
        size, sounding = len(voices.pitch), voices.sounding.sum()
        replacing, free = self.replacing(sounding, size), jnp.arange(size) == voices.free
        return replacing * voices.sounding / sounding.clip(1) + (1 - replacing) * free

    def pitch_chances(self, voices: Voices, voice: Int[Array, ""]) -> Float[Array, " pitch"]:
        others = voices._replace(sounding=voices.sounding.at[voice].set(False))
        weights = jnp.where(voices.sounding[voice], self.intervals[voices.pitch[voice]], 1)
        weights *= jnp.where(others.by_key(len(weights)) > 0, _UNISON, 1)
        return weights / weights.sum()


class BlockFactors(NamedTuple):
    """The program's factors, by block, in nats.

    ``power`` is the compressed spectrum, and counts for ``num_samples``, if the model has one.
    """

    onset_gain: Float[Array, "*block pitch"]
    sounding_cost: Float[Array, "*block"]
    overlap_cost: Float[Array, "*block"]
    power: Float[Array, "*block bin"] | None = None
    num_samples: Float[Array, "*block"] | None = None

    def score(self, voices: Voices, spectra: KeySpectra | None) -> Float[Array, ""]:
        total = (voices.struck * self.onset_gain[voices.pitch]).sum()
        total -= self.sounding_cost * voices.sounding.any() + self.overlap_cost * voices.overlaps
        if spectra is None or self.power is None or self.num_samples is None:
            return total
        sets = voices.by_key(len(self.onset_gain))[None]
        return total + spectra.score(self.power, self.num_samples, sets)[0]
