"""An oracle that knows only a NumPyro program: its Gaussian state, integrated out densely."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import multivariate_normal
from numpyro import handlers


def marginal_log_likelihood(program, given, shock_shape):
    """log p(audio | given) with any factors; log p(given); and the values of all the sites.

    The program's ``audio`` must be linear in its unit ``shock``, and all else must be ``given``.
    """

    def run(shock):
        sites = handlers.trace(handlers.substitute(program, given | {"shock": shock})).get_trace()
        drawn = {name: site for name, site in sites.items() if site["type"] == "sample"}
        densities = {name: site["fn"].log_prob(site["value"]).sum() for name, site in drawn.items()}
        values = {name: site["value"] for name, site in sites.items()}
        return sites["audio"]["fn"].mean.ravel(), (sites["audio"]["fn"].variance, densities, values)

    linear, (noise, densities, values) = jax.jacfwd(run, has_aux=True)(jnp.zeros(shock_shape))
    linear, audio = linear.reshape(noise.size, -1), values["audio"].ravel()
    covariance = linear @ linear.T + jnp.diag(noise.ravel())
    factors = sum(densities[name] for name in densities.keys() - {*given, "shock", "audio"})
    likelihood = multivariate_normal.logpdf(audio, 0 * audio, covariance) + factors
    return likelihood, sum(densities[name] for name in given), values


def marginal_log_joint(program, given, shock_shape):
    likelihood, prior, _ = marginal_log_likelihood(program, given, shock_shape)
    return likelihood + prior
