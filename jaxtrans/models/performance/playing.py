"""A given score as the timer and the voices play it, and a replica of observed audio."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.performance.data import Blocks
from jaxtrans.models.performance.voices import VoiceBank, Voices
from jaxtrans.priors.generators import HarmonicTimbre
from jaxtrans.priors.oscillators import Gaussian
from jaxtrans.priors.timer import Timer

_TRANSIENT, _TRANSIENT_S = 0.05, 0.01
_DRIFT = 0.002  # the spread of log frequency after a second
_STEP_S = 0.1
_STEADYING_S = 4.0  # a free walk would take a long piece to an absurd tempo


def perform(rng: np.random.Generator, timer: Timer, score: Transcription) -> Transcription:
    """The tempo walks about the written one, and each onset has the sigmoid's logistic error."""
    written_s = np.arange(0, score.duration_s + 2 * _STEP_S, _STEP_S)
    shocks = rng.normal(size=len(written_s) - 1)
    period = np.append(0, _walk(timer._replace(step_s=_STEP_S), shocks))
    played_s = _STEP_S * (np.cumsum(2**period) - 1)
    errors_s = rng.logistic(0, 2 ** timer.first_period[0] / timer.accuracy / 2, len(score))
    notes = []
    for note, error_s in zip(score, errors_s, strict=True):
        times_s = np.interp([note.onset_s, note.offset_s], written_s, played_s) + error_s
        notes.append(replace(note, onset_s=max(0, times_s[0]), offset_s=max(0, times_s[1])))
    return replace(
        score, notes=notes, duration_s=float(np.interp(score.duration_s, written_s, played_s))
    )


def _walk(timer: Timer, shocks: Float[np.ndarray, " step"]) -> Float[Array, " step"]:
    """The timer's walk in log period, drawn gently back to the written tempo."""

    def step(period: Array, shock: Array) -> tuple[Array, Array]:
        period, _ = timer.advance(np.exp(-timer.step_s / _STEADYING_S) * period, shock)
        return period, period

    return jax.lax.scan(step, jnp.zeros(()), jnp.asarray(shocks))[1]


def sound(
    rng: np.random.Generator, instrument: HarmonicTimbre, played: Transcription
) -> Float[np.ndarray, " sample"]:
    def roughened(note: Float[np.ndarray, " sample"]) -> Float[np.ndarray, " sample"]:
        time = np.arange(len(note))
        drift = np.cumsum(rng.normal(0, _DRIFT / np.sqrt(RATE_HZ), len(note)))
        spread = np.sqrt(_TRANSIENT * np.exp(-time / (_TRANSIENT_S * RATE_HZ)))
        return np.interp(time + np.cumsum(np.expm1(drift)), time, note) + rng.normal(0, spread)

    return instrument.play(rng, played, roughened)


@precise()
def replicate(
    key: PRNGKeyArray, sound: VoiceBank, voices: Voices, blocks: Blocks
) -> Float[Array, "block sample"]:
    """The voices' expected sound with new noise. Where it was unobserved, it is all drawn."""
    size = blocks.audio.shape[1]

    def step(belief: Gaussian, now: tuple[Voices, Blocks, Array]) -> tuple[Gaussian, Array]:
        voices, block, normal = now
        noise, (mean, covariance) = (
            voices.noise(sound, size),
            voices.stretch(sound, size).sound(belief),
        )
        drawn = mean + jnp.linalg.cholesky(covariance + jnp.diag(noise)) @ normal
        audio = jnp.where(block.observed, block.audio, drawn)
        belief, sounds = voices.separate(sound, belief, audio, jnp.ones(size, bool))
        return belief, jnp.where(
            block.observed, sounds.sum(axis=1) + jnp.sqrt(noise) * normal, drawn
        )

    normal, silence = (
        jax.random.normal(key, blocks.audio.shape),
        sound.silence(voices.pitch.shape[1]),
    )
    return jax.lax.scan(step, silence, (voices, blocks, normal))[1]
