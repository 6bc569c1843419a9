"""EM for the amplitudes, the templates and the noise, with the notes as they stand."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtrans.core.kernels import precise
from jaxtrans.models.events import sound
from jaxtrans.models.events.priors import ROOMS_S, Hyperparameters
from jaxtrans.models.events.sound import Notes, Stage, Voices

Counts = Float[Array, "step bin"]


class Fit(NamedTuple):
    """``heard`` is the counts that each template explained, which later audio can build on."""

    notes: Notes
    stage: Stage
    mean: Counts
    heard: Float[Array, "key part bin"]


def objective(
    hyper: Hyperparameters, counts: Counts, notes: Notes, stage: Stage
) -> Float[Array, ""]:
    """The program's log density in the continuous variables, up to a constant."""

    def log_gamma(value: Array, worth: Array | float, rate: Array | float) -> Array:
        return jnp.sum(worth * jnp.log(value) - rate * value)

    return (
        jnp.sum(sound.log_likelihood(counts, sound.render(notes, stage)))
        + log_gamma(notes.amplitude, hyper.amplitude_worth, hyper.amplitude_worth / hyper.amplitude)
        + log_gamma(stage.noise, hyper.noise_worth, hyper.noise_worth / hyper.noise)
        + log_gamma(stage.templates, hyper.templates, hyper.template_rate)
    )


def update_amplitudes(
    hyper: Hyperparameters, counts: Counts, voices: Voices, amplitude: Array, stage: Stage
) -> tuple[Float[Array, "note part"], Stage]:
    """One step for the notes' amplitudes and the noise."""
    ratio = counts / sound.mean_counts(voices.activations(amplitude), stage)
    support = jnp.einsum("sb,kpb->skp", ratio, stage.templates)
    claimed = jnp.zeros_like(amplitude).at[voices.note].add(voices.envelope * support[None])
    exposure = voices.totals * stage.templates.sum(axis=2)[voices.key]
    amplitude = mode(amplitude * claimed, exposure, hyper.amplitude, hyper.amplitude_worth)
    claimed, exposure = stage.noise * (ratio @ stage.bands.T), stage.bands.sum(axis=1)[None]
    return amplitude, stage._replace(noise=mode(claimed, exposure, hyper.noise, hyper.noise_worth))


def update_templates(
    hyper: Hyperparameters, counts: Counts, activations: Array, stage: Stage
) -> tuple[Stage, Float[Array, "key part bin"]]:
    ratio = counts / sound.mean_counts(activations, stage)
    heard = stage.templates * jnp.einsum("skp,sb->kpb", activations, ratio)
    rate = hyper.template_rate + activations.sum(axis=0)[:, :, None]
    return stage._replace(templates=(hyper.templates + heard) / rate), heard


def mode(claimed: Array, exposure: Array, centre: float, worth: float) -> Array:
    return (claimed + worth) / (exposure + worth / centre)


@precise("rounds")
def fit(hyper: Hyperparameters, counts: Counts, notes: Notes, rounds: int = 3) -> Fit:
    """A few amplitude steps, the likeliest room, then rounds of everything."""
    steps, keys = len(counts), len(hyper.templates)
    noise = 0.2 * counts @ hyper.bands.T * (counts.shape[1] / len(hyper.bands)) + 1
    stage = Stage(
        hyper.templates / hyper.template_rate, hyper.bands, noise, jnp.float32(ROOMS_S[1])
    )

    def settle(voices: Voices, amplitude: Array, stage: Stage, times: int) -> tuple[Array, Stage]:
        step = partial(update_amplitudes, hyper, counts, voices)
        return jax.lax.fori_loop(0, times, lambda _, state: step(*state), (amplitude, stage))

    amplitude, stage = settle(
        sound.voices(notes, steps, keys, stage.room_s), notes.amplitude, stage, 3
    )
    notes, rooms_s = notes._replace(amplitude=amplitude), jnp.array(ROOMS_S)
    scores = jax.lax.map(
        lambda room_s: objective(hyper, counts, notes, stage._replace(room_s=room_s)), rooms_s
    )
    stage = stage._replace(room_s=rooms_s[scores.argmax()])
    voices = sound.voices(notes, steps, keys, stage.room_s)

    def one_round(_: int, state: tuple) -> tuple:
        stage, heard = update_templates(hyper, counts, voices.activations(state[0]), state[1])
        return *settle(voices, state[0], stage, 2), heard

    amplitude, stage, heard = jax.lax.fori_loop(
        0, rounds, one_round, (amplitude, stage, hyper.templates)
    )
    mean = sound.mean_counts(voices.activations(amplitude), stage)
    return Fit(notes._replace(amplitude=amplitude), stage, mean, heard)
