"""Polyphonic piano rolls, a window at a time (Section IV-B).

In a window each generator changes at most once: a sounding one may stop, and a mute one may start.
The first ``lag`` samples are then settled, and each sounding generator's state is carried on.
Mute generators have no state (Appendix II-B), and those that sound are taken as independent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.models.oscillator.roll.chords import Problem, improve, metropolis, whiten
from jaxtrans.models.oscillator.roll.shortlist import likely_chord
from jaxtrans.models.oscillator.settings import Polyphony
from jaxtrans.priors.generators import Bank
from jaxtrans.priors.oscillators import Gaussian, Stretch


class Generators(NamedTuple):
    """Every generator, at the start of a window. A mute one's belief is zero."""

    sounding: Bool[AnyArray, " pitch"]
    belief: Gaussian


class Settled(NamedTuple):
    """Each generator sounds from ``start`` up to ``stop``; ``log_odds`` are against its silence,
    and NaN where no search was made.
    """

    start: Int[Array, " pitch"]
    stop: Int[Array, " pitch"]
    log_odds: Float[Array, " pitch"]
    power: Float[Array, " pitch"]


class _Voice(NamedTuple):
    pitch: Int[Array, "*voice"]
    sounding: Bool[Array, "*voice"]
    belief: Gaussian

    def span(self, change: Array, window: int) -> tuple[Array, Array]:
        return jnp.where(self.sounding, 0, change), jnp.where(self.sounding, change, window)

    def stretch(self, bank: Bank, start: Array, length: int) -> Stretch:
        onset_variance = ~self.sounding * bank.onset_variance[self.pitch]
        return bank.generator(self.pitch).stretch(length, start, onset_variance)

    def sound(self, bank: Bank, change: Array, window: int, blur: int = 1) -> Gaussian:
        """With ``blur``, the moments over a change anywhere in that many samples of the row's edge.

        A coarse change point taken as exact would fit so badly that false notes would patch it.
        """
        (start, stop), time = self.span(change, window), jnp.arange(window)
        mean, covariance = self.stretch(bank, start, window).sound(self.belief)
        inside = jnp.where(self.sounding, stop - time + blur * (stop == window), time - start + 1)
        heard = (inside / blur).clip(0, 1)
        together = jnp.minimum(heard, heard[:, None])
        doubt = jnp.outer(mean, mean) * (together - jnp.outer(heard, heard))
        return Gaussian(mean * heard, covariance * together + doubt)

    def log_odds(self, bank: Bank, change: Array, window: int, observed: Array | None) -> Array:
        """Of this row under the Markov prior, against being mute from the first sample."""
        (begin, end), (start, stop) = bank.switch, self.span(change, window)
        heard = jnp.arange(window + 1) if observed is None else jnp.append(0, observed.cumsum())
        lasting = (stop - start) * (jnp.log1p(-end) - jnp.log1p(-begin))
        lasting -= (heard[stop] - heard[start]) * bank.sounding_cost
        log_begin, log_end = jnp.log(bank.switch) + bank.switch_bonus
        return lasting + jnp.where(self.sounding, -log_end * (stop == window), log_begin)


def silence(bank: Bank) -> Generators:
    """In NumPy, since each small JAX operation would be compiled on its own."""
    keys, size = len(bank.angle), 2 * bank.angle.shape[1]
    return Generators(
        np.zeros(keys, bool), Gaussian(np.zeros((keys, size)), np.zeros((keys, size, size)))
    )


def settle(
    rng_key: Array,
    bank: Bank,
    spectra: Float[Array, "pitch bin"],
    search: Polyphony,
    roll: Generators,
    audio: Float[Array, " window"],
    observed: Bool[Array, " window"] | None = None,
) -> tuple[Generators, Settled]:
    window, lag = search.window, search.lag
    every = _Voice(jnp.arange(len(bank.angle)), *roll)
    throughout = every.log_odds(bank, roll.sounding * window, window, observed)
    likely, gains = likely_chord(
        bank, spectra, search.scoring, audio, throughout, roll.sounding, search.voices
    )
    if observed is not None:  # the spectrum of a gap suggests nothing
        likely = jnp.where(observed.mean() < 0.5, roll.sounding, likely)
    rank = jnp.where(roll.sounding, 2, jnp.where(likely, 1, gains))
    voices = _take(every, jax.lax.top_k(rank, min(search.voices, len(rank)))[1])

    def hold() -> tuple[Array, Gaussian, Array]:
        mean, covariance = jax.vmap(lambda voice: voice.sound(bank, jnp.array(window), window))(
            voices
        )
        ones = jnp.ones(len(mean))
        sound = Gaussian(
            ones @ mean, jnp.tensordot(ones, covariance, 1) + bank.noise * jnp.eye(window)
        )
        return jnp.full(len(mean), window), sound, jnp.nan * ones

    changes, sound, log_odds = jax.lax.cond(
        search.screen & (likely == roll.sounding).all(),
        hold,
        lambda: _search(rng_key, bank, search, voices, likely, audio, observed),
    )
    start, stop = voices.span(changes, window)
    sounding = (start < lag) & (stop >= lag)
    seen = None if observed is None else observed[:lag]
    mean, covariance = _carried(bank, voices, start, sound, audio[:lag], seen)
    belief = Gaussian(mean * sounding[:, None], covariance * sounding[:, None, None])
    settled = Settled(start.clip(max=lag), stop.clip(max=lag), log_odds, (mean**2).sum(axis=1) / 2)
    return jax.tree.map(
        lambda each: jnp.zeros((len(rank), *each.shape[1:]), each.dtype).at[voices.pitch].set(each),
        (Generators(sounding, belief), settled),
    )


