"""EM for the amplitudes, the templates and the noise, with the notes as they stand."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtrans.core.runtime.kernels import highest_precision
from jaxtrans.models.events import sound
from jaxtrans.models.events.data import Data
from jaxtrans.models.events.latents import as_latents, with_latents
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.sound import Acoustics, Envelopes, Kit, Notes
from jaxtrans.priors.gamma import Gamma

_FAINTEST = 1e-3  # counts; an amplitude of zero could never grow again
_FIRST_NOISE = 0.2  # the share of the counts that the noise starts with
_FIRST_UPDATES = 3  # of the amplitudes, before the room is chosen
_UPDATES_PER_STEP = 2  # of the amplitudes, which move more slowly than the templates


class State(NamedTuple):
    """``explained`` is the counts that each template explained, from which ``learn`` builds."""

    notes: Notes
    acoustics: Acoustics
    room: Int[Array, ""]
    envelopes: Envelopes
    explained: Float[Array, "key part bin"]

    def activations(self) -> Float[Array, "step key part"]:
        return sound.bent(self.envelopes.activations(self.notes.amplitude), self.acoustics.bend)

    def mean(self) -> sound.Counts:
        return sound.mean_counts(self.activations(), self.acoustics)


class Info(NamedTuple):
    objective: Float[Array, ""]


class em(eqx.Module):
    """Fit the sound of the notes in ``data.start``. The room is chosen once, at the start.

    >>> model = events.Model()
    >>> data = model.prepare("take.wav")
    >>> fit = infer.fit(events.em(model, data), jax.random.key(0), num_steps=5)
    >>> model.notes(fit.latents, data)
    """

    model: Model
    data: Data

    ignored_sites = ("confidence", "count")  # so that decode's latents, or a draw, can be a start

    @highest_precision
    def init(self, key: PRNGKeyArray, latents: Mapping[str, Any] | None = None) -> State:
        model, data, latents = self.model, self.data, latents or {}
        notes = with_latents(data.first_notes(), latents)
        templates = latents.get("templates", model.template_prior(data).mode)
        bins_per_band = model.bands.shape[1] / len(model.bands)
        noise = latents.get("noise", _FIRST_NOISE * bins_per_band * data.counts @ model.bands.T + 1)
        sounding = sound.sounding_notes(notes, data.steps, len(templates))

        def in_room(room: Array, notes: Notes, noise: Array, kit: Kit | None) -> State:
            acoustics = model.acoustics(templates, noise, room, data.contour(), kit)
            envelopes = sound.envelopes(notes, sounding, acoustics)
            return State(notes, acoustics, room, envelopes, jnp.zeros_like(templates))

        room = jnp.asarray(latents.get("room", len(model.rooms_s) // 3))
        state = in_room(room, notes, noise, model.kit_of(data, latents))
        if "amplitude" not in latents:
            state = self._update_amplitudes(state, _FIRST_UPDATES)
        if "room" in latents:
            return state
        fitted = state.notes, state.acoustics.noise, state.acoustics.kit
        rooms = jnp.arange(len(model.rooms_s))
        scores = jax.lax.map(lambda room: self._log_likelihood(in_room(room, *fitted)), rooms)
        return in_room(scores.argmax(), *fitted)

    @highest_precision
    def step(self, key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        state = self._update_amplitudes(self._update_templates(state), _UPDATES_PER_STEP)
        return state, Info(self._objective(state))

    def latents(self, state: State) -> dict[str, Array]:
        return as_latents(state.notes, state.acoustics, state.room)

    def _update_templates(self, state: State) -> State:
        activations, acoustics = state.activations(), state.acoustics
        ratio = self.data.counts / sound.mean_counts(activations, acoustics)
        explained = acoustics.templates * jnp.einsum("skp,sb->kpb", activations, ratio)
        evidence = Gamma(explained, jnp.einsum("skp,sb->kpb", activations, self.data.weights()))
        templates = self.model.template_prior(self.data).updated(evidence).mode
        if kit := acoustics.kit:
            struck = kit.activations(self.data.steps).T
            heard = Gamma(kit.templates * (struck @ ratio), struck @ self.data.weights())
            kit = kit._replace(templates=self.model.kit.template_prior().updated(heard).mode)
        acoustics = acoustics._replace(templates=templates, kit=kit)
        return state._replace(acoustics=acoustics, explained=explained)

    def _update_amplitudes(self, state: State, times: int) -> State:
        """The amplitudes of the notes and of any strokes, and the noise, together."""
        model, acoustics = self.model, state.acoustics

        def activations(amplitude: Array) -> Float[Array, "step key part"]:
            return sound.bent(state.envelopes.activations(amplitude), acoustics.bend)

        def by_note(weights: Float[Array, "step key part"]) -> Float[Array, "note part"]:
            return jax.linear_transpose(activations, state.notes.amplitude)(weights)[0]

        weights = self.data.weights()  # the counts are zero wherever the weights are
        sizes = sound.observed_sizes(weights, acoustics.templates)
        exposures = by_note(sizes), sound.observed_sizes(weights, acoustics.bands)

        def update(_: int, values: tuple[Array, Array, Kit | None]) -> tuple:
            amplitude, noise, kit = values
            current = acoustics._replace(noise=noise, kit=kit)
            ratio = self.data.counts / sound.mean_counts(activations(amplitude), current)
            support = by_note(jnp.einsum("sb,kpb->skp", ratio, acoustics.templates))
            explained = amplitude * support, noise * (ratio @ acoustics.bands.T)
            priors, evidence = (
                (model.amplitude_prior(), model.noise_prior()),
                map(Gamma, explained, exposures),
            )
            modes = (jnp.maximum(p.mode, _FAINTEST) for p in map(Gamma.updated, priors, evidence))
            return *modes, kit and self._update_strokes(kit, ratio)

        first = state.notes.amplitude, acoustics.noise, acoustics.kit
        amplitude, noise, kit = jax.lax.fori_loop(0, times, update, first)
        notes = state.notes._replace(amplitude=amplitude)
        return state._replace(notes=notes, acoustics=acoustics._replace(noise=noise, kit=kit))

    def _update_strokes(self, kit: Kit, ratio: sound.Counts) -> Kit:
        """``ratio`` is the counts over their mean."""
        by_stroke = jax.vjp(
            lambda amplitude: kit._replace(amplitude=amplitude).activations(self.data.steps),
            kit.amplitude,
        )[1]
        (support,) = by_stroke(ratio @ kit.templates.T)
        (exposure,) = by_stroke(sound.observed_sizes(self.data.weights(), kit.templates))
        posterior = self.model.amplitude_prior().updated(Gamma(kit.amplitude * support, exposure))
        return kit._replace(amplitude=jnp.maximum(posterior.mode, _FAINTEST))

    def _log_likelihood(self, state: State) -> Float[Array, ""]:
        return jnp.sum(self.data.weights() * sound.log_likelihood(self.data.counts, state.mean()))

    def _objective(self, state: State) -> Float[Array, ""]:
        """The program's log density, less the terms that EM leaves as they are."""
        model = self.model

        def log_prior(prior: Gamma, value: Array) -> Array:
            """Less its value at the mode, which keeps the sum small enough for float32."""
            counts = jnp.maximum(prior.concentration - 1, 1e-20)
            return jnp.sum(sound.gain(counts, counts, prior.rate * value + 1e-20))

        tempered = (
            self._log_likelihood(state)
            + log_prior(model.template_prior(self.data), state.acoustics.templates)
            + log_prior(model.noise_prior(), state.acoustics.noise)
        )
        amplitudes = state.notes.amplitude.sum() / model.mean_amplitude
        if kit := state.acoustics.kit:
            tempered += log_prior(model.kit.template_prior(), kit.templates)
            amplitudes += kit.amplitude.sum() / model.mean_amplitude
        return model.inverse_temperature * tempered - amplitudes
