"""The evidence of a given chord."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.fields import POSITIVE, check_field
from jaxtrans.models.gabor.data import Data
from jaxtrans.models.gabor.model import Model
from jaxtrans.models.gabor.tones import tones_from


def log_evidence(
    model: Model, data: Data, chord: Sequence[float] | AnyArray | Mapping[str, Any]
) -> Float[Array, ""]:
    """The log density of the audio given a chord, with the amplitudes integrated out.

    It has its constant, so models can be compared on the same data. The program counts it
    ``model.likelihood_power`` times.

    >>> gabor.log_evidence(model, data, [60, 64, 67]) - gabor.log_evidence(model, data, [60, 67])

    Args:
        chord: MIDI pitches, which may be fractional; or the program's sites by name, such as one
            of a run's draws. A site that is left out is at its prior's median, and every partial
            sounds.
    """
    from jaxtrans.models.gabor.program import harmonics

    sites: Mapping[str, Any] = chord if isinstance(chord, Mapping) else {"pitch": chord}
    noise = sites.get("noise", jnp.exp(model.log_noise[0]))
    check_field("noise", noise, POSITIVE, ())
    return harmonics(model, data, tones_from(model, sites), noise).log_prob(data.observed)
