"""From a recording to a roll: adapt the templates on a few chunks, then search every chunk."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtrans.core.devices import map_batched
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.kernels import precise
from jaxtrans.models.factorization import conjugate, em, gibbs, search, variational
from jaxtrans.models.factorization.likelihoods import Likelihood, Spectrogram, product
from jaxtrans.models.factorization.notes import Reading, held_spans
from jaxtrans.models.factorization.parameters import Hyperparameters, Keyboard, Scene
from jaxtrans.models.factorization.settings import NUM_NOISE_BANDS, Settings
from jaxtrans.models.family import Arrays
from jaxtrans.priors import roll as roll_priors
from jaxtrans.priors.roll import RollPrior
from jaxtrans.priors.templates import noise_bands, normalised

PRIORS = ("markov", "decay", "independent")
INFERENCES = ("em", "vb", "gibbs")
_ITERATIONS = 5
_LENIENCY = 4.0  # one frame is judged alone more kindly, so that faint notes reach the row search
_FIXED_SHAPE = 1e4  # keeps the noise bands as they are
_EXCITATION_SHAPE = 2.0


class Decoded(NamedTuple):
    roll: Int[Array, "frame key"]
    sounding: Float[Array, "frame key"]
    excitations: Float[Array, "frame source"]
    noise: Float[Array, "frame band"]


@dataclass(frozen=True)
class Decoder:
    settings: Settings
    keyboard: Keyboard
    prior: RollPrior
    decay: Float[Array, " key"]
    chained: bool
    reading: Reading

    @classmethod
    def build(
        cls, settings: Settings, arrays: Arrays, prior: str | Callable[[RollPrior], RollPrior]
    ) -> "Decoder":
        templates, excitations, rates, decay = (
            jnp.asarray(arrays[name]) for name in ("templates", "excitations", "rates", "decay")
        )
        if prior == "decay":
            coupling = settings.coupling / settings.likelihood.power**2
            chain = roll_priors.decaying(rates, excitations, decay, coupling, settings.restrike)
        else:
            make = roll_priors.independent if prior == "independent" else roll_priors.markov
            chain = make(rates, *excitations.shape)
        if callable(prior):
            chain = _like(chain, prior(chain))
        keyboard = Keyboard(templates, excitations, jnp.float32(settings.weight))
        settings = replace(
            settings, template_shape=settings.template_shape * float(arrays["firmness"][0])
        )
        reading = Reading(float(arrays["softest"][0]))
        return cls(settings, keyboard, chain, decay, prior == "decay", reading)

    def __call__(self, chunks: Iterable[Spectrogram]) -> Iterator[Decoded]:
        shared = self.keyboard, self.prior, self.settings.floor_mean
        return map_batched(_decode, shared, chunks, self.settings.likelihood)

    def adapted(self, chunks: list[Spectrogram], inference: str, seed: int) -> "Decoder":
        """Generalised EM over the roll and the templates, whose prior stays on the profile."""
        if inference == "gibbs":  # it holds every source's spectrogram in memory
            chunks = [chunks[len(chunks) // 2]]
        decoder, magnitudes = self, jnp.concatenate(chunks)
        for _ in range(self.settings.adaptations):
            roll, _, excitations, noise = map(np.concatenate, zip(*decoder(chunks), strict=True))
            hyper = self._hyperparameters(roll, excitations, noise, len(chunks[0]))
            templates = self._fit(hyper, magnitudes, inference, seed)[:-NUM_NOISE_BANDS]
            templates = templates.reshape(self.keyboard.templates.shape)
            keyboard = self.keyboard._replace(
                templates=jnp.asarray(normalised(np.asarray(templates)))
            )
            decoder = replace(self, keyboard=keyboard)
        return decoder

    def _hyperparameters(
        self, roll: np.ndarray, excitations: np.ndarray, noise: np.ndarray, chunk_frames: int
    ) -> Hyperparameters:
        """Only notes take part: a key that merely resonates must not learn to pass for one."""
        held, continues = np.zeros((2, *roll.shape), bool)
        for key, start, stop in held_spans(roll, self.reading):
            held[start:stop, key], continues[start + 3 : stop, key] = True, self.chained
        continues[::chunk_frames] = False
        timbres = self.keyboard.templates.shape[1]
        hyper = hyperparameters(
            self.settings,
            self.keyboard.sources,
            jnp.asarray(excitations * held.repeat(timbres, 1)),
            jnp.asarray(noise),
        )
        return hyper._replace(
            linked=jnp.pad(continues.repeat(timbres, 1), ((0, 0), (0, NUM_NOISE_BANDS))),
            decay=hyper.decay.at[:-NUM_NOISE_BANDS].set(self.decay.repeat(timbres)),
        )

    def _fit(
        self, hyper: Hyperparameters, magnitudes: Spectrogram, inference: str, seed: int
    ) -> Array:
        likelihood = self.settings.likelihood
        magnitudes = jnp.maximum(magnitudes, self.settings.floor)
        if inference == "vb":
            beliefs = variational.fit(likelihood, hyper, magnitudes, _ITERATIONS).beliefs
            return conjugate.values(likelihood, beliefs).templates
        mode = em.fit(likelihood, hyper, magnitudes, _ITERATIONS)
        if inference == "em":
            return mode.templates
        rng_key = jax.random.key(seed)
        draws = gibbs.sample(
            likelihood, hyper, magnitudes, rng_key, mode, num_chains=2, num_warmup=1, num_samples=3
        )
        return draws.templates.mean(axis=(0, 1))


def _like(markov: RollPrior, given: RollPrior) -> RollPrior:
    """A user's prior, with impossible steps made merely very unlikely, as the search needs."""
    shapes = [each.shape for each in markov]
    if not isinstance(given, tuple) or [np.shape(each) for each in given] != shapes:
        raise JaxtransError(f"the prior must return a RollPrior with shapes {shapes}")
    return RollPrior(*(jnp.asarray(each).clip(-1e4) for each in given))


