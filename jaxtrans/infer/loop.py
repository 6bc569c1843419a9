"""The one loop under ``fit`` and ``sample``: run chains, and record some of their steps."""

import time
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.runtime.progress import bar, is_watched
from jaxtrans.infer.batches import stack
from jaxtrans.infer.compiling import at_top_level, over_chains
from jaxtrans.infer.protocol import (
    Algorithm,
    Latents,
    check_algorithm,
    check_sites,
    first_state,
    latents_of,
    log_likelihood_of,
    next_state,
    without_ignored,
)
from jaxtrans.infer.starts import find_faults, refuse_failed, refuse_impossible

_REDRAW_S = 0.25  # a watched run returns to the host about this often
_INIT, _STEPS, _SHARED = range(3)  # streams of random numbers


class Schedule(NamedTuple):
    """Which steps are recorded, and which ``sites`` beside their info; None means all."""

    num_chains: int
    num_warmup: int
    num_records: int
    thinning: int
    sites: tuple[str, ...] | None
    monitored: tuple[str, ...] = ()  # also recorded, if they are sites
    log_likelihood: bool = False

    @property
    def num_steps(self) -> int:
        return self.num_warmup + self.num_records * self.thinning


class Chain(NamedTuple):
    """A chain's number, its last state, and the sites that never change. Then come its records,
    with their steps on the first axis."""

    number: Int[Array, ""]
    state: Any
    fixed: Latents
    draws: Latents
    info: Any
    log_likelihood: dict[str, Array]


def run_chains(
    algorithm: Algorithm,
    key: PRNGKeyArray,
    schedule: Schedule,
    *,
    state: Any,
    latents: Latents | Sequence[Latents] | None,
    check: bool,
    progress: bool | None,
    description: str,
) -> Chain:
    """Every field of the result has a first axis of chains, as must a ``state`` to resume from.

    A step's key depends only on the numbers of its chain and itself. So neither a progress bar nor
    the number of devices or of other chains changes what a chain draws.
    """
    check_algorithm(algorithm)
    num_chains, latents = schedule.num_chains, _by_name(latents, schedule.num_chains)
    latents = without_ignored(algorithm, latents)
    if not (jnp.shape(key) == (2,) or jax.dtypes.issubdtype(_dtype(key), jax.dtypes.prng_key)):
        raise JaxtransError(f"the key must come from jax.random.key(seed), and not be {key!r:.40}")
    if state is not None and latents:
        raise JaxtransError("give a state to resume from or init_latents to start from, not both")
    if any(jnp.shape(leaf)[:1] != (num_chains,) for leaf in jax.tree.leaves(state)):
        raise JaxtransError(f"the state to resume from must have a first axis of {num_chains}")
    shared, own = (key, latents), (np.arange(num_chains), state)
    watched = at_top_level() and (is_watched() if progress is None else progress)
    checked = tuple(latents) if check and at_top_level() else ()
    if not (watched or checked):
        return over_chains(_whole_run, algorithm, schedule, num_chains)(shared, own)

    with bar(description, schedule.num_steps) if watched else nullcontext(lambda _: None) as show:
        chains = over_chains(_start, algorithm, schedule, num_chains)(shared, own)
        if checked:
            faults = over_chains(find_faults, algorithm, checked, num_chains)(None, chains.state)
            refuse_impossible(faults)
        advance = over_chains(_advance, algorithm, schedule, num_chains)
        done, stride = 0, 1 if watched else schedule.num_steps
        while done < schedule.num_steps:
            began, stop = time.monotonic(), min(done + stride, schedule.num_steps)
            chains = jax.block_until_ready(advance((key, done, stop), chains))
            done, stride = stop, stride * (2 if time.monotonic() - began < _REDRAW_S else 1)
            show(done)
    if checked:
        refuse_failed(faults, chains.state, chains.info)
    return chains


def check_counts(least: int, **counts: Any) -> None:
    for name, value in counts.items():
        if not isinstance(value, int | np.integer) or value < least:
            raise JaxtransError(f"{name} must be a whole number of at least {least}, not {value}")


def _by_name(latents: Latents | Sequence[Latents] | None, num_chains: int) -> Latents:
    """A list with a start for each chain becomes sites with a first axis of chains."""
    if latents is None or isinstance(latents, Mapping):
        return dict(latents or {})
    if not (isinstance(latents, Sequence) and all(isinstance(each, Mapping) for each in latents)):
        raise JaxtransError("init_latents must be a dict of sites, or a list of one for each chain")
    if len(latents) != num_chains:
        raise JaxtransError(f"init_latents has {len(latents)} starts, for {num_chains} chains")
    if any(each.keys() != latents[0].keys() for each in latents):
        raise JaxtransError("every start in init_latents must give the same sites")
    return stack(map(dict, latents))


