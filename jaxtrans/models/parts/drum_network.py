"""The small network that proposes drum strokes, and the features that it looks at.

Levels are taken against their own recent mean, so that a recording's tone counts for little.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.music.drums import NUM_PIECES

HOP = 320
HOP_S = HOP / RATE_HZ
PADDING = 512  # samples needed on each side of the frames
_LONG_WINDOW, _SHORT_WINDOW = 2 * PADDING, 256  # one tells low drums apart, and one times attacks
_QUIETEST = 1e-8  # power, against the recording's level
_MEAN_FRAMES = 50  # on each side of a frame, over which the mean level is taken
_WIDTH, _DILATIONS = 80, (1, 2, 4, 8, 16)
REACH = _MEAN_FRAMES + sum(_DILATIONS) + 1  # frames on each side that affect an output
_LAYERS = ("input", "output", *(f"taps{layer}" for layer in range(len(_DILATIONS) + 1)))
WEIGHT_NAMES = (*_LAYERS, *(f"{name}.bias" for name in _LAYERS))


class DrumOutput(NamedTuple):
    """What the network says at each frame.

    Attributes:
        onset: Log odds of a stroke. One that falls between two frames is shared between them.
        variant: Log odds that it is a side stick, an open hi-hat, a high tom or a ride cymbal.
        force: How hard it is, from 0 to 1.
        playing: Log odds that a kit is being played at all.
    """

    onset: Float[AnyArray, "*batch frame piece"]
    variant: Float[AnyArray, "*batch frame piece"]
    force: Float[AnyArray, "*batch frame piece"]
    playing: Float[AnyArray, "*batch frame"]


def _bands(window: int, count: int, lowest_hz: float, knee_hz: float) -> np.ndarray:
    """Triangles of unit area, evenly spaced below the knee and by ratio above it."""
    edges = np.geomspace(lowest_hz + knee_hz, RATE_HZ / 2 + knee_hz, count + 2) - knee_hz
    hz = np.fft.rfftfreq(window, 1 / RATE_HZ)
    triangles = np.stack([np.interp(hz, edges[i : i + 3], [0, 1, 0]) for i in range(count)], axis=1)
    return (triangles / triangles.sum(axis=0)).astype(np.float32)


_FINE, _BROAD = _bands(_LONG_WINDOW, 48, 20, 160), _bands(_LONG_WINDOW, 14, 150, 700)
_SHORT = _bands(_SHORT_WINDOW, 16, 0, 500)


def drum_features(samples: Float[np.ndarray, " sample"]) -> Float[np.ndarray, "frame feature"]:
    """Of samples that carry ``PADDING`` on each side. Frame ``n`` is centred ``n`` hops in.

    The mean of the log power shows the noise between partials, which is where drums are heard.
    """
    frames = (len(samples) - 2 * PADDING) // HOP
    long = _power(samples, _LONG_WINDOW, HOP)[:frames]
    short = _power(samples[PADDING - _SHORT_WINDOW // 2 :], _SHORT_WINDOW, HOP // 2)[: 2 * frames]
    fine, noise, quick = np.log(long @ _FINE), np.log(long) @ _BROAD, np.log(short @ _SHORT)
    levels = np.hstack([fine, noise, quick.reshape(frames, -1)])
    padded = np.pad(levels, ((_MEAN_FRAMES + 1, _MEAN_FRAMES), (0, 0)), "edge")
    sums, span = padded.cumsum(axis=0), 2 * _MEAN_FRAMES + 1
    mean = (sums[span:] - sums[:-span]) / span
    # Against its neighbours too, so that a partial which glides does not seem to start.
    widened = np.maximum(fine, np.maximum(np.roll(fine, 1, 1), np.roll(fine, -1, 1)) - 1)
    rises = [_rise(fine, widened), _rise(noise, noise), _rise(quick, quick).reshape(frames, -1)]
    tone = (mean[:, : _FINE.shape[1] : 3] - np.log(_QUIETEST) / 2) / 6
    return np.hstack([(levels - mean) / 2, *rises, tone]).astype(np.float32)


def _power(samples: np.ndarray, window: int, hop: int) -> Float[np.ndarray, "frame bin"]:
    taper = (4 * np.hanning(window) / window).astype(np.float32)
    spectra = np.fft.rfft(sliding_window_view(samples, window)[::hop] * taper)
    return spectra.real**2 + spectra.imag**2 + np.float32(_QUIETEST)


def _rise(levels: np.ndarray, earlier: np.ndarray) -> Float[np.ndarray, "frame band"]:
    """Over two frames, since windows overlap."""
    return np.log1p(np.maximum(0, levels - np.vstack([levels[:2], earlier[:-2]])))


def initial_drum_weights(key: Array, num_features: int) -> dict[str, Array]:
    """Random weights, from which training starts."""
    shapes = {"input": (num_features, _WIDTH), "output": (_WIDTH, 3 * NUM_PIECES + 1)}
    shapes |= {f"taps{layer}": (3 * _WIDTH, _WIDTH) for layer in range(len(_DILATIONS) + 1)}
    weights = {}
    for (name, shape), own in zip(shapes.items(), jax.random.split(key, len(shapes)), strict=True):
        gain = 1.0 if name == "input" else 0.4  # near the identity at first
        weights[name] = gain * jax.random.normal(own, shape) / np.sqrt(shape[0])
        weights[f"{name}.bias"] = jnp.zeros(shape[1])
    return weights


def hear_drums(
    weights: Mapping[str, AnyArray], features: Float[AnyArray, "frame clip feature"]
) -> DrumOutput:
    """Dilated convolutions in time, each with a residual connection. Clips lead in the result."""

    def dense(name: str, values: AnyArray) -> Array:
        rows = jnp.reshape(values, (-1, values.shape[-1])) @ weights[name]
        return (rows + weights[f"{name}.bias"][None]).reshape(*values.shape[:-1], -1)

    hidden = dense("input", features)
    for layer, dilation in enumerate((1, *_DILATIONS)):
        padded = jnp.pad(jax.nn.relu(hidden), ((dilation, dilation), (0, 0), (0, 0)))
        taps = [padded[start:][: len(hidden)] for start in (0, dilation, 2 * dilation)]
        hidden += dense(f"taps{layer}", jnp.concatenate(taps, axis=-1))
    outputs = dense("output", jax.nn.relu(hidden)).swapaxes(0, 1)
    onset, variant, force = jnp.split(outputs[..., :-1], 3, axis=-1)
    return DrumOutput(onset - 3, variant, force + 0.6, outputs[..., -1])  # strokes are rare
