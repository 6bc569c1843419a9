"""The switching Kalman filter for one line (Appendices I and II-A).

The belief is a mixture with a Gaussian for each history. An onset forgets the state, so all
histories can hand one weight to it: their sum for the evidence, their best for the MAP path. The
mixture then grows only quadratically. One generator is a grid of one pitch.

On real audio, a new note trails for several blocks before it wins, while the best few histories are
all copies of the old one. So under a tolerance the pruning looks ahead. It always keeps the best
history that agrees with the path of the fast filter, which follows every pitch.
"""

from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import check_field
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.oscillator.data import Data
from jaxtrans.models.oscillator.kalman.noise import noise_misfit
from jaxtrans.models.oscillator.kalman.results import Filtered, Path
from jaxtrans.models.oscillator.line.trellis import likely_path
from jaxtrans.models.oscillator.parameters import OscillatorParameters, check_keep
from jaxtrans.models.oscillator.transitions import HOLD, MUTE, ONSET
from jaxtrans.priors.oscillators import Gaussian, Stretch, Update, struck
from jaxtrans.priors.scoring import IMPOSSIBLE, log_chance

_MOST_WORK = 1e11  # multiplications: about a minute
_LEAST_WORK = 3000  # what the smallest update costs in overheads, in the same unit
_MOVES_TRIED = 2  # for each history kept, when a guide makes it safe to try only the likeliest


class Ancestry(NamedTuple):
    """The histories after each block, with their weights normalised."""

    log_weight: Float[Array, "*block history"]
    event: Int[Array, "*block history"]
    pitch: Int[Array, "*block history"]
    parent: Int[Array, "*block history"]

    def heaviest(self) -> tuple[Int[Array, " block"], Int[Array, " block"]]:
        """The events and pitches that lead to the heaviest of the last histories."""

        def back(at: Array, now: Ancestry) -> tuple[Array, tuple[Array, Array]]:
            return now.parent[at], (now.event[at], now.pitch[at])

        return jax.lax.scan(back, self.log_weight[-1].argmax(), self, reverse=True)[1]


_Histories = tuple[Ancestry, Gaussian]
_Tree = TypeVar("_Tree")


@precise("keep")
def filter(model: OscillatorParameters, data: Data, keep: int | None = None) -> Filtered:
    """The log evidence, with its constant, and the filtering density.

    They are exact unless ``keep`` limits the sounding histories, and the muted ones, to its best.

    Raises:
        JaxtransError: Exact inference would take more than about a minute.

    Example:
        >>> model = oscillator.Model(lowest_pitch=58, highest_pitch=62)
        >>> filtered = oscillator.filter(model, oscillator.Data(np.cos(0.2 * np.arange(800))), 8)
        >>> likeliest = filtered.pitches[filtered.density[:, 1].argmax(axis=1)]
    """
    log_evidence, ancestry = forward(model, data, keep, maximise=False)
    block, sounding = jnp.arange(len(ancestry.event))[:, None], jnp.minimum(ancestry.event, 1)
    density = jnp.zeros((len(block), 2, len(model.pitches))).at[block, sounding, ancestry.pitch]
    alive = jnp.zeros((len(block), 2), int).at[block, sounding]
    return Filtered(
        log_evidence,
        density.add(jnp.exp(ancestry.log_weight)),
        alive.add(ancestry.log_weight > IMPOSSIBLE / 2),
        (block[:, 0] + 1) * model.block / data.rate_hz,
        jnp.asarray(model.pitches),
    )


@precise("keep")
def best_path(model: OscillatorParameters, data: Data, keep: int | None = None) -> Path:
    """The MAP piano roll, with the state integrated out. ``keep`` is as for ``filter``.

    Example:
        >>> model = oscillator.Model(lowest_pitch=58, highest_pitch=62)
        >>> data = oscillator.Data(np.cos(0.2 * np.arange(800)))
        >>> notes = model.notes(oscillator.best_path(model, data, keep=8).latents, data)
    """
    log_scale, ancestry = forward(model, data, keep, maximise=True)
    return Path(log_scale + ancestry.log_weight[-1].max(), *ancestry.heaviest())


