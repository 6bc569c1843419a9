"""Harmonic Gabor atoms: the notes of one chord, by reversible-jump MCMC.

>>> model = gabor.Model()
>>> data = model.prepare("chord.wav")
>>> run = infer.sample(gabor.reversible_jump(model, data), jax.random.key(0))
>>> model.notes(run.draw(0, -1), data)
"""

from jaxtrans.models.gabor.atoms import log_atom_evidence
from jaxtrans.models.gabor.bands import RATE_HZ
from jaxtrans.models.gabor.data import Data
from jaxtrans.models.gabor.evidence import log_evidence
from jaxtrans.models.gabor.model import Model
from jaxtrans.models.gabor.sampler import reversible_jump
from jaxtrans.models.gabor.tones import TIMBRE

__all__ = [
    "RATE_HZ",
    "TIMBRE",
    "Data",
    "Model",
    "log_atom_evidence",
    "log_evidence",
    "reversible_jump",
]
