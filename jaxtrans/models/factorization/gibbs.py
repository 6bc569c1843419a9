"""A Gibbs sampler for ``factorization``, which draws the sources too."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, PRNGKeyArray

from jaxtrans.core.kernels import precise
from jaxtrans.models.factorization import conjugate
from jaxtrans.models.factorization.conjugate import Beliefs, Factors
from jaxtrans.models.factorization.likelihoods import Gamma, Likelihood, Moments, Spectrogram
from jaxtrans.models.factorization.parameters import Hyperparameters


def step(
    likelihood: Likelihood,
    hyper: Hyperparameters,
    magnitudes: Spectrogram,
    rng_key: PRNGKeyArray,
    factors: Factors,
) -> Factors:
    keys = jax.random.split(rng_key, 4)
    sources = _draw_sources(likelihood, hyper, magnitudes, keys[0], factors)
    beliefs, active = conjugate.believe(likelihood, factors), hyper.active.T[:, :, None]

    cells = likelihood.source_evidence(sources, beliefs.templates.mean[:, None, :])
    evidence = Gamma(*((active * each).sum(axis=2).T for each in cells))
    excitations = _draw(
        keys[1], conjugate.excitation_conditional(likelihood, hyper, evidence, beliefs.links)
    )
    links = _draw(keys[2], conjugate.link_conditional(likelihood, hyper, excitations))

    cells = likelihood.source_evidence(sources, excitations.mean.T[:, :, None])
    evidence = Gamma(*((active * each).sum(axis=1) for each in cells))
    templates = _draw(keys[3], conjugate.template_conditional(likelihood, hyper, evidence))
    return conjugate.values(likelihood, Beliefs(templates, excitations, links))


@precise("likelihood", "num_chains", "num_warmup", "num_samples")
def sample(
    likelihood: Likelihood,
    hyper: Hyperparameters,
    magnitudes: Spectrogram,
    rng_key: PRNGKeyArray,
    first: Factors,
    *,
    num_chains: int,
    num_warmup: int,
    num_samples: int,
) -> Factors:
    """Draws with leading axes (chain, draw). ``intensity`` rounds magnitudes to whole counts."""

    def chain(rng_key: PRNGKeyArray) -> Factors:
        def advance(factors: Factors, rng_key: PRNGKeyArray) -> tuple[Factors, Factors]:
            factors = step(likelihood, hyper, magnitudes, rng_key, factors)
            return factors, factors

        _, draws = jax.lax.scan(advance, first, jax.random.split(rng_key, num_warmup + num_samples))
        return jax.tree.map(lambda each: each[num_warmup:], draws)

    return jax.vmap(chain)(jax.random.split(rng_key, num_chains))


def _draw_sources(
    likelihood: Likelihood,
    hyper: Hyperparameters,
    magnitudes: Spectrogram,
    rng_key: PRNGKeyArray,
    factors: Factors,
) -> Inexact[Array, "source frame bin"]:
    """Each source in turn takes its part of what the earlier ones left."""
    dtype = jax.eval_shape(likelihood.split, rng_key, *[magnitudes] * 3).dtype

    def take(rest: Array, source: tuple[Array, ...]) -> tuple[Array, Array]:
        sounds, index, own, total = source
        part = jax.lax.cond(
            sounds,
            lambda: likelihood.split(jax.random.fold_in(rng_key, index), rest, own, total),
            lambda: 0 * rest,
        )
        return rest - part, part

    def divide(frame: tuple[Array, ...]) -> Array:
        active, indices, excitations, observed = frame
        means = (excitations * active)[:, None] * factors.templates
        remaining = jax.lax.associative_scan(jnp.add, means, reverse=True)
        return jax.lax.scan(take, observed.astype(dtype), (active > 0, indices, means, remaining))[
            1
        ]

    indices = jnp.arange(hyper.active.size).reshape(hyper.active.shape)
    return jax.lax.map(divide, (hyper.active, indices, factors.excitations, magnitudes)).swapaxes(
        0, 1
    )


def _draw(rng_key: PRNGKeyArray, conditional: Gamma) -> Moments:
    return conjugate.point(jax.random.gamma(rng_key, conditional.shape) / conditional.rate)
