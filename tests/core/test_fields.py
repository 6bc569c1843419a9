import pickle

import jax
import numpy as np
import pytest

from jaxtrans import JaxtransError
from jaxtrans.core.fields import POSITIVE, PROBABILITY, Checked, count, numeric, one_of


class Strings(Checked):
    rate: float = numeric(2, POSITIVE)
    chances: np.ndarray = numeric(lambda: np.full(3, 0.5), PROBABILITY, ("string",))
    spectra: np.ndarray | None = numeric(None, POSITIVE, ("string", 2))
    size: int = count(4, least=1)
    kind: str = one_of("plucked", "bowed")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rate": -1}, "rate must be positive"),
        ({"rate": "fast"}, "rate must be a number"),
        ({"rate": [1, 2]}, "rate must be one number"),
        ({"chances": [0.1, np.nan]}, "chances must be from 0 to 1, but holds nan"),
        ({"chances": [[0.1], []]}, "chances must be a number"),
        ({"spectra": np.ones((4, 2))}, r"spectra must have shape \(3, 2\)"),
        ({"size": 2.5}, "size must be a whole number"),
        ({"kind": "blown"}, "there is no kind 'blown'"),
        ({"colour": 1}, "there is no field 'colour'"),
    ],
)
def test_a_bad_field_is_named(change, message):
    with pytest.raises(JaxtransError, match=message):
        Strings().replace(**change)


def test_a_tracer_has_only_its_shape_checked():
    assert jax.grad(lambda rate: Strings(rate=rate).rate ** 2)(3.0) == 6
    with pytest.raises(JaxtransError, match="rate must be one number"):
        jax.jit(Strings)(np.ones(2))


def test_a_fingerprint_follows_the_values():
    assert pickle.loads(pickle.dumps(Strings())).fingerprint() == Strings(rate=2.0).fingerprint()
    changed = [Strings(), Strings(rate=3), Strings(kind="bowed"), Strings(chances=[0.5, 0.5, 0.4])]
    assert len({each.fingerprint() for each in changed}) == 4
