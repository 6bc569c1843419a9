"""Choose the Gabor model's hyperparameters on chords mixed from the tuning instruments.

python benchmarks/gabor_settings.py CORPUS

It raises the posterior probability of each chord's true keys, by persistent contrastive divergence:
one chain a chord is held to those keys and another is free, and the gradient is the difference of
their log densities' gradients. That calibrates the likelihood's power too. A small share of the
held chain's own gradient, which is stochastic EM, keeps the model a fair picture of real notes.
"""

import sys
from functools import partial
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from gabor_chords import RATE_HZ, TUNING, mix

from jaxtrans.models.gabor.data import Spectrum
from jaxtrans.models.gabor.model import Model
from jaxtrans.models.gabor.sampling import moves
from jaxtrans.models.gabor.sampling.sweep import SCHEDULE, replica_of, sweep
from jaxtrans.models.gabor.sampling.target import Target
from jaxtrans.models.gabor.tones import TIMBRE, Tones, trait

COUNTS = [1, 2, 3, 4, 4, 3, 2, 5] * 64
SPREAD_DB = 3.0
BATCH, EPOCHS, GENERATIVE_EPOCHS = 32, 24, 3
PRIOR_SHARE, LIKELIHOOD_SHARE = 0.25, 0.01  # of the generative gradient
LOST = 25.0  # nats of likelihood behind the held chain, at which a free one starts again from it

TRAITS = (*TIMBRE, "log_stiffness")
# Most notes have too little of these to measure, and a fit would forget the few that have much.
FIXED = ("log_bandwidth", "log_vibrato", "log_stiffness", "log_rank", "log_bar")
FITTED = (*(name for name in TRAITS if name not in FIXED), "log_noise")
POSITIVE = (
    "corner_hz", "skirts", "concentration", "growth", "tail",
    "peak_scatter", "likelihood_power",
)  # fmt: skip
LOCAL = np.resize(
    [
        moves.SINGLE_MOVES.index(move)
        for move in (moves.nudge, moves.reshape, moves.detune, moves.reshape, moves.more_or_fewer,
                     moves.reshape, moves.rescale_noise)
    ],
    len(SCHEDULE),
)  # fmt: skip

Chains = tuple[Tones, jax.Array]  # and the logarithm of the noise