def forward(
    model: OscillatorParameters, data: Data, keep: int | None, maximise: bool
) -> tuple[Float[Array, ""], Ancestry]:
    """The logarithm of the product of the weights' normalisers, and all the histories held."""
    audio, mask = data.blocks(model.block), data.mask(model.block)
    counts = jnp.full(len(audio), model.block) if mask is None else mask.observed.sum(axis=1)
    if data.sounding is not None:
        check_field("sounding", data.sounding, shape=(len(audio),))
    bank, transitions = model.bank(data.rate_hz, data.tuning_cents), model.transitions(data.rate_hz)
    num_mute, num_sounding = _capacity(model, bank.angle.shape, len(audio), keep)
    pitches, every = jnp.arange(len(bank.angle)), jnp.arange(num_mute + num_sounding)
    was_sounding, holding = every >= num_mute, every[num_mute:]
    log_events = log_chance(jax.vmap(transitions.events)(was_sounding))

    def stretches(sounding: bool, first_drive: Array) -> Stretch:
        generators = bank.generator(pitches, sounding)
        return jax.vmap(lambda each, drive: each.block(model.block, drive))(generators, first_drive)

    muted, held = stretches(False, bank.mute_drive), stretches(True, bank.drive)
    fresh, nothing = stretches(True, bank.onset_variance), struck(0 * bank.drive[0])
    as_noise = guide = None
    if (colours := model.colours) is not None:
        misfits = noise_misfit(colours, bank.noise, audio, mask and mask.observed)
        as_noise = model.scoring(*misfits, counts[:, None]).max(axis=1)
    if keep is not None and model.tolerance is not None:
        guide = likely_path(
            *jax.lax.stop_gradient((bank, transitions, model.scoring, audio, colours, mask))
        )
        fresh = _after(guide[1], fresh)
    fresh_gains = jax.vmap(lambda each: each.gains(nothing.covariance, bank.noise))(fresh)

    def step(before: _Histories, now: tuple) -> tuple[_Histories, tuple[Array, Ancestry]]:
        (last, beliefs), (samples, count, mask, known, as_noise, guide) = before, now

        def observe(stretch: Stretch, first: Gaussian) -> Update:
            stretch, noise = (
                stretch.masked(mask.observed, bank.noise) if mask else (stretch, bank.noise)
            )
            return stretch.observe(first, samples, noise)

        def tabled() -> Update:
            return jax.vmap(Stretch.update, (0, 0, None, None))(
                fresh, fresh_gains, nothing.mean, samples
            )

        log_weight = last.log_weight[:, None] + log_events

        def scored(event: int, prior: Array, pitch: Array, parent: Array, update: Update) -> tuple:
            score = model.scoring((update.errors**2).sum(axis=1), update.log_det, count)
            if as_noise is not None and event == MUTE:
                score = jnp.maximum(score, as_noise)
            total = prior + score
            if known is not None:
                total = jnp.where((known > 0) == (event != MUTE), total, IMPOSSIBLE)
            total = jnp.where(total > IMPOSSIBLE, total, IMPOSSIBLE)
            return Ancestry(total, jnp.full(len(total), event), pitch, parent), update.belief

        # Mute and held histories share one batch, so that no two LAPACK calls run at once.
        targets, chances = jax.vmap(transitions.moves)(last.pitch[holding])  # Eq. 19
        moved, parents = targets.ravel(), holding.repeat(targets.shape[1])
        prior = log_weight[parents, HOLD] + log_chance(chances).ravel()
        ending = every
        if guide is not None:
            ending = jax.lax.top_k(log_weight[:, MUTE], num_mute)[1]
            moves = Ancestry(prior, jnp.full(len(prior), HOLD), moved, parents)
            tried = min(len(moved), _MOVES_TRIED * num_sounding)
            prior, _, moved, parents = _take(moves, _best(tried, moves, guide))
        stretch = _join(_take(muted, last.pitch[ending]), _take(held, moved))
        first = _take(beliefs, jnp.append(ending, parents))
        update = jax.vmap(observe)(stretch, first)
        of_mute, of_held = (
            _take(update, slice(len(ending))),
            _take(update, slice(len(ending), None)),
        )
        ended = scored(MUTE, log_weight[ending, MUTE], last.pitch[ending], ending, of_mute)
        lasting = scored(HOLD, prior, moved, parents, of_held)

        chances = jax.vmap(transitions.pitches, (None, 0, 0))(ONSET, was_sounding, last.pitch)
        ways = log_weight[:, ONSET, None] + log_chance(chances)
        entry = ways.max(axis=0) if maximise else logsumexp(ways, axis=0)
        if mask is None:
            update = tabled()
        else:
            afresh = partial(jax.vmap(observe, (0, None)), _after(update.log_det, fresh), nothing)
            update = jax.lax.cond(mask.observed.all() | ~mask.inside, tabled, afresh)
        begun = scored(ONSET, entry, pitches, ways.argmax(axis=0), update)

        sounding = _join(begun, lasting)
        kept, beliefs = _join(
            _take(ended, _best(num_mute, ended[0])),
            _take(sounding, _best(num_sounding, sounding[0], guide)),
        )
        log_scale = logsumexp(kept.log_weight)
        kept = kept._replace(log_weight=kept.log_weight - log_scale)
        if mask is not None:  # in padding every history goes on as it was, at no cost
            as_before = last._replace(event=jnp.minimum(last.event, HOLD), parent=every)
            kept = jax.tree.map(partial(jnp.where, mask.inside), kept, as_before)
            log_scale = jnp.where(mask.inside, log_scale, 0)
        return (kept, beliefs), (log_scale, kept)

    zeros = jnp.zeros(len(every), int)
    silence = Ancestry(jnp.where(every == 0, 0, IMPOSSIBLE), zeros, zeros, zeros)
    first = silence, jax.vmap(struck)(0 * bank.drive[zeros])
    inputs = audio, counts, mask, data.sounding, as_noise, guide
    _, (log_scales, ancestry) = jax.lax.scan(jax.checkpoint(step), first, inputs)
    return log_scales.sum(), ancestry


