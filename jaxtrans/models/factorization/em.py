"""Generalised EM for the mode of ``factorization`` (Figs. 1 and 2)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtrans.core.kernels import precise
from jaxtrans.models.factorization import conjugate
from jaxtrans.models.factorization.conjugate import Factors
from jaxtrans.models.factorization.likelihoods import (
    Gamma,
    Likelihood,
    Moments,
    Spectrogram,
    product,
)
from jaxtrans.models.factorization.parameters import Hyperparameters, Keyboard, Scene


def objective(
    likelihood: Likelihood, hyper: Hyperparameters, magnitudes: Spectrogram, factors: Factors
) -> Float[Array, ""]:
    """The program's log density, up to a constant."""
    beliefs = conjugate.believe(likelihood, factors)
    jacobian = (1 - likelihood.sign) * (beliefs.templates.log.sum() + beliefs.excitations.log.sum())
    return conjugate.log_joint(likelihood, hyper, magnitudes, beliefs) + jacobian


def step(
    likelihood: Likelihood, hyper: Hyperparameters, magnitudes: Spectrogram, factors: Factors
) -> Factors:
    """Each factor in turn moves to its mode, after an E step of its own. Shapes must exceed one."""
    sign, beliefs = likelihood.sign, conjugate.believe(likelihood, factors)
    evidence = conjugate.excitation_evidence(likelihood, hyper, magnitudes, beliefs)
    excitations = _mode(
        conjugate.excitation_conditional(likelihood, hyper, evidence, beliefs.links), sign
    )
    links = _mode(conjugate.link_conditional(likelihood, hyper, excitations), 1)
    beliefs = beliefs._replace(excitations=excitations, links=links)
    evidence = conjugate.template_evidence(likelihood, hyper, magnitudes, beliefs)
    templates = _mode(conjugate.template_conditional(likelihood, hyper, evidence), sign)
    return conjugate.values(likelihood, beliefs._replace(templates=templates))


@precise("likelihood")
def fit(
    likelihood: Likelihood, hyper: Hyperparameters, magnitudes: Spectrogram, iterations: int
) -> Factors:
    first = conjugate.start(likelihood, hyper)
    return jax.lax.fori_loop(
        0, iterations, lambda _, f: step(likelihood, hyper, magnitudes, f), first
    )


@precise("likelihood")
def excitation_map_step(
    likelihood: Likelihood,
    keyboard: Keyboard,
    prior: Gamma,
    roll: Int[Array, "frame key"],
    scene: Scene,
    magnitudes: Spectrogram,
) -> Keyboard:
    """One EM step for the map F in ``piano_roll``, pooling the frames of each key and velocity.

    ``prior`` is on the map's natural form. Each frame's noise is one more source, of its own.
    """
    sign, (keys, levels) = likelihood.sign, keyboard.excitations.shape

    def one_frame(states: Array, scene: Scene, magnitudes: Array) -> Gamma:
        active = jnp.append(states > 0, True)[None].astype(magnitudes.dtype)
        own = jnp.append(keyboard.excite(jnp.maximum(states, 1)), 1.0)[None]
        blended = jnp.sum(scene.blend[..., None] * keyboard.templates, axis=1)
        other = jnp.concatenate([blended, scene.noise[None]])
        beliefs = conjugate.point(own**sign), conjugate.point(other**sign)
        evidence = likelihood.expected_evidence(
            magnitudes[None], *beliefs, (active, jnp.ones_like(other))
        )
        return Gamma(*(each[0, :keys] for each in evidence))

    evidence = jax.lax.map(lambda each: one_frame(*each), (roll, scene, magnitudes), batch_size=64)
    chosen = jax.nn.one_hot(roll - 1, levels)
    shape, rate = (keyboard.weight * jnp.sum(each[..., None] * chosen, axis=0) for each in evidence)
    natural = _mode(Gamma(prior.shape + shape, prior.rate + rate), sign).mean
    return keyboard._replace(excitations=natural**sign)


@precise("likelihood", "iterations")
def free_excitations(
    likelihood: Likelihood,
    templates: Float[Array, "source bin"],
    active: Float[Array, "frame source"],
    rest: Spectrogram | float,
    magnitudes: Spectrogram,
    iterations: int,
) -> Float[Array, "frame source"]:
    """Maximum-likelihood excitations under fixed templates, on top of ``rest``.

    For ``intensity`` the multiplicative update is the EM step. For ``variance`` it is a
    majorise-minimise step, which gets there in far fewer iterations than EM.
    """

    def update(_: int, excitations: Array) -> Array:
        slopes = likelihood.slopes(magnitudes, product(excitations, templates) + rest)
        rising, falling = (product(slope, templates.T) for slope in slopes)
        return excitations * (rising / falling) ** (1 / likelihood.power)

    first = active * product(magnitudes**likelihood.power, templates.T)
    return jax.lax.fori_loop(0, iterations, update, first)


def _mode(conditional: Gamma, sign: int) -> Moments:
    """The natural form at the mode of the parameter itself."""
    return conjugate.point((conditional.shape - sign) / conditional.rate)
