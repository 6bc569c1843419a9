"""A family's NumPyro program, set up for one piece of audio."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp


@dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A NumPyro model that takes no data, for ``Predictive``, ``NUTS`` and ``SVI``.

    >>> from numpyro.infer import Predictive
    >>> program = jaxtrans.program("take.wav", model="intensity")
    >>> Predictive(program, num_samples=3)(jax.random.key(0), observe=False)

    Attributes:
        function: The generative story, from the family's ``model.py``.
        arguments: Its parameters, by name.
        data: The argument that it observes, by name.
        given: The sites that the notes fix. They include all the discrete ones.
        guess: Where to start other sites, for ``init_to_value``.
    """

    function: Callable[..., None]
    arguments: Mapping[str, Any]
    data: Mapping[str, Any]
    given: Mapping[str, Any] = field(default_factory=dict)
    guess: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, observe: bool = True) -> None:
        """Without ``observe``, the data are drawn too."""
        import numpyro

        arguments = {**self.arguments, **(self.data if observe else {})}
        arguments, given = jax.tree.map(_on_device, (arguments, dict(self.given)))
        numpyro.handlers.condition(self.function, given)(**arguments)

    def __repr__(self) -> str:
        return f"Program({self.function.__name__}, given {list(self.given)})"


def _on_device(value: Any) -> Any:
    """NumPyro's scan indexes arrays by tracers, which NumPy's do not allow."""
    return jnp.asarray(value) if hasattr(value, "shape") else value
