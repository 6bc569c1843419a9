"""Peeling's variance model: each spectrogram coefficient is a complex Gaussian."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxtrans.audio.stft import power, stft

_NEIGHBOURS = (0.25, 0.6, 1.0, 0.6, 0.25)  # the weights of the frames that share a variance


def program(
    variances: Float[Array, "frame bin"],
    noise: Float[Array, ""] | float,
    sound: Float[Array, " sample"],
    overlap: int,
) -> None:
    """The NumPyro program: the sound's coefficients are the music's, plus noise.

    With hiss the sound is observed. With clipping only bounds on it are, and it is inferred too.
    The first and last bins are real, and count half.
    """
    import numpyro
    import numpyro.distributions as dist

    heard = stft(sound, 2 * variances.shape[1] - 2, overlap)
    with numpyro.handlers.scale(scale=jnp.ones(heard.shape[1]).at[:: heard.shape[1] - 1].set(0.5)):
        prior = dist.Normal(0.0, jnp.sqrt(variances / 2)).expand((2, *variances.shape))
        music = numpyro.sample("coefficients", prior)
        noisy = dist.Normal(music, jnp.sqrt(noise / 2))
        numpyro.sample("heard", noisy, obs=jnp.stack([heard.real, heard.imag]))


def wiener(
    heard: Complex[Array, "frame bin"],
    variances: Float[Array, "frame bin"],
    noise: Float[Array, ""] | float,
) -> Complex[Array, "frame bin"]:
    """The posterior mean of the music's coefficients."""
    return heard * (variances / (variances + noise))


def likeliest_variances(
    coefficients: Complex[Array, "frame bin"], noise: Float[Array, ""] | float
) -> Float[Array, "frame bin"]:
    """The maximum likelihood estimate, if neighbouring frames share a variance."""
    cells, weights = power(coefficients), np.divide(_NEIGHBOURS, sum(_NEIGHBOURS))
    mean = sum(float(w) * jnp.roll(cells, k - len(weights) // 2, 0) for k, w in enumerate(weights))
    return jnp.maximum(mean - noise, 0)
