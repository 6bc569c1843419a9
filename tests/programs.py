"""An oracle that knows only a NumPyro program: its Gaussian state, integrated out densely."""

import jax
import jax.numpy as jnp
from jax.scipy.stats import multivariate_normal
from numpyro import handlers


def marginal_log_joint(program, parameters, audio, given, shock_shape, **settings):
    """log p(audio, given), for a program whose ``audio`` is linear in its unit ``shock``."""

    def sites(shock):
        fixed = handlers.substitute(program, given | {"shock": shock})
        return handlers.trace(fixed).get_trace(parameters, len(audio), audio, **settings)

    still = sites(jnp.zeros(shock_shape))
    linear = jax.jacfwd(lambda shock: sites(shock)["audio"]["fn"].mean)(jnp.zeros(shock_shape))
    linear, noise = linear.reshape(audio.size, -1), still["audio"]["fn"].variance.ravel()
    covariance = linear @ linear.T + noise * jnp.eye(audio.size)
    prior = sum(still[name]["fn"].log_prob(value).sum() for name, value in given.items())
    return prior + multivariate_normal.logpdf(audio.ravel(), jnp.zeros(audio.size), covariance)
