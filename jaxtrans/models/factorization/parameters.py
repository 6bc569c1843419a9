"""The fixed quantities of the two programs in ``model.py``."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.models.factorization.likelihoods import product


class Hyperparameters(NamedTuple):
    """Priors for ``factorization``. Each is centred on an array, and tightens as its shape grows.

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


class Scene(NamedTuple):
    """What ``piano_roll`` takes as given: the noise, and how each key's templates blend."""

    noise: Float[Array, "*frame bin"]
    blend: Float[Array, "*frame key timbre"]


class Keyboard(NamedTuple):
    """The paper's templates T and excitation map F, and the data's weight against the prior."""

    templates: Float[Array, "key timbre bin"]
    excitations: Float[Array, "key level"]
    weight: Float[Array, ""]

    @property
    def by_state(self) -> Float[Array, "key state"]:
        """The map with a first column for silence."""
        return jnp.pad(self.excitations, ((0, 0), (1, 0)))

    @property
    def sources(self) -> Float[Array, "source bin"]:
        return self.templates.reshape(-1, self.templates.shape[-1])

    def excite(self, roll: Int[Array, "*frame key"]) -> Float[Array, "*frame key"]:
        keys = jnp.broadcast_to(jnp.arange(roll.shape[-1]), roll.shape)
        return self.by_state[keys, roll]

    def excite_sources(
        self, roll: Int[Array, "*frame key"], scene: Scene
    ) -> Float[Array, "*frame source"]:
        return (self.excite(roll)[..., None] * scene.blend).reshape(*roll.shape[:-1], -1)

    def sound(self, roll: Int[Array, "*frame key"], scene: Scene) -> Float[Array, "*frame bin"]:
        return product(self.excite_sources(roll, scene), self.sources) + scene.noise
