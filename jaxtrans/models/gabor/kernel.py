"""The sampler as a NumPyro ``MCMCKernel`` that is built from a program."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro import handlers

from jaxtrans.core.errors import JaxtransError
from jaxtrans.infer.kernel import Kernel
from jaxtrans.models.gabor.data import Data
from jaxtrans.models.gabor.decode.sounds import separate, wiener_gains
from jaxtrans.models.gabor.model import Model
from jaxtrans.models.gabor.program import ORIGIN, chord
from jaxtrans.models.gabor.sampling.sampler import Info, State, TemperingOnData, reversible_jump
from jaxtrans.models.gabor.tones import SITES, timbre_of, tones_from
from jaxtrans.models.program import Program

_REFUSAL = "ReversibleJump samples only programs of the gabor model"


class ReversibleJump(Kernel):
    """``gabor.reversible_jump`` for NumPyro's ``MCMC``, given a program of the ``gabor`` model.

    >>> from numpyro.infer import MCMC
    >>> program = jaxtrans.program("take.wav", model="gabor", notes="tune.mid")
    >>> mcmc = MCMC(jaxtrans.ReversibleJump(program), num_warmup=10, num_samples=10)
    >>> mcmc.run(jax.random.key(0))

    It draws the notes too, whatever the program is given. Sites are named as in the program, with
    the living notes first, from the lowest up. The draws also have each note's ``sounds``, the
    notes' power over the noise as ``snr``, and the counts' means ``note_rate`` and
    ``partial_rate``.

    Args:
        program: From ``jaxtrans.program(audio, model="gabor")``; or a function of no arguments
            that runs such a program, or a ``gabor.Model``'s, and adds no sites.
        places: The most notes at once.
        partials: The most partials in a note.
    """

    def __init__(self, program: Callable[[], Any], *, places: int = 6, partials: int = 20) -> None:
        model, data = _model_and_data(program)
        model = model.replace(places=places, most_partials=partials)
        super().__init__(_WithDerivedSites(reversible_jump(model, data)))

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int = 0,
        init_params: Mapping[str, Any] | None = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> Any:
        """``init_params`` may have fewer notes than there are places, as a program's guess has."""
        given = _fitted(init_params or {}, self._algorithm.model)
        return super().init(rng_key, num_warmup, given, model_args, model_kwargs)


class _Keyed(NamedTuple):
    chain: State
    key: PRNGKeyArray


class _WithDerivedSites(eqx.Module):
    """The Poisson means depend on their counts alone, so they are drawn after each step."""

    sampler: TemperingOnData

    @property
    def model(self) -> Model:
        return self.sampler.model

    @property
    def data(self) -> Data:
        return self.sampler.data

    def init(self, key: PRNGKeyArray, latents: Mapping[str, Any] | None = None) -> _Keyed:
        key, spare = jax.random.split(key)
        return _Keyed(self.sampler.init(key, latents), spare)

    def step(self, key: PRNGKeyArray, state: _Keyed) -> tuple[_Keyed, Info]:
        key, spare = jax.random.split(key)
        chain, info = self.sampler.step(key, state.chain)
        return _Keyed(chain, spare), info

    def latents(self, state: _Keyed) -> dict[str, Array]:
        model, sites = self.model, self.sampler.latents(state.chain)
        tones = tones_from(model, sites)
        gains = wiener_gains(model, self.sampler.target.spectrum, tones, sites["noise"])[1]
        power = jnp.sum(tones.alive * jnp.exp(timbre_of(model, tones)["log_power"]))
        derived = {"snr": power / sites["noise"], "sounds": separate(self.data.observed, gains)}
        return sites | derived | draw_poisson_means(state.key, model, sites)


def draw_poisson_means(
    key: PRNGKeyArray, model: Model, sites: Mapping[str, Array]
) -> dict[str, Array]:
    """Each is gamma, given the one count that was drawn with it."""
    shapes = jnp.append(
        model.note_rate[0] + sites["count"], model.partial_rate[0] + sites["partials"]
    )
    gammas = jax.random.gamma(key, shapes)
    return {
        "note_rate": gammas[0] / (model.note_rate[1] + 1),
        "partial_rate": gammas[1:] / (model.partial_rate[1] + 1),
    }


def _model_and_data(program: Callable[[], Any]) -> tuple[Model, Data]:
    if isinstance(program, Program):
        if program.function is not chord:
            raise JaxtransError(_REFUSAL)
        model, data = program.arguments["model"], program.arguments["data"]
        audio = program.data["audio"]
    else:
        try:
            sites = handlers.trace(handlers.seed(program, 0)).get_trace()
        except TypeError as error:
            raise JaxtransError(f"{_REFUSAL}, as functions of no arguments: {error}") from error
        drawn = {name for name, site in sites.items() if site["type"] == "sample"}
        if drawn != {"count", "noise", "audio", *SITES} or ORIGIN not in sites["count"]["infer"]:
            raise JaxtransError(f"{_REFUSAL}, with no sites added or renamed")
        (model, data), audio = sites["count"]["infer"][ORIGIN], sites["audio"]["value"]
    if data.mask is not None:
        return model, data
    return model, data.replace(audio=np.asarray(audio), level=1.0, fade=0.0, blur=0.0)


def _fitted(sites: Mapping[str, Any], model: Model) -> dict[str, Any]:
    """Sites cut or padded to the sampler's places and partials. Axes of chains come first."""
    fitted = dict(sites)
    if "pitch" in sites:
        *chains, count = jnp.shape(sites["pitch"])
        fitted.setdefault("count", jnp.full(chains, min(count, model.places)))
    for name in sites.keys() & SITES:
        value = jnp.asarray(sites[name])
        axis = -2 if name in ("timbre", "detuning") else -1
        fitted[name] = jnp.take(value, jnp.arange(model.places), axis, mode="clip")
    if "detuning" in sites:
        fitted["detuning"] = fitted["detuning"].take(
            jnp.arange(model.most_partials), -1, mode="clip"
        )
    if "partials" in sites:
        fitted["partials"] = jnp.minimum(fitted["partials"], model.most_partials)
    return fitted
