"""The particle filter over some data, and the performance along its best particle's ancestry."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.core.runtime.progress import track
from jaxtrans.infer.compiling import at_top_level
from jaxtrans.models.performance.data import Blocks, Data, cut
from jaxtrans.models.performance.filter.particles import Lineage, Particles, advance, scatter
from jaxtrans.models.performance.model import Model
from jaxtrans.models.performance.voices import VoiceBank, Voices
from jaxtrans.priors.oscillators import Gaussian

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHUNK = 100  # blocks, for which the kernels are compiled whatever the audio's length
_AHEAD = 40  # blocks; the forecast sees at least so far beyond a chunk's end


class Filtered(NamedTuple):
    """What the particle filter found.

    Attributes:
        log_evidence: The log of an unbiased estimate of the evidence, with its constant. It is
            joint with ``data.onset``, if that is given.
        latents: The ancestry of the heaviest particle, by block. ``period``, ``voices``,
            ``voice_pitch``, ``voice_sounding``, ``voice_age`` and ``voice_detuning`` are as in the
            program. ``voice_probability`` is the probability that the voice's pitch sounds.
        log_weight: The last particles' normalised weights.
        time_s: The start of each block.

    Example:
        >>> model = performance.Model()
        >>> data = model.prepare("take.wav")
        >>> bpm = performance.particle_filter(model, data, jax.random.key(0)).bpm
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


def particle_filter(
    model: Model, data: Data, key: PRNGKeyArray, num_particles: int | None = None
) -> Filtered:
    """Infer the tempo and the notes together. By default it uses ``model.num_particles``.

    Example:
        >>> model = performance.Model()
        >>> data = model.prepare("take.wav")
        >>> filtered = performance.particle_filter(model, data, jax.random.key(0))
        >>> notes = model.notes(filtered.latents, data)
    """
    count = model.num_particles if num_particles is None else num_particles
    if not (isinstance(count, int) and count >= 1):
        raise JaxtransError(f"num_particles must be a whole number of at least 1, not {count!r}")
    first_key, key = jax.random.split(key)
    length, sound = model.num_blocks(data), model.sound(data.tuning_cents)
    margin, starts = max(_AHEAD, model.reach), np.arange(0, length, _CHUNK)
    chunks = cut(data, model.block, starts - margin, _CHUNK + 2 * margin)

    def forwards(before: Particles, chunk: tuple[Array, Blocks]) -> tuple[Particles, tuple]:
        start, blocks = chunk
        return advance(
            jax.random.fold_in(key, start), model, data.tuning_cents, before, blocks, margin
        )

    last, (trace, log_gains) = _scan(forwards, scatter(first_key, model, count), (starts, chunks))
    _, lineage = _scan(_ancestry, jnp.argmax(last.log_weight), trace, reverse=True)
    own = lineage.voices, chunks.audio[:, margin:-margin], chunks.observed[:, margin:-margin]
    _, sounds = _scan(partial(_separate, sound), sound.silence(model.voices), own)
    latents = {
        "period": lineage.period,
        "voices": sounds,
        "voice_probability": lineage.probability,
    } | {f"voice_{name}": value for name, value in lineage.voices._asdict().items()}
    latents = jax.tree.map(lambda x: jnp.asarray(x.reshape(-1, *x.shape[2:])[:length]), latents)
    time_s = jnp.asarray(model.step_s * np.arange(length))
    return Filtered(jnp.asarray(log_gains.sum()), latents, last.log_weight, time_s)


def decode(model: Model, data: Data, *, key: PRNGKeyArray | None = None) -> dict[str, Array]:
    """The ``latents`` of the particle filter, from which ``transcribe`` reads its notes.

    Example:
        >>> model = performance.Model()
        >>> data = model.prepare("take.wav")
        >>> notes = model.notes(performance.decode(model, data), data)
    """
    return particle_filter(model, data, jax.random.key(0) if key is None else key).latents


def _scan(step: Callable, carry: Any, chunks: Any, reverse: bool = False) -> tuple[Any, Any]:
    """``lax.scan``. Outside any transformation the host loops, so no new length is compiled."""
    if not at_top_level():
        return jax.lax.scan(step, carry, chunks, reverse=reverse)
    chunks = jax.device_get(chunks)
    numbers, results = range(len(jax.tree.leaves(chunks)[0])), {}
    for number in numbers[::-1] if reverse else track(numbers, "Transcribing"):
        carry, result = step(carry, jax.tree.map(itemgetter(number), chunks))
        results[number] = jax.device_get(result)
    return carry, jax.tree.map(lambda *each: np.stack(each), *map(results.get, numbers))


@jax.jit
def _ancestry(particle: Int[Array, ""], trace: Lineage) -> tuple[Int[Array, ""], Lineage]:
    """The first ancestor of one of the last particles, and the line that leads from it."""

    def back(at: Array, now: Lineage) -> tuple[Array, Lineage]:
        return now.parent[at], jax.tree.map(lambda each: each[at], now)

    return jax.lax.scan(back, particle, trace, reverse=True)


@precise()
def _separate(
    sound: VoiceBank, belief: Gaussian, chunk: tuple[Voices, Array, Array]
) -> tuple[Gaussian, Float[Array, "block sample voice"]]:
    """The belief after the blocks, and each voice's sound, from the audio and what was observed."""
    return jax.lax.scan(lambda belief, now: now[0].separate(sound, belief, *now[1:]), belief, chunk)
