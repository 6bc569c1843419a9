"""Which generators are worth an exact look, by the window's spectrum alone (Section VI-A).

Whittle's approximation treats the bins of a periodogram as independent, which makes it cheap to
try every pitch in every voice.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrans.core.runtime.kernels import precise
from jaxtrans.priors.generators import Bank
from jaxtrans.priors.scoring import Scoring


def _spectrum(sound: Float[Array, "*each sample"]) -> Array:
    length = sound.shape[-1]
    taper = np.sin(np.pi * (np.arange(length) + 0.5) / length) * np.sqrt(2 / length)
    return jnp.fft.fft(sound * taper)[..., 1 : length // 2 + 1]


@precise("window")
def expected_spectra(bank: Bank, window: int) -> Float[Array, "pitch bin"]:
    def one(pitch: Array) -> Array:
        stretch = bank.generator(pitch).stretch(window, 0, bank.onset_variance[pitch])
        return jnp.diag(_spectrum(_spectrum(stretch.sound_noise).conj().T)).real.clip(0)

    return jax.lax.map(one, jnp.arange(len(bank.angle)))


def likely_chord(
    bank: Bank,
    spectra: Float[Array, "pitch bin"],
    scoring: Scoring,
    audio: Float[Array, " sample"],
    log_odds: Float[Array, " pitch"],
    chosen: Bool[Array, " pitch"],
    most: int,
) -> tuple[Bool[Array, " pitch"], Float[Array, " pitch"]]:
    """A local best under additions, removals and exchanges, and the gain from adding each pitch."""
    spectrum = _spectrum(audio)
    power, count = spectrum.real**2 + spectrum.imag**2, len(spectra)
    spectra, log_odds = jnp.pad(spectra, ((0, 1), (0, 0))), jnp.pad(log_odds, (0, 1))  # for none

    def climb(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        voices = carry[0]
        others = 1 - jnp.eye(most)
        variance = (others @ spectra[voices])[:, None] + spectra + bank.noise
        ones = jnp.full(len(power), 2.0)
        scores = scoring((power / variance) @ ones, jnp.log(variance) @ ones, len(audio))
        scores += (others @ log_odds[voices])[:, None] + log_odds
        gains = scores - scores[0, voices[0]]
        gains = jnp.where(
            jnp.zeros(count + 1, bool).at[voices].set(True).at[count].set(False), 0, gains
        )
        voice, pitch = jnp.unravel_index(gains.argmax(), gains.shape)
        better = gains.max() > 1e-2
        return jnp.where(better, voices.at[voice].set(pitch), voices), gains.max(axis=0), better

    first = jnp.flatnonzero(chosen, size=most, fill_value=count), 0 * log_odds, jnp.array(True)
    voices, gains, _ = jax.lax.while_loop(lambda carry: carry[2], climb, first)
    return jnp.zeros(count + 1, bool).at[voices].set(True)[:count], gains[:count]
