"""The default model: a network proposes notes, and a model of the spectrogram tests them.

>>> import jax
>>> from jaxtrans import events, infer
>>> model = events.Model()
>>> data = model.prepare("take.wav")
>>> run = infer.sample(events.metropolis(model, data), jax.random.key(0), num_samples=50)
>>> model.notes(run.draw(), data)
"""

from jaxtrans.models.events.data import Data
from jaxtrans.models.events.em import em
from jaxtrans.models.events.metropolis import metropolis
from jaxtrans.models.events.model import Model
from jaxtrans.priors.notes import NotePrior

__all__ = ["Data", "Model", "NotePrior", "em", "metropolis"]