def with_noise_bands(templates: Float[Array, "source bin"]) -> Float[Array, "source_or_band bin"]:
    return jnp.concatenate([templates, noise_bands(NUM_NOISE_BANDS)])


def hyperparameters(
    settings: Settings,
    templates: Float[Array, "source bin"],
    excitations: Float[Array, "frame source"],
    noise: Float[Array, "frame band"],
) -> Hyperparameters:
    """Unlinked priors centred on these values, with silence wherever an excitation is zero."""
    sources = with_noise_bands(templates)
    centres = jnp.concatenate(
        [excitations, noise + settings.floor_mean * sources.shape[1] / NUM_NOISE_BANDS], axis=1
    )
    shape = (
        jnp.full(sources.shape, _FIXED_SHAPE).at[: len(templates)].set(1 + settings.template_shape)
    )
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


@precise("likelihood")
def _decode(
    shared: tuple[Keyboard, RollPrior, float], magnitudes: Spectrogram, likelihood: Likelihood
) -> Decoded:
    """Start from free excitations, search each frame, refit the noise, then search each row."""
    keyboard, prior, floor = shared
    sources, bands = with_noise_bands(keyboard.sources), jnp.asarray(noise_bands(NUM_NOISE_BANDS))
    active = jnp.ones((len(magnitudes), len(sources)))
    free = em.free_excitations(likelihood, sources, active, floor, magnitudes, iterations=25)
    totals, scene = divide(free, len(keyboard.templates), floor)
    roll = jnp.abs(totals[:, :, None] - keyboard.by_state[None]).argmin(axis=2)
    lenient = keyboard._replace(weight=_LENIENCY * keyboard.weight)
    roll = search.greedy(
        likelihood, lenient, prior.log_initial, scene, magnitudes, roll, moves=6, shortlist=2
    )
    notes = keyboard.sound(roll, scene._replace(noise=jnp.full_like(magnitudes, floor)))
    noise = em.free_excitations(
        likelihood, bands, active[:, :NUM_NOISE_BANDS], notes, magnitudes, iterations=8
    )
    scene = scene._replace(noise=product(noise, bands) + floor)
    roll, sounding = search.sweep_rows(likelihood, keyboard, prior, scene, magnitudes, roll)
    return Decoded(roll, sounding, keyboard.excite_sources(roll, scene), noise)


def divide(
    free: Float[Array, "frame source_or_band"], keys: int, floor: float
) -> tuple[Float[Array, "frame key"], Scene]:
    """Free excitations as each key's total, and the scene that they imply."""
    timbres = free[:, :-NUM_NOISE_BANDS].reshape(len(free), keys, -1) + 1e-3 * floor
    totals = timbres.sum(axis=2)
    noise = product(free[:, -NUM_NOISE_BANDS:], jnp.asarray(noise_bands(NUM_NOISE_BANDS))) + floor
    return totals, Scene(noise, timbres / totals[:, :, None])
