"""Between a note's amplitudes and MIDI velocity, which goes as the root of sound pressure."""

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.loudness import COMPRESSION, emphasis, to_magnitudes
from jaxtrans.models.events.sound import FADES_S, RAMP_S

_AT_FULL_LEVEL = (
    105  # the velocity of a note that alone is as loud as the recording's loud passages
)
_AT_PEAK = np.exp(-RAMP_S / 2 / np.array(FADES_S))


def velocities(
    amplitude: Float[np.ndarray, "note part"], templates: Float[np.ndarray, "note part bin"]
) -> Float[np.ndarray, " note"]:
    magnitudes = to_magnitudes(np.einsum("np,npb->nb", amplitude * _AT_PEAK, templates))
    energy = magnitudes**2 @ emphasis()  # low bins repeat each other
    return _AT_FULL_LEVEL * (energy / 4) ** 0.25


def with_velocity(
    amplitude: Float[np.ndarray, "note part"],
    templates: Float[np.ndarray, "note part bin"],
    wanted: np.ndarray,
) -> Float[np.ndarray, "note part"]:
    """The amplitudes scaled to have these velocities."""
    return amplitude * ((wanted / velocities(amplitude, templates)) ** (2 * COMPRESSION))[:, None]
