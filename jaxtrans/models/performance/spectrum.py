"""The voices as a short-time spectrum shows them.

A Gaussian waveform model is ruled by its strongest partials. It hardly hears a quieter voice, and
spends a second voice on a harmonic that is louder than expected. So the program has a factor that
scores the same voices on a compressed spectrum, and reads each key's attacks from it.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, Checked, count, numeric
from jaxtrans.priors.generators import Bank, Tolerance
from jaxtrans.priors.scoring import Scoring

_PADDING = 1.5  # the transform's length over the window's, so that no line falls between bins


def _tolerance() -> Tolerance:
    return Tolerance(16, width_hz=3, width_ratio=0.004, corner_hz=4000, noise=0.2, rumble=0.1)


class SpectralFactor(Checked):
    """How the compressed spectrum weighs the sounding notes, and their onsets.

    Attributes:
        window: The samples in each block's spectrum.
        delay: The samples by which its centre comes before the block's start.
        exponent: The power spectrum, and the instrument's harmonics, are raised to this.
        tolerance, scoring: As for the waveform, but of the compressed spectrum.
        level_exponent: A key's level is the mean over its harmonics of the power raised to this,
            so that one harmonic which another voice shares counts for little.
        least_power: Added to that power, as a share of the recording's.
        dip_weight: The nats that an onset gains for each dB of a dip in its key's level.
        rise_weight, steepest_db: The same for a rise in that level, of up to so many dB.
        before, after: The rise is from so many blocks before the onset, to so many after.

    Example:
        >>> model = performance.Model(spectrum=performance.SpectralFactor(exponent=0.5))
    """

    window: int = count(256, least=2)
    delay: int = count(40)
    exponent: float = numeric(0.6, POSITIVE)
    tolerance: Tolerance = eqx.field(default_factory=_tolerance)
    scoring: Scoring = eqx.field(default_factory=lambda: Scoring(0.01, 0.4))
    level_exponent: float = numeric(0.25, POSITIVE)
    least_power: float = numeric(1e-3, POSITIVE)
    dip_weight: float = numeric(2.0, NONNEGATIVE)
    rise_weight: float = numeric(0.5, NONNEGATIVE)
    steepest_db: float = numeric(10.0, NONNEGATIVE)
    before: int = count(2)
    after: int = count(4)

    def reach(self, block: int) -> int:
        """The blocks on each side on which a block's spectrum and rise depend."""
        return -(-(self.window // 2 + self.delay) // block) + max(self.before, self.after)

    def key_levels(
        self, power: Float[Array, "block bin"], lines: Float[Array, "pitch bin"]
    ) -> Float[Array, "block pitch"]:
        """In dB. A key that the sample rate cannot carry has a constant level."""
        weights = lines / lines.sum(axis=1, keepdims=True).clip(1e-9)
        mean = (power + self.least_power) ** self.level_exponent @ weights.T
        return 10 / self.level_exponent * jnp.log10(mean.clip(1e-30))

    def rises(
        self, db: Float[Array, "block pitch"], known: Bool[Array, "block 1"]
    ) -> Float[Array, "block pitch"]:
        db, known = (jnp.pad(each, ((self.before, self.after), (0, 0))) for each in (db, known))
        span = self.before + self.after
        later, earlier = slice(span, None), slice(len(db) - span)
        return known[later] * known[earlier] * (db[later] - db[earlier]).clip(0, self.steepest_db)


class KeySpectra(NamedTuple):
    """The expected power spectrum of each key's note, and the noise under them all."""

    power: Float[Array, "pitch bin"]
    noise: Float[Array, ""]
    scoring: Scoring

    @classmethod
    def of(cls, bank: Bank, window: int, scoring: Scoring) -> Self:
        """A periodogram's mean is the transform of the note's autocovariance times the window's."""
        taper, lag = _taper(window), np.arange(window)
        damping, angle, variance = (
            jnp.asarray(each)[..., None]
            for each in (bank.sound_damping, bank.angle, bank.onset_variance)
        )
        covariance = (variance * damping**lag * jnp.cos(angle * lag)).sum(axis=1)
        covariance *= np.correlate(taper, taper, "full")[window - 1 :]
        power = 2 * jnp.fft.rfft(covariance, round(_PADDING * window)).real - covariance[:, :1]
        return cls(power.clip(0), jnp.asarray(bank.noise), scoring)

    def score(
        self,
        power: Float[Array, "*block bin"],
        num_samples: Float[Array, "*block"],
        sets: Float[AnyArray, "set pitch"],
    ) -> Float[Array, "*block set"]:
        """Whittle's approximation to the score of so many samples, if each set of keys sounds."""
        expected, size = sets @ self.power + self.noise, num_samples[..., None]
        misfit = power @ (1 / expected).T / expected.shape[1]
        log_det = jnp.broadcast_to(jnp.log(expected).mean(axis=1), misfit.shape)
        return size * self.scoring(misfit, log_det, jnp.ones(()))


def periodograms(
    audio: Float[AnyArray, "block sample"],
    observed: Bool[AnyArray, "block sample"],
    window: int,
    delay: int,
) -> tuple[Float[Array, "block bin"], Float[Array, " block"]]:
    """Each block's power spectrum, and the share of its window that was observed."""
    length, block = audio.shape
    index, taper = block * np.arange(length)[:, None] + np.arange(window), _taper(window)
    frames, seen = (
        jnp.pad(jnp.ravel(each), (window // 2 + delay, window))[index] for each in (audio, observed)
    )
    transform, share = jnp.fft.rfft(frames * taper, round(_PADDING * window)), seen @ taper**2
    return (transform.real**2 + transform.imag**2) / share.clip(1e-6)[:, None], share


def _taper(window: int) -> Float[np.ndarray, " sample"]:
    """A Hann window of unit energy."""
    taper = np.hanning(window + 2)[1:-1]
    return (taper / np.linalg.norm(taper)).astype(np.float32)
