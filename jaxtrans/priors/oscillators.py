"""Damped harmonic oscillators in state-space form (Cemgil, Kappen and Barber 2006, Eqs. 2 to 6).

A state holds the first coordinate of every harmonic and then the second. The sound is the sum of
the first half.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.core.arrays import AnyArray

_LONGEST_RELEASE = 16_000  # samples


class Gaussian(NamedTuple):
    mean: Float[AnyArray, "*each size"]
    covariance: Float[AnyArray, "*each size size"]


class Stretch(NamedTuple):
    """Several samples in one step: how they, and the state after them, follow from the first state.

    The last three are the covariances that the driving noise adds along the way.
    """

    response: Float[Array, "sample state"]
    transition: Float[Array, "state state"]
    sound_noise: Float[Array, "sample sample"]
    shared_noise: Float[Array, "state sample"]
    state_noise: Float[Array, " state"]

    def sound(self, first: Gaussian) -> Gaussian:
        spread = self.response @ first.covariance @ self.response.T
        return Gaussian(self.response @ first.mean, spread + self.sound_noise)

    def after(self, first: Gaussian) -> tuple[Gaussian, Float[Array, "state sample"]]:
        """The state after the stretch, and its covariance with the sound."""
        moved = self.transition @ first.covariance
        covariance = moved @ self.transition.T + jnp.diag(self.state_noise)
        shared = moved @ self.response.T + self.shared_noise
        return Gaussian(self.transition @ first.mean, covariance), shared


class Oscillators(NamedTuple):
    """Per sample: the turn in radians, the factor on the amplitude, and the variance added."""

    angle: Float[AnyArray, "*each harmonic"]
    damping: Float[AnyArray, "*each harmonic"]
    drive: Float[AnyArray, "*each harmonic"]

    def rotate(self, state: Float[Array, "*each state"]) -> Float[Array, "*each state"]:
        cos, sin = self.damping * jnp.cos(self.angle), self.damping * jnp.sin(self.angle)
        x, y = jnp.split(state, 2, axis=-1)
        return jnp.concatenate([cos * x - sin * y, sin * x + cos * y], axis=-1)

    def predict(self, belief: Gaussian) -> Gaussian:
        turned = self.rotate(self.rotate(belief.covariance).T)
        return Gaussian(self.rotate(belief.mean), turned + jnp.diag(both(self.drive)))

    def stretch(self, length: int, start: AnyArray = 0, onset_variance: AnyArray = 0.0) -> Stretch:
        """The drive begins at sample ``start``, where ``onset_variance`` is added once."""
        time = jnp.arange(length + 1)[:, None]
        fading = self.damping**time
        cos, sin = fading * jnp.cos(self.angle * time), fading * jnp.sin(self.angle * time)
        by_age = (
            self.drive * jnp.cumsum(fading**2, axis=0) + (onset_variance - self.drive) * fading**2
        )
        gathered = jnp.where(time >= start, jnp.roll(by_age, start, axis=0), 0)
        index = jnp.arange(length)
        earlier, lag = jnp.minimum(index[:, None], index), jnp.abs(index[:, None] - index)
        whole = Oscillators(length * self.angle, fading[-1], self.drive)
        return Stretch(
            response=jnp.concatenate([cos, -sin], axis=1)[:-1],
            transition=whole.rotate(jnp.eye(2 * len(self.angle))).T,
            sound_noise=(gathered @ cos.T)[earlier, lag],
            shared_noise=(both(gathered) * jnp.concatenate([cos, sin], axis=1)[::-1])[:-1].T,
            state_noise=both(gathered[length]),
        )

    def play(
        self,
        rng: np.random.Generator,
        onset_variance: Float[np.ndarray, " harmonic"],
        length: int,
        mute_damping: Float[np.ndarray, " harmonic"],
    ) -> Float[np.ndarray, " sample"]:
        """Draw a note of ``length`` samples on the host, and then its release to -60 dB."""
        from scipy.signal import lfilter

        tail = np.arange(1, min(_LONGEST_RELEASE, -7 / np.log(mute_damping.max())))
        sound = np.zeros(max(length, 1) + len(tail))
        for h in np.flatnonzero(onset_variance):
            shocks = rng.normal(size=2 * max(length, 1)).view(complex)
            shocks[0] *= np.sqrt(onset_variance[h])
            shocks[1:] *= np.sqrt(self.drive[h])
            turn = np.exp(1j * float(self.angle[h]))
            held = lfilter([1], [1, -self.damping[h] * turn], shocks)
            sound += np.append(held, held[-1] * (mute_damping[h] * turn) ** tail).real
        return sound


def both(values: Float[AnyArray, "*each harmonic"]) -> Float[Array, "*each state"]:
    """A value for each harmonic, repeated for its two coordinates."""
    return jnp.concatenate([values, values], axis=-1)


def heard(state: Float[Array, "*each state"]) -> Float[Array, "*each"]:
    return state[..., : state.shape[-1] // 2].sum(axis=-1)


def struck(variance: Float[AnyArray, " harmonic"]) -> Gaussian:
    """The state at an onset."""
    return Gaussian(jnp.zeros_like(both(variance)), jnp.diag(both(variance)))


def condition(
    belief: Gaussian, sample: Float[Array, ""], noise: Float[AnyArray, ""]
) -> tuple[Gaussian, Float[Array, ""]]:
    """The Kalman update on one sample, and that sample's log density."""
    shared = heard(belief.covariance)
    error, variance = sample - heard(belief.mean), heard(shared) + noise
    updated = Gaussian(
        belief.mean + shared * (error / variance),
        belief.covariance - jnp.outer(shared, shared) / variance,
    )
    return updated, -0.5 * (error**2 / variance + jnp.log(2 * jnp.pi * variance))
