"""Six eigeninstruments in three families, over five bins."""

import numpy as np

from jaxtrans import eigen
from jaxtrans.core.music.instruments import INSTRUMENTS


def tiny(parts=2, **fields):
    rng = np.random.default_rng(0)
    basis = rng.dirichlet(np.ones(5), (6, 88, 2))
    weights = rng.dirichlet(np.ones(6), len(INSTRUMENTS))
    shared = {"basis": basis, "flat_basis": basis, "families": (0, 0, 1, 1, 2, 2)}
    model = eigen.Model(parts, instrument_weights=weights, flat_weights=weights, **shared)
    return model.replace(**fields), eigen.Data(rng.gamma(2, 10, (4, 5)))


CASES = {"em": lambda: eigen.em(*tiny())}


def shortened(data):
    return eigen.Data(data.counts[:3])


def masked(data, fill):
    observed = np.arange(len(data.counts)) != 1
    return eigen.Data(np.where(observed[:, None], data.counts, fill), observed=observed)
