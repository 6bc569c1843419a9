import jax
import numpy as np
import pytest
from eigen.cases import tiny
from numpyro.infer.util import log_density

from jaxtrans import eigen, infer

pytestmark = pytest.mark.usefixtures("float64")
KEY = jax.random.key(0)


def test_the_contracted_updates_equal_equations_9_to_15():
    model, data = tiny()
    data = eigen.Data(1e6 * data.counts)  # so large that the model's floor is nothing
    rng, shapes = np.random.default_rng(1), [(2, 3), (2, 3, 2), (4, 2, 88, 2), (4, 88, 2), (4, 88)]
    factors = [rng.dirichlet(np.ones(shape[-1]), shape[:-1]) for shape in shapes]

    def sites(family, within, component, part, pitch):
        within = within.reshape(2, -1) / 3
        return dict(family=family, within=within, component=component, part=part, pitch=pitch)

    basis = model.basis.reshape(3, 2, 88, 2, 5)
    joint = np.einsum("jkpzf,sj,sjk,tspz,tps,tp->spzkjtf", basis, *factors)
    weighted = joint / joint.sum(axis=(0, 1, 2, 3, 4)) * data.counts
    sums = [np.einsum(f"spzkjtf->{kept}", weighted) for kept in ("sj", "sjk", "tspz", "tps", "tp")]
    naive = sites(*(each / each.sum(axis=-1, keepdims=True) for each in sums))
    fit = infer.fit(eigen.em(model, data), KEY, 1, init_latents=sites(*factors))
    for name, expected in naive.items():
        np.testing.assert_allclose(fit.latents[name], expected, rtol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    "fields",
    [{"prior": "nmf"}, {"prior": "pet"}, {"parts": "violin,learned", "learned_compass": (50, 70)}],
    ids=str,
)
def test_em_climbs_the_programs_density_even_with_keys_out_of_range(fields):
    model, data = tiny(learned_templates=np.full((88, 5), 0.2), **fields)
    model = model.replace(
        basis=model.basis * (np.arange(88) > np.arange(6)[:, None] - 3)[..., None, None]
    )
    early, late = (infer.fit(eigen.em(model, data), key, 30) for key in jax.random.split(KEY))
    assert np.all(np.diff(late.objective) > 0)
    density = jax.jit(lambda sites: log_density(model.program, (data,), {}, sites)[0])
    gaps = [density(fit.latents) - fit.objective[-1] for fit in (early, late)]
    assert abs(gaps[0] - gaps[1]) < 1e-3 * abs(early.objective[-1] - late.objective[-1]) + 1e-6
