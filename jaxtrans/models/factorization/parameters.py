"""The fixed quantities of the two programs in ``model.py``."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.models.factorization.likelihoods import Spectrogram, product


class Hyperparameters(NamedTuple):
    """Priors for ``factorization``. Each is centred on an array, and is tighter the larger its shape.

    Attributes:
        active: 1 where a source sounds, else 0. Every frame needs one, or it has no variance.
        linked: Where an excitation follows the one before, about ``decay`` times it, in place of
            its own centre. False in the first frame.
        coupling: The shape of both gamma draws in a link.
    """

    templates: Float[Array, "source bin"]
    template_shape: Float[Array, "source bin"]
    excitations: Float[Array, "frame source"]
    excitation_shape: Float[Array, ""]
    active: Float[Array, "frame source"]
    linked: Bool[Array, "frame source"]
    decay: Float[Array, " source"]
    coupling: Float[Array, ""]


class Keyboard(NamedTuple):
    """The paper's templates T and excitation map F, and the weight of the data against the prior."""

    templates: Float[Array, "key bin"]
    excitations: Float[Array, "key level"]
    weight: Float[Array, ""]

    @property
    def by_state(self) -> Float[Array, "key state"]:
        """The map with a first column for silence."""
        return jnp.pad(self.excitations, ((0, 0), (1, 0)))

    def excite(self, roll: Int[Array, "*frame key"]) -> Float[Array, "*frame key"]:
        keys = jnp.broadcast_to(jnp.arange(roll.shape[-1]), roll.shape)
        return self.by_state[keys, roll]

    def sound(self, roll: Int[Array, "*frame key"]) -> Spectrogram:
        return product(self.excite(roll), self.templates)