def changed(model: Model, steps: dict[str, jax.Array]) -> Model:
    """Steps of one are about equally large in every field."""
    fields = {name: getattr(model, name) * jnp.exp(steps[name]) for name in POSITIVE}
    for name in FITTED:
        prior, step = getattr(model, name), steps[name]
        fields[name] = jnp.append(prior[:-1] + step[:-1] * prior[-1], prior[-1] * jnp.exp(step[-1]))
    return model.replace(**fields)


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, 0, 0, None, None))
def advance(
    model: Model, spectrum: Spectrum, chains: Chains, key: jax.Array, sweeps: int, is_free: bool
) -> Chains:
    """A free chain is warmed for the first third of its sweeps."""
    target = Target.of(model, spectrum)

    def once(index: jax.Array, replica: tuple) -> tuple:
        random = moves.draw_randomness(target, jax.random.fold_in(key, index), (len(SCHEDULE) + 1,))
        no_split = random.for_acceptance.at[-1].add(jnp.where(is_free, 0, jnp.inf))
        inverse_temperature = jnp.where(is_free & (index < sweeps // 3), 0.5, 1)
        schedule = jnp.where(is_free, SCHEDULE, LOCAL)
        random = random._replace(for_acceptance=no_split)
        return sweep(target, replica, inverse_temperature, random, schedule)[0]

    return jax.lax.fori_loop(0, sweeps, once, replica_of(target, *chains))[:2]


def log_densities(model: Model, spectrum: Spectrum, chain: Chains) -> jax.Array:
    """The log prior, the log likelihood, and its power. A trait's own value is held still."""
    (tones, log_noise), fixed = chain, jax.lax.stop_gradient(model)
    standard = jnp.column_stack([tones.timbre, tones.stiffness])
    each = jnp.zeros(model.places)
    for name, z in zip(TRAITS, standard.T, strict=True):
        prior, value = getattr(model, name), trait(getattr(fixed, name), tones.pitch, z)
        each += jax.scipy.stats.norm.logpdf(value, trait(prior, tones.pitch, 0), prior[2])
    log_prior = jnp.where(tones.alive, each, 0).sum()
    log_prior += jax.scipy.stats.norm.logpdf(log_noise, *model.log_noise)

    heard = model.replace(likelihood_power=1.0, **{name: getattr(fixed, name) for name in TRAITS})
    target = Target.of(heard, spectrum)
    log_likelihood = target.log_likelihood(
        tones, target.spectra(tones).sum(axis=0), jnp.exp(log_noise)
    )
    constant = target.misfit.log_constant(spectrum.log_power, spectrum.bands).sum()
    return jnp.stack([log_prior, log_likelihood, constant])


@jax.jit
def gradient(
    steps: dict, first: Model, spectra: Spectrum, both: Chains, contrast: jax.Array
) -> tuple[dict, jax.Array]:
    """``both`` has the held chains, then the free. Also gives how much better the held ones fit."""

    def loss(steps: dict) -> tuple[jax.Array, jax.Array]:
        model = changed(first, steps)
        of_batch = jax.vmap(partial(log_densities, model))
        prior, likelihood, constant = jax.vmap(of_batch, (None, 0), 1)(spectra, both).T
        lead = -jnp.diff(prior + model.likelihood_power * likelihood, axis=0)[0]
        generative = PRIOR_SHARE * prior[0] + LIKELIHOOD_SHARE * (likelihood + constant)[0]
        better_fit = model.likelihood_power * (likelihood[0] - likelihood[1])
        return -jnp.mean(contrast * lead + generative), better_fit

    return jax.grad(loss, has_aux=True)(steps)


def keys_of(tones: Tones) -> np.ndarray:
    return np.sort(np.where(tones.alive, np.round(tones.pitch), 0), axis=-1)


def fit(first: Model, spectra: Spectrum, pitches: np.ndarray, epochs: int = EPOCHS) -> Model:
    """``pitches`` has a row for each chord, which ends in zeros."""
    first, rng = jax.tree.map(partial(jnp.asarray, dtype=float), first), np.random.default_rng(0)
    steps = {name: 0 * getattr(first, name) for name in (*POSITIVE, *FITTED)}
    rates = optax.cosine_decay_schedule(0.015, epochs * len(pitches) // BATCH, 0.1)
    optimiser = optax.chain(optax.clip_by_global_norm(10.0), optax.adam(rates))
    state, update, build = optimiser.init(steps), jax.jit(optimiser.update), eqx.filter_jit(changed)

    shape = pitches.shape
    truth = Tones.of(
        pitches > 0, np.where(pitches > 0, pitches, 60), np.full(shape, first.most_partials),
        np.zeros((*shape, len(TIMBRE))), np.zeros(shape), np.zeros((*shape, first.most_partials)),
    )  # fmt: skip
    rows, log_noise = np.stack([truth.rows] * 2), np.zeros((2, len(pitches)), np.float32)
    for epoch in range(epochs):
        right = []
        for batch in rng.permutation(len(pitches)).reshape(-1, BATCH):
            model, given = build(first, steps), jax.tree.map(lambda x, at=batch: x[at], spectra)
            contrasts = epoch >= GENERATIVE_EPOCHS
            for is_free, sweeps in enumerate((3, 15) if contrasts else (18, 0)):
                keys = rng.integers(2**32, size=(BATCH, 2), dtype=np.uint32)
                chains = Tones(rows[is_free, batch]), log_noise[is_free, batch]
                tones, log_noise[is_free, batch] = advance(
                    model, given, chains, keys, sweeps, is_free
                )
                rows[is_free, batch] = tones.rows
            strayed = np.abs(Tones(rows[0]).pitch - np.asarray(truth.pitch)) > 0.5
            rows[0, strayed] = np.asarray(truth.rows)[strayed]

            both = Tones(rows[:, batch]), log_noise[:, batch]
            differs = np.not_equal(*keys_of(both[0])).any(axis=1)
            slopes, better_fit = gradient(steps, first, given, both, differs & contrasts)
            change, state = update(slopes, state)
            steps = optax.apply_updates(steps, change)
            lost = batch[(np.asarray(better_fit) > LOST) & differs | (not contrasts)]
            rows[1, lost], log_noise[1, lost] = rows[0, lost], log_noise[0, lost]
            right.append(1 - differs.mean())
        print(
            f"epoch {epoch}: the free chain has the true keys in {np.mean(right):.3f}", flush=True
        )
    return build(first, steps)


def report(model: Model) -> None:
    for name in (*TRAITS, "log_noise", *POSITIVE):
        print(name, ", ".join(f"{each:.3g}" for each in np.ravel(getattr(model, name))))


if __name__ == "__main__":
    chords = mix(Path(sys.argv[1]), TUNING, COUNTS, seed=1, spread_db=SPREAD_DB)
    each = [Model().prepare(chord.audio, RATE_HZ).spectrum() for chord in chords]
    keys = [np.pad(chord.pitches, (0, Model().places - len(chord.pitches))) for chord in chords]
    report(fit(Model(), jax.tree.map(lambda *x: np.float32(x), *each), np.stack(keys)))