def _capacity(
    model: OscillatorParameters, shape: tuple[int, ...], length: int, keep: int | None
) -> tuple[int, int]:
    """Room for the muted histories, and for the sounding ones."""
    check_keep(keep)
    if keep is not None:
        return keep, keep
    (pitches, harmonics), moves = shape, len(model.drift)
    update = _LEAST_WORK + (model.block + 2 * harmonics) ** 3
    mute, sound = 1, 0
    for _ in range(length):
        mute, sound = mute + sound, moves * sound + pitches
        if length * (mute + (1 + moves) * sound) * update > _MOST_WORK:
            growth = "exponentially under drift" if moves > 1 else "with the square of the length"
            enough = 8 if model.block > 1 else 100  # a single sample tells few pitches apart
            raise JaxtransError(
                f"{length * model.block} samples over {pitches} pitches are too many for exact "
                f"inference, whose hypotheses grow {growth}; pass keep={enough} to prune them"
            )
    return mute, sound


def _after(earlier: Array, stretch: Stretch) -> Stretch:
    """Unchanged, but made to wait: on a CPU, two batched LAPACK calls at once can deadlock."""
    return stretch._replace(sound_noise=stretch.sound_noise + 0.0 * (earlier[0] > 0))


def _take(tree: _Tree, index: Array | slice) -> _Tree:
    return jax.tree.map(lambda each: each[index], tree)


def _best(count: int, histories: Ancestry, guide: tuple[Array, Array] | None = None) -> Array:
    """The indices of the heaviest, among them the best that has the guide's event and pitch."""
    rank = histories.log_weight
    if guide is not None:
        agrees = (histories.event == guide[0]) & (histories.pitch == guide[1])
        agreeing = jnp.where(agrees, rank, IMPOSSIBLE)
        rank = rank.at[agreeing.argmax()].max(
            jnp.where(agreeing.max() > IMPOSSIBLE / 2, jnp.inf, -jnp.inf)
        )
    return jax.lax.top_k(rank, count)[1]


def _join(*groups: _Tree) -> _Tree:
    return jax.tree.map(lambda *each: jnp.concatenate(each), *groups)
