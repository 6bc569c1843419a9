"""The generative story of a performance.

Every block draws a gap, a voice, a pitch, a duration and whether to play legato, and only a block
with an onset uses them.
"""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.contrib.control_flow import scan

from jaxtrans.models.performance.data import Blocks
from jaxtrans.models.performance.spectrum import KeySpectra
from jaxtrans.models.performance.voices import BlockFactors, VoiceBank, Voices, Voicing
from jaxtrans.priors.draws import pick
from jaxtrans.priors.oscillators import heard
from jaxtrans.priors.scoring import Scoring
from jaxtrans.priors.timer import FIRST_POSITIONS, Timer


def performance(
    timer: Timer,
    voicing: Voicing,
    num_voices: int,
    sound: VoiceBank,
    scoring: Scoring,
    spectra: KeySpectra | None,
    blocks: Blocks,
    factors: BlockFactors,
    audio: Float[Array, "block sample"] | None = None,
) -> None:
    """The pointer is kept as its distance ``ahead`` of the next note, which is at ``due``."""
    gaps, size = jnp.asarray(timer.gaps), blocks.audio.shape[1]

    def step(before: tuple, now: tuple) -> tuple[tuple, None]:
        (period, ahead, due, left, voices, state, belief), (samples, block, factor) = before, now
        period, passed = timer.advance(period, numpyro.sample("tempo_step", dist.Normal()))
        ahead, left = ahead + passed, left - passed  # the beats that each note has left
        numpyro.deterministic("period", period)
        numpyro.deterministic("position", due + ahead)

        # The score: whether its next note starts now, and how far away the one after it is.
        chance = dist.Bernoulli(timer.onset_chance(ahead)).mask(block.within)
        onset = numpyro.sample("onset", chance) > 0
        gap = gaps[numpyro.sample("gap", dist.Categorical(timer.gap_chances_at(due)))]
        ahead, due = jnp.where(onset, (1 - timer.resync) * ahead - gap, ahead), due + onset * gap

        # The note takes the place of a sounding one, or else a voice of its own.
        legato = numpyro.sample("legato", dist.Bernoulli(voicing.legato)) > 0
        replaces = voices.sounding.any() & (legato | voices.sounding.all())
        replaced = pick(1.0 * voices.sounding, numpyro.sample("voice", dist.Uniform()))
        voice = jnp.where(replaces, replaced, voices.free)
        pitch = numpyro.sample("pitch", dist.Categorical(voicing.pitch_chances(voices, voice)))
        duration = numpyro.sample("duration", dist.Gamma(2.0, 2 / timer.mean_duration))
        drift = numpyro.sample("drift", dist.Normal().expand([num_voices]).to_event())
        struck = onset & (jnp.arange(num_voices) == voice)
        voices = voices.next(sound.drift * drift, left < 0, struck, pitch)
        left = jnp.where(struck, duration, left)
        numpyro.factor("factors", factor.score(voices, spectra))

        def move(state: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            state = voices.oscillators(sound, now[0]).move(state, now[1])
            return state, state

        shock = numpyro.sample("shock", dist.Normal().expand([size, len(state)]).to_event())
        state, states = jax.lax.scan(move, state, (jnp.arange(size) == 0, shock))
        noisy = dist.Normal(heard(states), jnp.sqrt(voices.noise(sound, size)))
        numpyro.sample("audio", noisy.mask(block.observed).to_event(), obs=samples)
        if samples is not None:
            belief, errors, log_det = voices.listen(sound, belief, samples, block.observed)
            fit = (errors**2).sum(), log_det, block.observed.sum()
            numpyro.factor("scoring", scoring(*fit) - Scoring()(*fit))

        numpyro.deterministic("voices", jax.vmap(voices.shares)(states))
        for name, value in voices._asdict().items():
            numpyro.deterministic(f"voice_{name}", value)
        return (period, ahead, due, left, voices, state, belief), None

    period = numpyro.sample("first_period", dist.Normal(*timer.first_period))
    place = numpyro.sample("first_position", dist.DiscreteUniform(0, FIRST_POSITIONS - 1))
    position, still = place / FIRST_POSITIONS, sound.silence(num_voices)
    gap = gaps[numpyro.sample("first_gap", dist.Categorical(timer.gap_chances_at(position)))]
    pointer = period, -gap, position + gap, jnp.zeros(num_voices)
    given = jax.tree.map(jnp.asarray, (audio, blocks, factors))
    scan(step, (*pointer, Voices.silent(num_voices), still.mean, still), given)
