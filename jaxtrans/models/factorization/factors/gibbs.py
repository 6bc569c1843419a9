"""A Gibbs sampler for ``factorization``, which draws the sources and the links on its way."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from jaxtrans.core.fields import PROBABILITY, Checked, count, numeric
from jaxtrans.core.runtime.kernels import highest_precision
from jaxtrans.infer.protocol import Latents
from jaxtrans.models.factorization.data import Data
from jaxtrans.models.factorization.factors import conjugate, moves
from jaxtrans.models.factorization.factors.conjugate import Factors
from jaxtrans.models.factorization.likelihoods import Natural, product
from jaxtrans.models.factorization.model import Model
from jaxtrans.models.factorization.problems import FactorProblem, factor_problem
from jaxtrans.priors.gamma import Gamma

_START_SPREAD = 1.0  # in the logarithm of an excitation, so that chains start apart


class SampleInfo(NamedTuple):
    log_density: Float[Array, ""]


class _Tally(NamedTuple):
    """What the sources drawn so far have left, and what they say of the two factors."""

    rest: Inexact[Array, "frame bin"]
    excitations: Float[Array, "frame source"]
    templates: Gamma


class gibbs(Checked):
    """Draws of ``templates`` and ``excitations``. ``intensity`` rounds magnitudes to whole counts.

    >>> model = factorization.Model(templates=np.eye(3) + 0.1)
    >>> sampler = factorization.gibbs(model, factorization.Data(np.full((4, 3), 9)))
    >>> run = infer.sample(sampler, jax.random.key(0), sites=["totals"])

    The draws also hold ``totals``: the modelled spectrogram's sum over the keys and over the noise.

    Attributes:
        overrelaxation: From 0, for plain Gibbs draws, up to 1. Each factor is drawn with about this
            negative correlation to its last value, which speeds the chain up.
        leapfrog_steps: The length of a Hamiltonian move of the excitations, which starts each step
            along with a move of each source's scale. With 0, neither is made.
    """

    model: Model
    data: Data
    overrelaxation: float = numeric(0.6, PROBABILITY)
    leapfrog_steps: int = count(16)
    monitored_sites = ("totals",)

    @highest_precision
    def init(self, key: PRNGKeyArray, latents: Latents | None = None) -> Factors:
        given = {name: value for name, value in (latents or {}).items() if name != "totals"}
        problem = factor_problem(self.model, self.data)
        return conjugate.first_factors(problem, key, _START_SPREAD, given)

    @highest_precision
    def step(self, key: PRNGKeyArray, state: Factors) -> tuple[Factors, SampleInfo]:
        problem = factor_problem(self.model, self.data)
        keys, sign = jax.random.split(key, 5), problem.likelihood.sign
        links = conjugate.link_conditional(problem, Natural.at(state.excitations**sign))
        prior = conjugate.excitation_prior(problem, Natural.at(links.sample(keys[0])))
        prior = Gamma(*jnp.broadcast_arrays(*prior))
        if self.leapfrog_steps:
            natural = moves.rescale(problem, keys[3], Factors(*(x**sign for x in state)), prior)
            natural = moves.hamiltonian(problem, keys[4], natural, prior, self.leapfrog_steps)
            state = Factors(*(each**sign for each in natural))
        _, excitations, templates = _draw_sources(
            problem, keys[1], state, prior, self.overrelaxation
        )
        drawn = templates.overrelax(keys[2], state.templates**sign, self.overrelaxation)
        state = conjugate.held(problem, Factors(drawn**sign, excitations**sign))
        return state, SampleInfo(conjugate.log_density(problem, conjugate.state_at(problem, state)))

    def redraw(self, key: PRNGKeyArray, sites: Latents) -> Latents:
        """One step from the program's sites to new ones, as NumPyro's ``HMCGibbs`` needs."""
        return self.step(key, Factors(*(sites[name] for name in Factors._fields)))[0]._asdict()

    def log_likelihood(self, state: Factors) -> dict[str, Float[Array, " frame"]]:
        """A point is a frame."""
        from jaxtrans.models.factorization.programs import factor_cells

        likelihood, priors, magnitudes, counted = factor_problem(self.model, self.data)
        mean = product(state.excitations * priors.active, state.templates)
        return factor_cells(likelihood, mean, magnitudes).by_frame(counted)

    def latents(self, state: Factors) -> Latents:
        priors = factor_problem(self.model, self.data).priors
        active = priors.active * priors.own[:, None]
        by_source = (state.excitations * active).sum(axis=0) * state.templates.sum(axis=1)
        keys, timbres, _ = self.model.templates.shape
        totals = [each.sum() for each in jnp.split(by_source, [keys * timbres])]
        return state._asdict() | {"totals": jnp.stack(totals)}


def _draw_sources(
    problem: FactorProblem, key: PRNGKeyArray, factors: Factors, prior: Gamma, overrelaxation: float
) -> _Tally:
    """Each source in turn takes its part of what the earlier ones left, and draws its excitation.

    Turn n takes the n-th active source of every frame at once, so silent sources cost nothing, and
    no source's spectrogram needs to be kept. The excitations come back in their natural form.
    """
    likelihood, priors, magnitudes, counted = problem
    frames, active = jnp.arange(len(magnitudes)), priors.active > 0
    turns = jnp.where(active, jnp.cumsum(active, axis=1), 0)
    turn_keys = jax.random.split(key, (active.shape[1] + 1, 2))

    def take_turn(turn: Array, tally: _Tally) -> _Tally:
        keys = turn_keys[turn]
        source, plays = (turns == turn).argmax(axis=1), (turns == turn).any(axis=1)[:, None]
        template = factors.templates[source]
        last = factors.excitations[frames, source]
        own = last[:, None] * template
        later = product(factors.excitations * (turns > turn), factors.templates)
        part = likelihood.split(keys[0], tally.rest, own, own + later)

        cells = likelihood.source_evidence(part, template**likelihood.sign)
        evidence = Gamma(*((counted * each).sum(axis=1) for each in cells))
        conditional = Gamma(*(each[frames, source] for each in prior)).updated(evidence)
        drawn = conditional.overrelax(keys[1], last**likelihood.sign, overrelaxation)
        excitations = jnp.where(turns == turn, drawn[:, None], tally.excitations)

        cells = likelihood.source_evidence(part, drawn[:, None])
        heard = plays * counted
        templates = jax.tree.map(lambda a, b: a.at[source].add(heard * b), tally.templates, cells)
        return _Tally(tally.rest - part, excitations, templates)

    unheard = prior.sample(turn_keys[0, 0])  # silent sources keep these
    first = _Tally(likelihood.coefficients(magnitudes), unheard, conjugate.template_prior(problem))
    return jax.lax.fori_loop(1, turns.max() + 1, take_turn, first)
