"""The particle filter over some data, and the performance along its best particle's ancestry."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.performance.data import Data
from jaxtrans.models.performance.model import Model
from jaxtrans.models.performance.particles import Observed, Trace, advance, scatter
from jaxtrans.models.performance.proposals import propose_pitches
from jaxtrans.models.performance.voices import Sound, Voices
from jaxtrans.priors.oscillators import Gaussian

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Filtered(NamedTuple):
    """What the particle filter found.

    Attributes:
        log_evidence: The log of an unbiased estimate of the evidence, with its constant. It is
            joint with ``data.onset``, if that is given.
        latents: The ancestry of the heaviest particle, by block. ``period``, ``voices``,
            ``voice_pitch``, ``voice_sounding`` and ``voice_age`` are as in the program.
            ``voice_probability`` is the filtering probability that the voice's pitch sounds.
        log_weight: The last particles' normalised weights.
        time_s: The start of each block.

    Example:
        >>> performance.particle_filter(model, data, key).bpm
    """

    log_evidence: Float[Array, ""]
    latents: dict[str, Array]
    log_weight: Float[Array, " particle"]
    time_s: Float[Array, " block"]

    @property
    def bpm(self) -> Float[Array, " block"]:
        """The tempo in each block, in beats a minute, as it was believed at the time."""
        return 60 / 2 ** self.latents["period"]

    def plot(self, axes: "Axes | None" = None, *, label: str | None = None) -> "Axes":
        """Draw the tempo on Matplotlib axes, or in a new figure, and return the axes."""
        from jaxtrans.core.results.charts import axes_or_new

        axes = axes_or_new(axes)
        axes.plot(self.time_s, self.bpm, label=label)
        axes.set(xlabel="time (s)", ylabel="tempo (beats a minute)")
        if label is not None:
            axes.legend()
        return axes


@precise("num_particles")
def particle_filter(
    model: Model, data: Data, key: PRNGKeyArray, num_particles: int | None = None
) -> Filtered:
    """Infer the tempo and the notes together. By default it uses ``model.num_particles``.

    Example:
        >>> filtered = performance.particle_filter(model, data, key, num_particles=32)
        >>> model.notes(filtered.latents, data)
    """
    count = model.num_particles if num_particles is None else num_particles
    if not (isinstance(count, int) and count >= 1):
        raise JaxtransError(f"num_particles must be a whole number of at least 1, not {count!r}")
    first_key, key = jax.random.split(key)
    audio, sound = model.blocks(data), model.sound(data.tuning_cents)
    proposal = propose_pitches(model, audio, data.tuning_cents)
    observed = Observed(audio, proposal, model.dynamics(data), data.onset)
    last, trace, log_evidence = advance(
        key, model, sound, scatter(first_key, model, count), observed
    )
    lineage = ancestry(trace, last.log_weight.argmax())
    _, sounds = separate(sound, sound.silence(model.voices), lineage.voices, audio)
    time_s = model.step_s * jnp.arange(len(audio))
    return Filtered(log_evidence, as_latents(lineage, sounds), last.log_weight, time_s)


@jax.jit
def ancestry(trace: Trace, particle: Int[Array, ""]) -> Trace:
    """The line that leads to one of the last particles."""

    def back(at: Array, now: Trace) -> tuple[Array, Trace]:
        return now.parent[at], jax.tree.map(lambda each: each[at], now)

    return jax.lax.scan(back, particle, trace, reverse=True)[1]


@precise()
def separate(
    sound: Sound, belief: Gaussian, voices: Voices, audio: Float[Array, "block sample"]
) -> tuple[Gaussian, Float[Array, "block sample voice"]]:
    """The belief after the blocks, and each voice's sound in them."""

    def step(belief: Gaussian, now: tuple[Voices, Array]) -> tuple[Gaussian, Array]:
        voices, samples = now
        return voices.listen(sound, belief, samples).belief, voices.separate(
            sound, belief, samples
        ).T

    return jax.lax.scan(step, belief, (voices, audio))


def as_latents(lineage: Trace, sounds: Float[Array, "block sample voice"]) -> dict[str, Array]:
    return {
        "period": lineage.period,
        "voices": sounds,
        "voice_pitch": lineage.voices.pitch,
        "voice_sounding": lineage.voices.sounding,
        "voice_age": lineage.voices.age,
        "voice_probability": lineage.probability,
    }
