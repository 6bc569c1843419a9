"""Each part's place between two channels, and the Wiener filter that uses it.

In each cell a part is a complex Gaussian pair, whose covariance is its variance there times a
matrix for its place. The matrix holds differences of level and of phase between the channels,
so it covers a pan pot and spaced microphones alike.
"""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxtrans.audio.stft import power
from jaxtrans.core.runtime.kernels import precise

_BAND_BINS = 16  # a delay between the channels turns the phase little within so few
_POOLING = 0.05  # the weight in each band of the part's place over all bands

Places = tuple[Float[Array, "part 1 bin"], Float[Array, "part 1 bin"], Complex[Array, "part 1 bin"]]


def program(
    variances: Float[Array, "part frame bin"],
    places: Places,
    mixture: Complex[Array, "2 frame bin"],
) -> None:
    """The NumPyro program, with each complex pair as four real numbers."""
    import numpyro
    import numpyro.distributions as dist

    left, right, cross = (variances * each for each in places)
    matrix = jnp.stack([jnp.stack([left, cross], -1), jnp.stack([cross.conj(), right], -1)], -2)
    real = jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]) / 2
    others = numpyro.sample("parts", dist.MultivariateNormal(0.0, real[:-1]).to_event())
    heard = jnp.moveaxis(jnp.concatenate([mixture.real, mixture.imag]), 0, -1)
    whole = dist.MultivariateNormal(others.sum(axis=0), real[-1])
    numpyro.sample("mixture", whole.to_event(), obs=heard)


def posterior_means(
    variances: Float[Array, "part frame bin"],
    places: Places,
    mixture: Complex[Array, "2 frame bin"],
) -> Complex[Array, "part 2 frame bin"]:
    shares = variances / variances.sum(axis=0)  # so that no determinant underflows
    left, right, cross = (shares * each for each in places)
    a, d, b = (each.sum(axis=0) for each in (left, right, cross))
    x, y = mixture / (a * d - power(b))
    u, v = d * x - b * y, a * y - b.conj() * x
    return jnp.stack([left * u + cross * v, cross.conj() * u + right * v], axis=1)


def find_places(
    sounds: Complex[Array, "part 2 frame bin"],
    weights: Float[Array, "part frame bin"],
    diffuse: Float[Array, ""],
) -> Places:
    """Each part's covariance in each band, scaled to a trace of one."""
    num_bins = sounds.shape[-1]
    levels = jnp.sqrt(power(sounds).sum(axis=1)) + 1e-12
    products = power(sounds[:, 0]), power(sounds[:, 1]), sounds[:, 0] * sounds[:, 1].conj()

    def pooled(product: Array) -> Array:
        sums = jnp.pad(
            (weights / levels * product).sum(axis=1), ((0, 0), (0, -num_bins % _BAND_BINS))
        )
        bands = sums.reshape(len(sums), -1, _BAND_BINS).sum(axis=-1)
        bands += _POOLING * bands.mean(axis=1, keepdims=True)
        return jnp.repeat(bands, _BAND_BINS, axis=1)[:, None, :num_bins]

    left, right, cross = map(pooled, products)
    trace = left + right + 1e-20
    return left / trace + diffuse, right / trace + diffuse, cross / trace


@precise()
def unmix(
    variances: Float[Array, "part frame bin"],
    mixture: Complex[Array, "2 frame bin"],
    diffuse: Float[Array, ""],
) -> Complex[Array, "part 2 frame bin"]:
    """The places come from the cells that a part has to itself, and then correct the variances."""
    shares = variances / variances.sum(axis=0)
    sounds = shares[:, None] * mixture
    places = find_places(sounds, shares**4, diffuse)
    sounds = posterior_means(shares, places, mixture)
    heard = power(sounds).sum(axis=1) + 1e-20
    shares = jnp.sqrt(shares * jnp.sqrt(heard / heard.sum(axis=0) * shares)) + 1e-9
    return posterior_means(shares, places, mixture)
