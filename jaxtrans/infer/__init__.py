"""Run any algorithm that has ``init(key)`` and ``step(key, state)``, to fit or to sample.

>>> model, key = factorization.Model(), jax.random.key(0)
>>> data = model.prepare("take.wav")
>>> fit = infer.fit(factorization.em(model, data), key, num_steps=30)
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
