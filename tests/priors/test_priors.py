import itertools

import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrans.priors import chains, roll
from jaxtrans.priors.templates import fill_unheard, harmonic_combs

RATES = jnp.array([0.1, 0.3])
MAP = jnp.array([[1.0, 2.0, 4.0]])


def test_chain_inference_matches_enumeration():
    prior = roll.decaying(RATES, MAP, jnp.array([0.7]), 3.0, 0.1)
    initial, transition = (np.asarray(each[0]) for each in prior)
    emissions = np.random.default_rng(0).normal(0, 2, (5, 4)).astype(np.float32)
    paths = np.array(list(itertools.product(range(4), repeat=5)))
    scores = (
        initial[paths[:, 0]]
        + transition[paths[:, :-1], paths[:, 1:]].sum(1)
        + emissions[range(5), paths].sum(1)
    )
    exact = np.einsum("p,pfs->fs", np.exp(scores) / np.exp(scores).sum(), np.eye(4)[paths])
    np.testing.assert_array_equal(
        chains.viterbi(initial, transition, emissions), paths[scores.argmax()]
    )
    np.testing.assert_allclose(chains.marginals(initial, transition, emissions), exact, atol=1e-5)


@pytest.mark.parametrize(
    "prior",
    [
        roll.independent(RATES, 1, 3),
        roll.markov(RATES, 1, 3),
        roll.decaying(RATES, MAP, jnp.ones(1), 3.0, 0.1),
    ],
)
def test_roll_priors_are_distributions_that_sound_equally_often(prior):
    initial, transition = (np.exp(each[0]) for each in prior)
    np.testing.assert_allclose(transition.sum(axis=1), 1, atol=1e-6)
    assert (initial @ transition)[0] == pytest.approx(0.75)


def test_the_gamma_chain_expects_decay():
    transition = roll.decaying(RATES, MAP, jnp.array([0.5]), 20.0, 0.01).log_transition[0]
    assert transition[3].argmax() == 2


def test_rates_are_learned():
    sounding = np.tile(np.arange(50) >= 40, 2000)[:, None]
    np.testing.assert_allclose(
        roll.estimate_rates([sounding], np.array([0.2, 0.2])), [1 / 40, 1 / 10], rtol=0.02
    )


def test_an_unheard_key_takes_its_neighbours_timbre_at_its_own_pitch():
    before = harmonic_combs(power=2)
    learned, heard = before.copy(), np.arange(88) == 40
    learned[40] = np.eye(297)[121 + 36]  # only the second partial
    filled = fill_unheard(learned, heard, before)
    assert filled[42].argmax() == 127 + 36
    assert filled[42].max() > 0.9
    assert filled[85].argmax() == before[85].argmax()
