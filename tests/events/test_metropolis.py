"""The sampler against the NumPyro program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from events.cases import ACOUSTICS, COUNTS, DATA, MODEL, NOTES, TEMPLATES
from numpyro import handlers
from numpyro.infer.util import log_density

from jaxtrans import events, infer
from jaxtrans.models.events import factors, sound
from jaxtrans.models.events.latents import as_latents, with_latents
from jaxtrans.models.events.sampler.births import Births
from jaxtrans.models.events.sampler.change import Change
from jaxtrans.models.events.sampler.metropolis import MoveNoise, State
from jaxtrans.models.events.sound import Notes

BIRTHS = Births.of(MODEL, DATA, ACOUSTICS)
START = Notes(*map(jnp.asarray, NOTES))


@jax.jit
def density(notes):
    """With the properties of empty places integrated out, as the sampler has them."""
    sites = as_latents(notes, ACOUSTICS, 0)
    total, trace = log_density(MODEL.program, (DATA,), {}, sites)
    for name in ("key", "onset_s", "length_s", "held", "amplitude"):
        total -= jnp.sum(trace[name]["fn"].log_prob(sites[name]) * ~notes.alive)
    return total


@jax.jit
def move(randomness):
    place, new, log_ratio = events.metropolis(MODEL, DATA).propose(BIRTHS, START, randomness)
    change, mean = Change.of(START, place, new, ACOUSTICS, True), sound.render(START, ACOUSTICS)
    notes = Notes(*(each.at[place].set(one) for each, one in zip(START, new, strict=True)))
    log_ratio += MODEL.inverse_temperature * change.gain(DATA, mean)
    return notes, place, log_ratio, change.applied(mean, True)


@pytest.mark.parametrize(
    ("kind", "frame", "key", "which"),
    [
        ("birth", 6, 52, 0.5),
        ("birth", 23, 40, 0.5),  # splits a note
        ("death", 17, 40, 0.5),  # merges two
        ("death", 30, 40, 0.5),
        *(("walk", 0, 0, which) for which in (0.1, 0.3, 0.5, 0.7)),
        ("jump", 0, 0, 0.9),
    ],
)
def test_each_moves_ratio_is_the_programs(kind, frame, key, which):
    uniform, normal = (
        jnp.array([which, 0.4, 0.3, 0.6, 0.7, 0.2, 0.8, 0.4]),
        jnp.array([1.2, -0.5, 0.3]),
    )
    randomness = MoveNoise(kind in ("birth", "death"), frame, key, 0.2, uniform, normal, 0.0)
    notes, place, log_ratio, mean = move(randomness)
    old, new = START.at(place), notes.at(place)
    assert int(new.alive) - int(old.alive) == {"birth": 1, "death": -1}.get(kind, 0)
    lengths = [note.offset_s - note.onset_s for note in (old, new)]
    stretched = jnp.log(lengths[1] / lengths[0]) * (old.onset_s == new.onset_s)
    hastings = {
        "birth": jnp.log(1) - BIRTHS.log_density(frame, new),
        "death": BIRTHS.log_density(frame, old) - jnp.log(2),
        "walk": jnp.log(new.amplitude / old.amplitude).sum() + stretched,
        "jump": BIRTHS.log_offset_density(old) - BIRTHS.log_offset_density(new),
    }
    expected = density(notes) - density(START) + hastings[kind]
    assert log_ratio == pytest.approx(float(expected), abs=0.02)
    np.testing.assert_allclose(mean, sound.render(notes, ACOUSTICS), atol=0.05)


def test_births_are_drawn_with_the_density_that_they_claim():
    """Weighted by one over that density, they measure the volume of a box."""
    keys, count = jax.random.split(jax.random.key(0)), 200_000
    draw = jax.vmap(lambda u, n: BIRTHS.draw(jnp.int32(6), jnp.int32(52), u, n))
    born = draw(jax.random.uniform(keys[0], (count, 8)), jax.random.normal(keys[1], (count, 3)))
    log_q = jax.jit(jax.vmap(BIRTHS.log_density, (None, 0)))(6, born)
    low = jnp.exp(jnp.median(jnp.log(born.amplitude), axis=0)) / 3
    inside = (jnp.abs(born.onset_s - 0.12) < 0.01) & (jnp.abs(born.offset_s - 0.22) < 0.05)
    inside &= jnp.all((born.amplitude > low) & (born.amplitude < 6 * low), axis=1)
    volume = 0.02 * 0.1 * jnp.prod(5 * low)
    assert jnp.mean(inside * jnp.exp(-log_q)) == pytest.approx(float(volume), rel=0.04)


@pytest.mark.slow
def test_given_notes_stay_and_chains_start_apart():
    data = DATA.replace(given=np.array([False, True, False, False]))
    sampler = events.metropolis(MODEL, data)
    first = jax.vmap(sampler.init)(jax.random.split(jax.random.key(0), 16)).notes
    assert len(np.unique(first.alive, axis=0)) > 2
    draws = infer.sample(sampler, jax.random.key(0), num_warmup=0, num_samples=40).draws
    assert np.all(draws["alive"][..., 1] == 1)
    assert np.ptp(draws["onset_s"][..., 1]) == np.ptp(draws["length_s"][..., 1]) == 0
    assert np.ptp(draws["amplitude"][..., 1, :]) > 0
    assert np.any((draws["alive"] == 1) & ~np.isin(draws["key"], NOTES.key))  # never a candidate


@pytest.mark.slow
def test_the_sampler_leaves_the_joint_distribution_as_it_is():
    """Geweke's test, on independent draws of notes and counts. Every property of a note is free.

    Ten statistics at four standard errors give one false alarm in 1,500 seeds.
    """
    prior = events.NotePrior(notes_per_s=3.0, median_duration_s=0.15, log_duration_spread=0.5)
    model = MODEL.replace(note_prior=prior, mean_amplitude=3.0, inverse_temperature=1.0)
    acoustics = ACOUSTICS._replace(noise=ACOUSTICS.noise[:12], bend=ACOUSTICS.bend[:12])
    blank = events.Data(COUNTS[:12], bend=acoustics.bend, start=NOTES)
    fixed = {"templates": TEMPLATES, "noise": acoustics.noise, "room": 0, "bend": acoustics.bend}

    def statistics(notes, counts):
        length = jnp.log((notes.offset_s - notes.onset_s) / 0.15)
        marks = [
            jnp.ones(4),
            notes.key - 41,
            notes.onset_s - 0.24,
            length,
            length**2,
            notes.held - 0.5,
        ]
        marks += [notes.amplitude.sum(axis=1) - 9, jnp.log(notes.amplitude / 3).sum(axis=1) + 1.7]
        fit = sound.log_likelihood(counts, sound.render(notes, acoustics)).sum()
        return jnp.array(
            [*(jnp.sum(each * notes.alive) for each in marks), notes.alive.sum() ** 2, fit]
        )

    def one(key):
        draw_key, chain_key = jax.random.split(key)
        story = handlers.seed(handlers.condition(model.program, fixed), draw_key)
        sites = {n: s["value"] for n, s in handlers.trace(story).get_trace(blank, False).items()}
        notes, counts = with_latents(START, sites), sites["counts"].astype(jnp.float32)
        sampler = events.metropolis(model, blank.replace(counts=counts))
        last, _ = jax.lax.scan(
            lambda state, key: sampler.step(key, state),
            State(notes, acoustics, jnp.int32(0)),
            jax.random.split(chain_key, 40),
        )
        moved = statistics(last.notes, counts) - statistics(notes, counts)
        return moved, factors.count_repeats(notes) == 0

    keys = jax.random.split(jax.random.key(0), 1500)
    moved, allowed = jax.jit(lambda keys: jax.lax.map(one, keys, batch_size=50))(keys)
    moved = np.asarray(moved)[np.asarray(allowed)]
    assert np.mean(moved[:, 0] != 0) > 0.2
    scores = moved.mean(axis=0) / moved.std(axis=0) * np.sqrt(len(moved))
    assert np.all(np.abs(scores) < 4), scores
