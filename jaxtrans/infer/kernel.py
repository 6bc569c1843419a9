"""Any sampler as a NumPyro ``MCMCKernel``."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import is_traced
from jaxtrans.infer.compiling import map_chains
from jaxtrans.infer.loop import warmup_fraction
from jaxtrans.infer.protocol import (
    Algorithm,
    Latents,
    check_algorithm,
    first_state,
    latents_of,
    named_fields,
    next_state,
    run_program,
)

_LARGEST_SUMMARISED = 16  # values in a site; print_summary gives each a line
_UNSUMMARISED = "_unsummarised"


class KernelState(NamedTuple):
    """``extra_fields`` can name any of these, or a part of the info such as ``info.log_density``.

    ``print_summary`` lists only the sites that are keys of ``z``. The large ones lie under one
    further key, from which ``postprocess_fn`` unpacks them for ``get_samples``.
    """

    i: Array
    z: Latents
    state: Any
    info: Any
    accept_prob: Array
    rng_key: PRNGKeyArray


class Kernel(MCMCKernel):
    """Run a sampler in NumPyro's ``MCMC``, with any ``chain_method``.

    >>> from numpyro.infer import MCMC
    >>> model = factorization.Model(templates=np.eye(3, 12) + 0.1)
    >>> data, key = factorization.Data(np.full((16, 12), 9.0)), jax.random.key(0)
    >>> mcmc = MCMC(infer.Kernel(factorization.gibbs(model, data)), num_warmup=99, num_samples=99)
    >>> mcmc.run(key)

    ``print_summary()`` lists the small sites, or those in the sampler's ``summary_sites``.

    Args:
        algorithm: Anything with ``init`` and ``step``.
        program: The NumPyro program that it samples, for ArviZ. By default the sampler's own
            ``program``, or that of its ``model`` on its ``data``.
    """

    def __init__(self, algorithm: Algorithm, program: Callable[..., Any] | None = None) -> None:
        check_algorithm(algorithm)
        self._algorithm: Any = algorithm
        self._program, self._num_warmup = program, 0

    @property
    def model(self) -> Callable[..., Any]:
        return self._program or self._own_program

    @property
    def sample_field(self) -> str:
        return "z"

    def get_diagnostics_str(self, state: KernelState) -> str:
        return f"acc. prob={float(jnp.mean(state.accept_prob)):.2f}"

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Latents], Latents]:
        return lambda z: {name: z[name] for name in z if name != _UNSUMMARISED} | z[_UNSUMMARISED]

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: Latents | None = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> KernelState:
        self._check_data([*model_args, *(model_kwargs or {}).values()])
        self._num_warmup = num_warmup
        if is_prng_key(rng_key):
            return jax.jit(self._init_chain)(rng_key, init_params)
        return jax.jit(jax.vmap(self._init_chain))(rng_key, init_params)

    def sample(self, state: KernelState, model_args: Any, model_kwargs: Any) -> KernelState:
        if is_prng_key(state.rng_key):
            return self._step_chain(state, state.i, _shared_key(state.rng_key))
        step, shared_key = state.i[0], _shared_key(state.rng_key[0])
        return map_chains(lambda chain: self._step_chain(chain, step, shared_key), state)

    def _own_program(self, *_: Any, **named: Any) -> None:
        run_program(self._algorithm, named.get("observe", True))

    def _check_data(self, arguments: list[Any]) -> None:
        own = getattr(self._algorithm, "data", None)
        for given in arguments:
            if own is None or given is own or type(given) is not type(own) or is_traced(given):
                continue
            with jax.ensure_compile_time_eval():
                if not eqx.tree_equal(given, own):
                    raise JaxtransError("the sampler was built for other data; build one for these")

    def _init_chain(self, rng_key: PRNGKeyArray, latents: Latents | None) -> KernelState:
        rng_key, key = jax.random.split(rng_key)
        with jax.default_matmul_precision("highest"):
            state = jax.tree.map(jnp.asarray, first_state(self._algorithm, key, latents))
            first = self._wrapped(jnp.zeros((), int), state, None, rng_key)
        after = jax.eval_shape(self._step_chain, first, first.i, key)
        info = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), after.info)
        return jax.tree.map(lambda x, like: x.astype(like.dtype), first._replace(info=info), after)

    def _step_chain(self, chain: KernelState, step: Array, shared_key: PRNGKeyArray) -> KernelState:
        rng_key, key = jax.random.split(chain.rng_key)
        fraction = warmup_fraction(step, self._num_warmup)
        with jax.default_matmul_precision("highest"):
            state, info = next_state(
                self._algorithm, key, chain.state, shared_key=shared_key, warmup_fraction=fraction
            )
            return self._wrapped(chain.i + 1, state, info, rng_key)

    def _wrapped(self, step: Array, state: Any, info: Any, rng_key: PRNGKeyArray) -> KernelState:
        sites = latents_of(self._algorithm, state)
        small = [name for name in sites if jnp.size(sites[name]) <= _LARGEST_SUMMARISED]
        summarised = getattr(self._algorithm, "summary_sites", None) or small or list(sites)
        z = {name: sites.pop(name) for name in summarised} | {_UNSUMMARISED: sites}
        accept_prob = jnp.mean(jnp.asarray(named_fields(info, "info").get("accept_prob", 1.0)))
        return KernelState(step, z, state, info, accept_prob.astype(float), rng_key)


def _shared_key(rng_key: PRNGKeyArray) -> PRNGKeyArray:
    """Apart from the two keys into which a step splits ``rng_key``."""
    return jax.random.split(rng_key, 3)[2]