def _search(
    rng_key: Array,
    bank: Bank,
    search: Polyphony,
    voices: _Voice,
    likely: Bool[Array, " pitch"],
    audio: Float[Array, " window"],
    observed: Bool[Array, " window"] | None = None,
) -> tuple[Int[Array, " voice"], Gaussian, Float[Array, " voice"]]:
    """Each voice's change point, their sound together, and the log odds of each one's row."""
    window, places = search.window, search.places
    every = jnp.arange(len(voices.pitch))

    def pose(owner: Array, changes: Array, blur: int) -> Problem:
        rows = _take(voices, owner)
        sounds = jax.vmap(lambda voice, change: voice.sound(bank, change, window, blur))(
            rows, changes
        )
        log_odds = rows.log_odds(bank, changes, window, observed)
        return Problem(audio, sounds, owner, log_odds, bank.noise, search.scoring, observed)

    owner, place = jnp.divmod(jnp.arange(len(every) * places), places)
    rows = _take(voices, owner)
    changes = (place + rows.sounding) * (window // places)
    problem = pose(owner, changes, window // places)

    # Start from the best moment at which to move to the likely chord, which may be never.
    moments = jnp.arange(places + 1)[:, None] * (window // places)
    differs = rows.sounding != likely[rows.pitch]
    starts = jnp.where(differs, changes == moments, rows.sounding & (changes == window))
    chosen = starts[jax.vmap(problem.score)(starts).argmax()]
    if search.inference == "metropolis":
        temperatures = jnp.geomspace(
            search.first_temperature, search.last_temperature, search.metropolis_steps
        )
        chosen = metropolis(rng_key, problem, chosen, temperatures)[0].chosen
    chosen = improve(problem, chosen)[0].chosen
    playing = chosen.reshape(-1, places).any(axis=1)
    absent = window * ~voices.sounding
    changes = jnp.where(playing, (chosen * changes).reshape(-1, places).sum(axis=1), absent)
    changes = _sharpened(bank, problem, search, voices, changes, problem.total(chosen))

    problem = pose(every, changes, 1)
    (playing, score), neighbours = improve(problem, playing)
    return jnp.where(playing, changes, absent), problem.total(playing), score - neighbours


def _take(voices: _Voice, index: Array) -> _Voice:
    return jax.tree.map(lambda each: each[index], voices)


def _sharpened(
    bank: Bank, problem: Problem, search: Polyphony, voices: _Voice, changes: Array, sound: Gaussian
) -> Int[Array, " voice"]:
    """Move each change point in halving steps, with the other rows clamped."""
    window, spacing = search.window, search.window // search.places
    start, stop = voices.span(changes, window)
    moving = (start < stop) & (changes < window) & (start < search.lag)
    order = jnp.argsort(~moving)

    def sharpen(turn: Array, carry: tuple[Array, Gaussian]) -> tuple[Array, Gaussian]:
        changes, sound = carry
        voice, first = _take(voices, order[turn]), changes[order[turn]]
        others = jax.tree.map(jnp.subtract, sound, voice.sound(bank, first, window, spacing))
        middle = first + jnp.where(voice.sounding, -spacing, spacing) // 2

        def with_change(change: Array) -> Gaussian:
            return jax.tree.map(jnp.add, others, voice.sound(bank, change, window))

        def halve(best: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
            tried = (best[0] + jnp.array([-step, step])).clip(0, window)
            fits = jnp.append(best[1], jax.vmap(lambda each: problem.fit(with_change(each)))(tried))
            return (jnp.append(best[0], tried)[fits.argmax()], fits.max()), None

        steps = spacing >> jnp.arange(1, spacing.bit_length())
        (change, _), _ = jax.lax.scan(halve, (middle, problem.fit(with_change(middle))), steps)
        return changes.at[order[turn]].set(change), with_change(change)

    return jax.lax.fori_loop(0, moving.sum(), sharpen, (changes, sound))[0]


def _carried(
    bank: Bank, voices: _Voice, starts: Array, sound: Gaussian, audio: Array, observed: Array | None
) -> Gaussian:
    """Each voice's state after ``audio``, if it sounds until then."""
    length = len(audio)
    first = Gaussian(sound.mean[:length], sound.covariance[:length, :length])
    root, errors = whiten(first, audio, observed)

    def carry(voice: _Voice, start: Array) -> Gaussian:
        after, shared = voice.stretch(bank, start, length).after(voice.belief)
        shared = shared if observed is None else shared * observed
        gain = solve_triangular(root, shared.T, lower=True).T
        return Gaussian(after.mean + gain @ errors, after.covariance - gain @ gain.T)

    return jax.vmap(carry)(voices, starts)
