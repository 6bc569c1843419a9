"""Spectrogram factorization for piano: the ``intensity`` and ``variance`` models.

>>> model = factorization.Model()
>>> data = model.prepare("take.wav")
>>> fit = infer.fit(factorization.em(model, data), jax.random.key(0), num_steps=30)
>>> model.notes(fit.latents, data)
"""

from jaxtrans.models.factorization.data import Data
from jaxtrans.models.factorization.em import em
from jaxtrans.models.factorization.gibbs import gibbs
from jaxtrans.models.factorization.model import Model
from jaxtrans.models.factorization.notes import NoteRules
from jaxtrans.models.factorization.roll_gibbs import roll_gibbs
from jaxtrans.models.factorization.search import restrict, search
from jaxtrans.models.factorization.variational import vb

__all__ = ["Data", "Model", "NoteRules", "em", "gibbs", "restrict", "roll_gibbs", "search", "vb"]