def _dtype(value: Any) -> Any:
    return getattr(value, "dtype", np.dtype(int))


def _whole_run(algorithm: Algorithm, schedule: Schedule, shared: Any, own: Any) -> Chain:
    chain = _start(algorithm, schedule, shared, own)
    return _advance(algorithm, schedule, (shared[0], 0, schedule.num_steps), chain)


def _start(algorithm: Algorithm, schedule: Schedule, shared: Any, own: Any) -> Chain:
    """A first state in the types that a step returns, and room for the records."""
    (key, latents), (index, state) = shared, own
    if state is None:
        state = first_state(
            algorithm, _fold(key, _INIT, index), latents, index, schedule.num_chains
        )
    state = jax.tree.map(jnp.asarray, state)

    def one_step() -> tuple[Any, ...]:
        after, info = _step(algorithm, schedule, key, index, jnp.asarray(0), state)
        points = log_likelihood_of(algorithm, after) if schedule.log_likelihood else {}
        return after, _kept_sites(algorithm, schedule, after), info, points

    after, *records = jax.eval_shape(one_step)
    if jax.tree.structure(after) != jax.tree.structure(state):  # type: ignore[operator]
        raise JaxtransError("step must return a state with the same fields as that of init")
    state = jax.tree.map(lambda x, like: x.astype(like.dtype), state, after)
    room = jax.tree.map(
        lambda like: jnp.zeros((schedule.num_records, *like.shape), like.dtype), records
    )
    return Chain(index, state, _kept_sites(algorithm, schedule, state, fixed=True), *room)


def _advance(algorithm: Algorithm, schedule: Schedule, span: Any, chain: Chain) -> Chain:
    """Warm-up and recorded steps share one loop, so that the step is compiled only once.

    Every step writes a record, and the last to write to each place is the one that is wanted.
    """
    key, first, last = span

    def body(step: Int[Array, ""], chain: Chain) -> Chain:
        state, info = _step(algorithm, schedule, key, chain.number, step, chain.state)
        place = jnp.maximum(step - schedule.num_warmup, 0) // schedule.thinning
        points = jax.tree.map(lambda each: jnp.zeros_like(each[0]), chain.log_likelihood)
        if points:  # which may cost as much as a step, and so are found only when they are wanted
            wanted = step + 1 == schedule.num_warmup + (place + 1) * schedule.thinning
            points = jax.lax.cond(wanted, lambda: log_likelihood_of(algorithm, state), points.copy)
        records = jax.tree.map(
            lambda kept, new: jax.lax.dynamic_update_index_in_dim(kept, new, place, 0),
            (chain.draws, chain.info, chain.log_likelihood),
            jax.tree.map(jnp.asarray, (_kept_sites(algorithm, schedule, state), info, points)),
        )
        return Chain(chain.number, state, chain.fixed, *records)

    return jax.lax.fori_loop(first, last, body, chain)


def _step(
    algorithm: Algorithm,
    schedule: Schedule,
    key: PRNGKeyArray,
    index: Array,
    step: Array,
    state: Any,
) -> tuple[Any, Any]:
    return next_state(
        algorithm,
        _fold(key, _STEPS, index, step),
        state,
        shared_key=_fold(key, _SHARED, step),
        warmup_fraction=warmup_fraction(step, schedule.num_warmup),
    )


def warmup_fraction(step: Array, num_warmup: int) -> Array:
    return jnp.where(step < num_warmup, step / max(num_warmup, 1), 1.0)


def _kept_sites(
    algorithm: Algorithm, schedule: Schedule, state: Any, fixed: bool = False
) -> Latents:
    """Those that change, or else those that are fixed."""
    if schedule.sites == () and not schedule.monitored:
        return {}
    latents = latents_of(algorithm, state)
    check_sites(schedule.sites or (), latents)
    names = latents if schedule.sites is None else schedule.sites + schedule.monitored
    return {
        name: latents[name]
        for name in names
        if name in latents and (name in getattr(algorithm, "fixed_sites", ())) == fixed
    }


def _fold(key: PRNGKeyArray, *numbers: Any) -> PRNGKeyArray:
    for number in numbers:
        key = jax.random.fold_in(key, number)
    return key
