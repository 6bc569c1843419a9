"""A piano-roll prior of your own, with our inference: a hand can reach only so far.

A prior is a function from the usual Markov chains to others. State 0 is silence, and the other
states are a sounding key's velocities.
"""

from pathlib import Path

import jax
import jax.numpy as jnp

import jaxtrans
from jaxtrans import RollPrior

PITCHES = jnp.arange(21, 109)


def right_hand(markov: RollPrior) -> RollPrior:
    """Keys start ever more rarely the further they are below middle C."""
    sounding = jnp.arange(markov.log_initial.shape[1]) > 0
    cost = jnp.outer(50.0 * jnp.maximum(60 - PITCHES, 0) ** 2, sounding)
    starting = jax.nn.log_softmax(markov.log_transition[:, 0] - cost)
    return RollPrior(
        log_initial=jax.nn.log_softmax(markov.log_initial - cost),
        log_transition=markov.log_transition.at[:, 0].set(starting),
    )


tune = Path(__file__).with_name("tune.flac")
usual = jaxtrans.transcribe(tune, model="intensity")
ours = jaxtrans.transcribe(tune, model="intensity", prior=right_hand)
lowest = [min(note.pitch for note in result) for result in (usual, ours)]
print("the lowest pitch goes from {} to {}".format(*lowest))
