"""The generative story: a few notes, each a sum of partials whose amplitudes vary in time.

Shapes are fixed. There is a place for each possible note and partial, and the first few are used.
"""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxtrans.models.gabor.evidence import Atoms
from jaxtrans.models.gabor.priors import MOST_PARTIALS, Prior, Tone


def chord(
    prior: Prior,
    atoms: Atoms,
    audio: Float[Array, "hop sample"] | None = None,
    places: int = 6,
    partials: int = MOST_PARTIALS,
) -> None:
    """Eqs. 3, 7 and 12 to 18. A count comes before its Poisson mean, so that it can be cut off."""
    count = numpyro.sample("count", dist.Categorical(jnp.exp(prior.log_notes(places))))
    numpyro.sample("note_rate", dist.Gamma(prior.note_rate[0] + count, prior.note_rate[1] + 1))
    length = atoms.heard.sum() * len(atoms.falling)
    noise = numpyro.sample(
        "noise", dist.InverseGamma(prior.noise_shape, prior.noise_floor * length / 2)
    )
    snr = numpyro.sample("snr", dist.InverseGamma(*prior.inverse_snr))

    alive = jnp.arange(places) < count
    with numpyro.plate("note", places), numpyro.handlers.mask(mask=alive):
        pitch = numpyro.sample("pitch", dist.Uniform(prior.lowest_pitch, prior.highest_pitch))
        numpyro.factor("temperament", prior.log_temperament(pitch))
        number = numpyro.sample("partials", dist.Categorical(jnp.exp(prior.log_partials(partials))))
        shape, rate = prior.partial_rate
        numpyro.sample("partial_rate", dist.Gamma(shape + number, rate + 1))
        detuning = numpyro.sample("detuning", dist.Normal().expand([partials]).to_event())
        stiffness = numpyro.sample("stiffness", dist.Normal())
        unit = dist.Normal().expand([len(atoms.heard) + 1, 2 * partials]).to_event()
        amplitudes = numpyro.sample("amplitudes", unit)
    tones = Tone(alive, pitch, number, detuning, stiffness)
    numpyro.factor("crowding", prior.log_crowding(tones))

    halves = jax.vmap(atoms.halves)(prior.partials_hz(tones), noise * snr * prior.envelope(tones))
    sounds = numpyro.deterministic("sounds", jax.vmap(atoms.sound)(halves, amplitudes))
    heard = dist.Normal(sounds.sum(axis=0), jnp.sqrt(noise)).mask(atoms.heard[:, None] > 0)
    numpyro.sample("audio", heard.to_event(2), obs=audio)
