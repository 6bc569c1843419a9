"""A model of two keys and three bins, with four frames of data."""

import numpy as np

from jaxtrans import factorization


def tiny(likelihood="intensity", **fields):
    rng = np.random.default_rng(0)
    model = factorization.Model(
        likelihood,
        templates=rng.uniform(0.3, 1, (2, 1, 3)) + np.eye(2, 3)[:, None],
        excitation_map=[[3.0, 9.0], [4.0, 12.0]],
        decay=[0.6, 0.9],
        onset_prob=0.2,
        offset_prob=0.3,
        coupling=6.0,
        template_concentration=5.0,
        excitation_concentration=4.0,
        floor=1e-3,
    )
    data = factorization.Data(
        magnitudes=rng.integers(1, 7, (4, 3)).astype(float),
        excitations=rng.uniform(1, 3, (4, 2, 1)) * np.reshape([1, 1, 1, 1, 1, 1, 0, 1], (4, 2, 1)),
        linked=np.array([[0, 0], [1, 0], [1, 1], [0, 0]], bool),
        noise=np.full((4, 8), 0.1),
        blend=np.ones((4, 2, 1)),
    )
    return model.replace(**fields), data


def shortened(data):
    arrays = ("magnitudes", "excitations", "linked", "noise", "blend")
    return data.replace(**{name: getattr(data, name)[:3] for name in arrays})


def masked(data, fill):
    observed = np.array([True, False, True, True])
    magnitudes = np.where(observed[:, None], data.magnitudes, fill)
    return data.replace(magnitudes=magnitudes, observed=observed)


CASES = {
    "em": lambda: factorization.em(*tiny()),
    "vb": lambda: factorization.vb(*tiny("variance")),
    "joint.em": lambda: factorization.joint_em(*tiny()),
    "gibbs": lambda: factorization.gibbs(*tiny()),
    "roll_gibbs": lambda: factorization.roll_gibbs(*tiny("variance")),
}
