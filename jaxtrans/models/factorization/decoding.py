"""From a recording to a roll: adapt the templates on a few chunks, then search every chunk."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtrans.models.factorization import conjugate, em, gibbs, search, variational
from jaxtrans.models.factorization.likelihoods import Spectrogram, product
from jaxtrans.models.factorization.parameters import Hyperparameters, Keyboard
from jaxtrans.models.factorization.settings import NUM_NOISE_BANDS, Settings
from jaxtrans.models.family import Arrays
from jaxtrans.priors import roll as roll_priors
from jaxtrans.priors.roll import RollPrior
from jaxtrans.priors.templates import noise_bands, normalised

PRIORS = ("decay", "markov", "independent")
INFERENCES = ("em", "vb", "gibbs")
_ITERATIONS = 15
_FIXED_SHAPE = 1e4  # keeps the noise bands as they are
_EXCITATION_SHAPE = 2.0


class Decoded(NamedTuple):
    roll: Int[Array, "frame key"]
    sounding: Float[Array, "frame key"]
    noise: Float[Array, "frame band"]


@dataclass(frozen=True)
class Decoder:
    settings: Settings
    keyboard: Keyboard
    prior: RollPrior
    decay: Float[Array, " key"]
    chained: bool

    @classmethod
    def build(cls, settings: Settings, arrays: Arrays, prior: str) -> "Decoder":
        templates, excitations, rates, decay = (
            jnp.asarray(arrays[name]) for name in ("templates", "excitations", "rates", "decay")
        )
        if prior == "decay":
            coupling = settings.coupling / settings.likelihood.power**2
            chain = roll_priors.decaying(rates, excitations, decay, coupling, settings.restrike)
        else:
            make = roll_priors.markov if prior == "markov" else roll_priors.independent
            chain = make(rates, *excitations.shape)
        keyboard = Keyboard(templates, excitations, jnp.float32(settings.weight))
        return cls(settings, keyboard, chain, decay, chained=prior == "decay")

    def __call__(self, magnitudes: Spectrogram) -> Decoded:
        return _decode(self.settings.likelihood, self.keyboard, self.prior, self.settings.floor_mean, magnitudes)

    def adapted(self, chunks: list[Spectrogram], inference: str, seed: int) -> "Decoder":
        """Generalised EM over the roll and the templates, whose prior stays on the profile."""
        decoder, magnitudes = self, jnp.concatenate(chunks)
        for _ in range(self.settings.adaptations):
            roll, _, noise = map(jnp.concatenate, zip(*map(decoder, chunks), strict=True))
            begins = (np.arange(len(roll)) % len(chunks[0]) == 0)[:, None]
            continues = (roll > 0) & (jnp.roll(roll, 1, axis=0) >= roll) & ~begins
            hyper = hyperparameters(
                self.settings, self.keyboard.templates, self.keyboard.excite(roll), noise
            )
            hyper = hyper._replace(
                linked=hyper.linked.at[:, : roll.shape[1]].set(continues & self.chained),
                decay=hyper.decay.at[: roll.shape[1]].set(self.decay),
            )
            templates = self._fit(hyper, magnitudes, inference, seed)[: roll.shape[1]]
            keyboard = self.keyboard._replace(templates=jnp.asarray(normalised(np.asarray(templates))))
            decoder = replace(self, keyboard=keyboard)
        return decoder

    def _fit(self, hyper: Hyperparameters, magnitudes: Spectrogram, inference: str, seed: int) -> Array:
        likelihood = self.settings.likelihood
        magnitudes = jnp.maximum(magnitudes, self.settings.floor)
        if inference == "vb":
            beliefs = variational.fit(likelihood, hyper, magnitudes, _ITERATIONS).beliefs
            return conjugate.values(likelihood, beliefs).templates
        mode = em.fit(likelihood, hyper, magnitudes, _ITERATIONS)
        if inference == "em":
            return mode.templates
        rng_key = jax.random.key(seed)
        draws = gibbs.sample(likelihood, hyper, magnitudes, rng_key, mode, num_chains=2, num_warmup=1, num_samples=3)
        return draws.templates.mean(axis=(0, 1))


def with_noise_bands(templates: Float[Array, "key bin"]) -> Float[Array, "source bin"]:
    return jnp.concatenate([templates, noise_bands(NUM_NOISE_BANDS)])


def hyperparameters(
    settings: Settings,
    templates: Float[Array, "key bin"],
    excitations: Float[Array, "frame key"],
    noise: Float[Array, "frame band"],
) -> Hyperparameters:
    """Unlinked priors centred on these values, with a key silent wherever its excitation is zero."""
    sources = with_noise_bands(templates)
    centres = jnp.concatenate([excitations, noise + settings.floor_mean * sources.shape[1] / NUM_NOISE_BANDS], axis=1)
    shape = jnp.full(sources.shape, _FIXED_SHAPE).at[: len(templates)].set(1 + settings.template_shape)
    return Hyperparameters(
        templates=sources,
        template_shape=shape,
        excitations=jnp.where(centres > 0, centres, 1.0),
        excitation_shape=jnp.float32(_EXCITATION_SHAPE),
        active=(centres > 0).astype(jnp.float32),
        linked=jnp.zeros(centres.shape, bool),
        decay=jnp.ones(len(sources)),
        coupling=jnp.float32(settings.coupling),
    )


@partial(jax.jit, static_argnames="likelihood")
def _decode(likelihood, keyboard: Keyboard, prior: RollPrior, floor: float, magnitudes: Spectrogram) -> Decoded:
    keys, sources = len(keyboard.templates), with_noise_bands(keyboard.templates)
    everything = jnp.ones((len(magnitudes), len(sources)))
    free = em.free_excitations(likelihood, sources, everything, floor, magnitudes)
    noise = product(free[:, keys:], sources[keys:]) + floor
    roll = jnp.abs(free[:, :keys, None] - keyboard.by_state[None]).argmin(axis=2)
    roll = search.greedy(likelihood, keyboard, prior.log_initial, noise, magnitudes, roll, moves=8, shortlist=2)
    roll, sounding = search.sweep_rows(likelihood, keyboard, prior, noise, magnitudes, roll)
    return Decoded(roll, sounding, free[:, keys:])
