"""The sampler as a NumPyro ``MCMCKernel``."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpyro.infer.mcmc import MCMCKernel

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.kernels import precise
from jaxtrans.models.gabor.chains import ROUND, Schedule, first_states
from jaxtrans.models.gabor.model import chord
from jaxtrans.models.gabor.sampler import State, step
from jaxtrans.models.gabor.segment import Segment
from jaxtrans.models.gabor.spectrum import combs
from jaxtrans.models.program import Program


class JumpState(NamedTuple):
    z: dict[str, Array]
    state: State
    rng_key: Array
    accept_prob: Array


class ReversibleJump(MCMCKernel):
    """``MCMC(ReversibleJump(program), ...).run(rng_key)``, for a program of the ``gabor`` model.

    It draws the notes too, whatever the program is given. A draw is one round of every move. Sites
    are named as in the program, with the living notes first, from the lowest up.

    Args:
        program: From ``jaxtrans.program(audio, model="gabor")``.
        places: The most notes at once.
        partials: The most partials in a note.
    """

    def __init__(
        self, program: Program, *, places: int = Schedule.places, partials: int = Schedule.partials
    ) -> None:
        if program.function is not chord:
            raise JaxtransError("ReversibleJump samples only programs of the gabor model")
        atoms, prior = program.arguments["atoms"], program.arguments["prior"]
        self._segment = jax.tree.map(jnp.asarray, Segment(program.data["audio"], atoms, prior))
        self._schedule = Schedule(chains=1, places=places, partials=partials)
        self._table = combs(self._segment.prior, partials)

    @property
    def sample_field(self) -> str:
        return "z"

    def init(self, rng_key: Array, *_: Any, **__: Any) -> JumpState:
        states = precise("schedule")(first_states)(self._table, self._segment, self._schedule)
        state = jax.tree.map(lambda each: each[0], states)
        return JumpState(self._sites(rng_key, state), state, rng_key, jnp.zeros(()))

    def sample(self, state: JumpState, model_args: Any, model_kwargs: Any) -> JumpState:
        def advance(now: State, given: tuple[Array, Array]) -> tuple[State, Array]:
            return step(given[0], self._table, self._segment, now, given[1], 1.0)

        keys = jax.random.split(state.rng_key, len(ROUND) + 2)
        with jax.default_matmul_precision("highest"):
            now, accepted = jax.lax.scan(advance, state.state, (keys[2:], jnp.asarray(ROUND)))
        return JumpState(self._sites(keys[1], now), now, keys[0], accepted.mean(dtype=float))

    def _sites(self, rng_key: Array, state: State) -> dict[str, Array]:
        """The Poisson means depend on their counts alone, so they are drawn here."""
        prior, order = self._segment.prior, jnp.lexsort((state.tones.pitch, ~state.tones.alive))
        sites = {name: each[order] for name, each in state.tones._asdict().items()}
        count, keys = sites.pop("alive").sum(), jax.random.split(rng_key)
        for key, name, seen in zip(
            keys, ("note_rate", "partial_rate"), (count, sites["partials"]), strict=True
        ):
            shape, rate = getattr(prior, name)
            sites[name] = jax.random.gamma(key, shape + seen) / (rate + 1)
        return sites | {
            "count": count,
            "noise": state.noise,
            "snr": state.snr,
            "sounds": state.sounds[order],
        }
