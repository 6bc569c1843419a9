"""Damped harmonic oscillators in state-space form (Cemgil, Kappen and Barber 2006, Eqs. 2 to 6).

A state holds the first coordinate of every harmonic and then the second. The sound is the sum of
the first half.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxtrans.core.arrays import AnyArray

_LONGEST_RELEASE = 16_000  # samples


class Gaussian(NamedTuple):
    mean: Float[AnyArray, "*each size"]
    covariance: Float[AnyArray, "*each size size"]


class Gains(NamedTuple):
    """The part of a Kalman update over a stretch that does not depend on the audio."""

    whiten: Float[Array, "sample sample"]  # the inverse Cholesky factor of the audio's covariance
    gain: Float[Array, "state sample"]  # on the whitened errors
    covariance: Float[Array, "state state"]  # of the state afterwards


class Update(NamedTuple):
    """The belief after a stretch, its whitened prediction errors, and their log determinant."""

    belief: Gaussian
    errors: Float[Array, "*each sample"]
    log_det: Float[Array, "*each"]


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

    def masked(self, observed: Bool[Array, " sample"], noise: AnyArray) -> tuple[Self, Array]:
        """With its noise, such that a zero at each unobserved sample has a variance of one."""
        heard_only = self._replace(
            response=self.response * observed[:, None],
            sound_noise=self.sound_noise * jnp.outer(observed, observed),
            shared_noise=self.shared_noise * observed,
        )
        return heard_only, jnp.where(observed, noise, 1)

    def after(self, first: Gaussian) -> tuple[Gaussian, Float[Array, "state sample"]]:
        """The state after the stretch, and its covariance with the sound."""
        moved = self.transition @ first.covariance
        covariance = moved @ self.transition.T + jnp.diag(self.state_noise)
        shared = moved @ self.response.T + self.shared_noise
        return Gaussian(self.transition @ first.mean, covariance), shared

    def gains(self, covariance: Float[Array, "state state"], noise: AnyArray) -> Gains:
        """``noise`` is the variance of the observation noise: one number, or one a sample."""
        first = Gaussian(jnp.zeros(len(covariance)), covariance)
        after, shared = self.after(first)
        sound = self.sound(first).covariance
        root = jnp.linalg.cholesky(sound + noise * jnp.eye(len(sound)))
        # One solve serves everything: on a CPU, two batched LAPACK calls at once can deadlock.
        whiten = solve_triangular(root, jnp.eye(len(root)), lower=True)
        gain = shared @ whiten.T
        return Gains(whiten, gain, after.covariance - gain @ gain.T)

    def update(
        self, gains: Gains, mean: Float[Array, " state"], audio: Float[Array, " sample"]
    ) -> Update:
        errors = gains.whiten @ (audio - self.response @ mean)
        belief = Gaussian(self.transition @ mean + gains.gain @ errors, gains.covariance)
        return Update(belief, errors, -2 * jnp.log(jnp.diag(gains.whiten)).sum())

    def observe(self, first: Gaussian, audio: Float[Array, " sample"], noise: AnyArray) -> Update:
        """The Kalman filter over the whole stretch."""
        (mean, covariance), (after, shared) = self.sound(first), self.after(first)
        root = jnp.linalg.cholesky(covariance + noise * jnp.eye(len(mean)))
        whitened = solve_triangular(root, jnp.column_stack([shared.T, audio - mean]), lower=True)
        gain, errors = whitened[:, :-1].T, whitened[:, -1]
        belief = Gaussian(after.mean + gain @ errors, after.covariance - gain @ gain.T)
        return Update(belief, errors, 2 * jnp.log(jnp.diag(root)).sum())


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
        fading, cos, sin = self._powers(length + 1)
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

    def _powers(self, count: int) -> Float[Array, "3 count harmonic"]:
        """The damping after each number of steps from zero, times one, the cosine and the sine.

        Products of two short tables give them, since a CPU takes sines and powers one at a time.
        """
        stride = math.isqrt(count)
        steps = np.append(np.arange(stride), np.arange(0, count, stride))[:, None]
        fading = self.damping**steps
        table = fading, fading * jnp.cos(self.angle * steps), fading * jnp.sin(self.angle * steps)
        (r, x, y), (s, u, v) = [t[:stride] for t in table], [t[stride:, None] for t in table]
        products = jnp.stack([r * s, x * u - y * v, x * v + y * u])
        return products.reshape(3, -1, len(self.angle))[:, :count]

    def block(self, length: int, first_drive: Float[AnyArray, " harmonic"]) -> Stretch:
        """From the state at the sample before a block to the state at its last sample.

        The first step adds ``first_drive``: the drive itself, or an onset's variance.
        """
        states, sounds = (self.stretch(size, 1, first_drive) for size in (length, length + 1))
        last = states.state_noise * heard(jnp.eye(len(states.state_noise)))
        return states._replace(
            response=sounds.response[1:],
            sound_noise=sounds.sound_noise[1:, 1:],
            shared_noise=jnp.column_stack([states.shared_noise[:, 1:], last]),
        )

    def move(self, state: Array, shock: Float[Array, "*each state"]) -> Float[Array, "*each state"]:
        """The next state, given its driving noise at unit scale."""
        drive = both(self.drive)
        driven = drive > 0  # the square root has no gradient at zero
        return self.rotate(state) + driven * jnp.sqrt(jnp.where(driven, drive, 1)) * shock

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
    belief: Gaussian, sample: Float[Array, ""], noise: AnyArray, observed: AnyArray | bool = True
) -> Update:
    """The Kalman update on one sample. An unobserved one has no error, and changes nothing."""
    shared = heard(belief.covariance)
    error, variance = sample - heard(belief.mean), heard(shared) + noise
    if observed is not True:
        shared, error, variance = (
            observed * shared,
            observed * error,
            jnp.where(observed, variance, 1),
        )
    updated = Gaussian(
        belief.mean + shared * (error / variance),
        belief.covariance - jnp.outer(shared, shared) / variance,
    )
    return Update(updated, error / jnp.sqrt(variance), jnp.log(variance))
