"""Run any algorithm that has ``init(key)`` and ``step(key, state)``, to fit or to sample.

>>> fit = infer.fit(factorization.em(model, data), key, num_steps=30)
>>> run = infer.sample(factorization.gibbs(model, data), key, num_chains=4, num_samples=500)
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
