"""The generative stories, as NumPyro programs. Every kernel here is tested against them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions.transforms import PowerTransform

from jaxtrans.core.errors import JaxtransError
from jaxtrans.models.factorization.likelihoods import (
    Counted,
    Custom,
    Intensity,
    Likelihood,
    Spectrogram,
)
from jaxtrans.models.factorization.problems import FactorPriors, Keyboard, RollProblem, chord_scores
from jaxtrans.priors.gamma_chain import GammaChain
from jaxtrans.priors.markov_roll import MarkovRoll

_LEAST_POWER = 1e-20  # a gamma density has no value at zero
# Gamma(a, a) has a density of one at one for this a. So excitations in padding have a proper prior,
# and add nothing to the log density where the kernels hold them.
_PADDING = 6.4475869428


def factorization(
    likelihood: Likelihood,
    priors: FactorPriors,
    magnitudes: Spectrogram | None = None,
    counted: Counted | None = None,
) -> None:
    """Templates times excitations (Section II), with a gamma chain wherever frames are linked.

    Both have gamma priors for ``intensity``. For ``variance`` their reciprocals do.
    """
    sign = likelihood.sign
    templates = _positive("templates", priors.templates, priors.template_concentration, sign)
    shape = jnp.where(priors.own[:, None], priors.excitation_concentration, _PADDING)
    rate, decay = shape / priors.excitations**sign, priors.decay**sign
    linked = jnp.zeros(rate.shape, bool) if priors.linked is None else priors.linked
    chain = GammaChain(shape, rate, priors.coupling, decay, linked=linked, batch_ndims=0)
    excitations = _latent("excitations", chain, sign)
    mean = jnp.matmul(excitations * priors.active, templates, precision="highest")
    _observe(factor_cells(likelihood, mean, magnitudes), counted)


def piano_roll(problem: RollProblem, observe: bool = True) -> None:
    """A roll of velocities picks each key's excitation from the map F (Section III)."""
    likelihood, keyboard, prior, given, magnitudes, chord_prior = problem
    roll = _latent("roll", MarkovRoll(*prior, len(given.own), length=given.own.sum()))
    if chord_prior is not None:
        _latent_factor("chords", jnp.sum(given.own * chord_scores(chord_prior, roll)))
    mean, weight = keyboard.sound(roll, given), keyboard.likelihood_weight
    cells = roll_cells(likelihood, weight, mean, magnitudes if observe else None)
    value = _observe(cells, given.counted)
    if not isinstance(likelihood, Custom):
        counts = isinstance(likelihood, Intensity)
        numpyro.deterministic("magnitudes", value / weight if counts else jnp.sqrt(value))


def joint(problem: RollProblem, concentrations: tuple[float, float], observe: bool = True) -> None:
    """The paper's full model: ``piano_roll``, with priors on the templates T and the map F."""
    centres, sign = problem.keyboard, problem.likelihood.sign
    templates = _positive("templates", centres.templates, concentrations[0], sign)
    excitation_map = _positive("excitation_map", centres.excitation_map, concentrations[1], sign)
    keyboard = Keyboard(templates, excitation_map, centres.likelihood_weight)
    piano_roll(problem._replace(keyboard=keyboard), observe)


class CellSite(NamedTuple):
    """An observed site, whose distribution has a batch of frames by bins."""

    name: str
    distribution: dist.Distribution
    value: Array | None

    def by_frame(self, counted: Counted) -> dict[str, Float[Array, " frame"]]:
        return {self.name: self.distribution.mask(counted > 0).log_prob(self.value).sum(axis=1)}


def factor_cells(likelihood: Likelihood, mean: Spectrogram, magnitudes: Array | None) -> CellSite:
    if isinstance(likelihood, Intensity):  # between whole numbers the density continues smoothly
        return CellSite("spectrogram", dist.Poisson(mean, validate_args=False), magnitudes)
    # Real and imaginary parts. The phase tells nothing, so it is observed as zero.
    parts = dist.Normal(0.0, jnp.sqrt(jnp.stack([mean, mean], axis=-1) / 2)).to_event(1)
    observed = None if magnitudes is None else jnp.stack([magnitudes, 0 * magnitudes], axis=-1)
    return CellSite("spectrogram", parts, observed)


def roll_cells(
    likelihood: Likelihood, weight: Array, mean: Spectrogram, magnitudes: Array | None
) -> CellSite:
    """Neighbouring cells overlap, so the likelihood is raised to a power below one.

    That equals the likelihood of fewer Poisson counts, or of a wider gamma distribution of power,
    and so the same program can draw a spectrogram.
    """
    if isinstance(likelihood, Custom):
        if magnitudes is None:
            raise JaxtransError("a likelihood of your own cannot draw a spectrogram")
        factor = dist.Unit(weight * likelihood.log_prob(magnitudes, mean), validate_args=False)
        return CellSite("counts", factor, jnp.zeros((*mean.shape, 0)))
    if isinstance(likelihood, Intensity):
        counts = None if magnitudes is None else weight * magnitudes
        return CellSite("counts", dist.Poisson(weight * mean, validate_args=False), counts)
    power = None if magnitudes is None else jnp.maximum(magnitudes**2, _LEAST_POWER)
    return CellSite("power", dist.Gamma(weight, weight / mean), power)


def _positive(name: str, centre: Array, concentration: Any, sign: int) -> Array:
    natural = dist.Gamma(concentration, concentration / centre**sign)
    return _latent(name, natural.to_event(centre.ndim), sign)


def _latent(name: str, natural: dist.Distribution, sign: int = 1) -> Array:
    prior = natural if sign > 0 else dist.TransformedDistribution(natural, PowerTransform(-1.0))
    return jnp.asarray(numpyro.sample(name, _whole(prior)))


def _latent_factor(name: str, log_factor: Array) -> None:
    numpyro.sample(name, _whole(dist.Unit(log_factor)), obs=jnp.zeros(0))


def _observe(site: CellSite, counted: Counted | None) -> Array:
    """An array given to ``handlers.mask`` hides frames or cells, as the data's own mask does."""
    cells, outer = site.distribution, numpyro.get_mask()
    if np.ndim(outer):
        outer, (frames, bins) = jnp.asarray(outer), cells.batch_shape
        if outer.shape not in ((frames,), (frames, 1), (bins,), (1, bins), (frames, bins)):
            raise JaxtransError(f"a mask must have shape ({frames},) or ({frames}, {bins})")
        cells = cells.mask(outer[:, None] if outer.shape == (frames,) else outer)
    cells = cells if counted is None else cells.mask(counted > 0)
    return jnp.asarray(numpyro.sample(site.name, _whole(cells.to_event(2)), obs=site.value))


def _whole(distribution: dist.Distribution) -> dist.Distribution:
    return _Unmasked(distribution, 0) if np.ndim(numpyro.get_mask()) else distribution


class _Unmasked(dist.Independent):
    """Deaf to a mask of cells, under which NumPyro would make a copy of the site for each cell."""

    def mask(self, mask: Any) -> Any:
        return self if jnp.ndim(mask) else super().mask(mask)
