"""A piano-roll prior that knows the key."""

import re
from dataclasses import dataclass

import jax
import numpy as np

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.pitch import LOWEST_KEY, NUM_KEYS, parse_pitch
from jaxtrans.priors.roll import RollPrior

_SCALES = {"major": (0, 2, 4, 5, 7, 9, 11), "minor": (0, 2, 3, 5, 7, 8, 10, 11)}


@dataclass(frozen=True)
class KeyPrior:
    """Notes outside a key, such as ``F# minor``, start ``exp(cost)`` times more rarely.

    >>> model = factorization.Model(prior=jaxtrans.KeyPrior("F# minor"))
    """

    key: str
    cost: float = 4.0

    def __post_init__(self) -> None:
        self._scale()

    def __call__(self, markov: RollPrior) -> RollPrior:
        outside = ~np.isin((LOWEST_KEY + np.arange(NUM_KEYS)) % 12, self._scale())
        costs = self.cost * np.outer(outside, np.arange(markov.log_initial.shape[1]) > 0)
        starting = jax.nn.log_softmax(markov.log_transition[:, 0] - costs)
        initial = jax.nn.log_softmax(markov.log_initial - costs)
        return RollPrior(initial, markov.log_transition.at[:, 0].set(starting))

    def _scale(self) -> list[int]:
        named = re.fullmatch(r"(\D+?)[ _-]+(major|minor)", self.key.strip().lower())
        if not named or (tonic := parse_pitch(f"{named[1]}4")) is None:
            raise JaxtransError(f"{self.key!r} is not a key, such as 'Bb major' or 'F# minor'")
        return [(tonic + step) % 12 for step in _SCALES[named[2]]]
