"""The generative stories, as NumPyro programs. Every kernel here is tested against them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Int
from numpyro.contrib.control_flow import scan

from jaxtrans.models.factorization.likelihoods import Likelihood, Spectrogram
from jaxtrans.models.factorization.parameters import Hyperparameters, Keyboard, Scene
from jaxtrans.priors.roll import RollPrior


class _Frame(NamedTuple):
    centre: Array
    linked: Array


def factorization(
    likelihood: Likelihood, hyper: Hyperparameters, magnitudes: Spectrogram | None = None
) -> None:
    """Templates times excitations (Section II), with a gamma chain wherever frames are linked."""
    sign, coupling = likelihood.sign, hyper.coupling
    rate = hyper.template_shape / hyper.templates**sign
    templates = numpyro.sample(
        "templates", likelihood.prior(hyper.template_shape, rate).to_event(2)
    )

    def excite(before: Array, frame: _Frame) -> tuple[Array, Array]:
        # The link stands between two excitations so that both keep conjugate conditionals.
        pull = jnp.where(frame.linked, (hyper.decay * before) ** sign, 1.0)
        link = numpyro.sample("links", dist.Gamma(coupling, coupling * pull).to_event(1))
        shape = jnp.where(frame.linked, coupling, hyper.excitation_shape)
        rate = shape * jnp.where(frame.linked, link, frame.centre**-sign)
        now = numpyro.sample("excitations", likelihood.prior(shape, rate).to_event(1))
        return now, now

    _, excitations = scan(excite, hyper.excitations[0], _Frame(hyper.excitations, hyper.linked))
    _observe(likelihood, (excitations * hyper.active) @ templates, magnitudes)


def piano_roll(
    likelihood: Likelihood,
    keyboard: Keyboard,
    prior: RollPrior,
    scene: Scene,
    magnitudes: Spectrogram | None = None,
) -> None:
    """A roll of velocities picks each key's excitation from the map F (Section III)."""
    keys = jnp.arange(len(keyboard.templates))

    def press(logits: Array, _: None) -> tuple[Array, Int[Array, " key"]]:
        states = numpyro.sample("roll", dist.Categorical(logits=logits).to_event(1))
        return prior.log_transition[keys, states], states

    _, roll = scan(press, prior.log_initial, None, length=len(scene.noise))
    # Neighbouring bins and frames overlap, so the cells are worth less than their number.
    with numpyro.handlers.scale(scale=keyboard.weight):
        _observe(likelihood, keyboard.sound(roll, scene), magnitudes)


def _observe(likelihood: Likelihood, mean: Spectrogram, magnitudes: Spectrogram | None) -> None:
    observed = None if magnitudes is None else likelihood.observation(magnitudes)
    numpyro.sample("spectrogram", likelihood.distribution(mean), obs=observed)
