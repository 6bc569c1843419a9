"""The music under steady noise, as an average of the variance model at several resolutions.

A long window suits a held note and a short one an attack. So each resolution gives its posterior
mean, and a small network, which sees how they differ around a cell, gives their weights there.
Everything is in units of the noise's standard deviation.
"""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.ndimage import convolve1d, uniform_filter1d

from jaxtrans.audio.stft import istft, power, stft
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.restoration.variances import likeliest_variances, wiener

Layers = Mapping[str, AnyArray]

WINDOWS_S = (0.128, 0.016, 0.064, 0.256, 0.512)  # the first is where the others are averaged
_CAUTION = 1.3  # times the noise's power is taken off, since a mean of few cells scatters
_TINY = np.float32(0.01)  # of the noise's power; anything less is as good as nothing
_FRAMES = 16  # go through the network at once, which keeps its layers in the processor's cache


@precise()
def posterior_means(
    samples: Float[Array, " sample"], stds: Sequence[Array]
) -> Complex[Array, "estimate frame bin"]:
    """The recording and then each resolution's mean, all in the frames of the first window."""
    sounds = [samples]
    for std in stds[1:]:
        heard = stft(samples, 2 * len(std) - 2) / std
        sounds.append(istft(wiener(heard, likeliest_variances(heard, _CAUTION), _CAUTION) * std))
    return stft(jnp.stack(sounds), 2 * len(stds[0]) - 2) / stds[0]


def averaged(
    layers: Layers, means: Complex[np.ndarray, "estimate frame bin"], num_weighed: int
) -> Complex[np.ndarray, "frame bin"]:
    """The network weighs the lowest bins, and the rest take the plain mean."""
    total, low = means[1:].mean(axis=0), means[..., :num_weighed]
    described = features(low)
    for first in range(0, len(total), _FRAMES):
        own = slice(first, first + _FRAMES)
        found = weights(layers, described[:, own].reshape(len(described), -1).T)
        total[own, :num_weighed] = (found.T.reshape(low[:, own].shape) * low[:, own]).sum(axis=0)
    return total


def features(
    means: Complex[np.ndarray, "estimate frame bin"],
) -> Float[np.ndarray, "feature frame bin"]:
    """Log powers around each cell: of the recording, of each estimate, and of what each leaves."""
    powers = power(means)
    heard, near = powers[0], blurred(powers, 1, 2)
    lasting = blurred(heard, 0, 5)
    broad = uniform_filter1d(heard / (heard + 3), 33, axis=1)
    rows = [*powers, *near, *blurred(power(means[1:] - means[1:].mean(axis=0)), 1, 2)]
    rows += [*power(means[1:] - means[0]), lasting, uniform_filter1d(heard, 49, axis=0)]
    rows += [np.roll(near[0], by, axis=0) for by in (-4, 4)]
    rows += [np.roll(each, by, axis=1) for each in (lasting, heard) for by in (-1, 1)]
    rows += [
        uniform_filter1d(lasting, 9, axis=1),
        *(np.roll(broad, k, 0) ** 4 * 400 for k in (-2, 0, 2)),
    ]
    return np.log(np.abs(np.stack(rows)) + _TINY) / 3


def weights(
    layers: Layers, cells: Float[AnyArray, "cell feature"]
) -> Float[AnyArray, "cell estimate"]:
    """They need not sum to one. The network corrects an even mean of the resolutions."""
    hidden = (cells @ layers["first"] + layers["first_bias"]).clip(0)
    hidden = (hidden @ layers["second"] + layers["second_bias"]).clip(0)
    even = (np.arange(len(WINDOWS_S)) > 0).astype(np.float32) / (len(WINDOWS_S) - 1)
    return hidden @ layers["last"] + (layers["last_bias"] + even)


def blurred(
    values: Float[np.ndarray, "*cell"], axis: int, reach: int
) -> Float[np.ndarray, "*cell"]:
    """A mean with triangular weights over ``reach`` cells on either side."""
    triangle = reach + 1 - np.abs(np.arange(-reach, reach + 1))
    return convolve1d(values, triangle / triangle.sum(), axis)
