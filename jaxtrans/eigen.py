"""Hierarchical eigeninstruments: the ``eigen`` model, which gives each part its own notes.

>>> model = eigen.Model(parts=["flute", "violin"])
>>> data = model.prepare("duet.wav")
>>> fit = infer.fit(eigen.em(model, data), jax.random.key(0), num_steps=50)
>>> model.notes(fit.latents, data)
"""

from jaxtrans.models.eigen.em import em
from jaxtrans.models.eigen.model import Data, Model

__all__ = ["Data", "Model", "em"]
