"""Harmonic Gabor atoms: the notes of one chord, by reversible-jump MCMC.

>>> model = gabor.Model()
>>> data = model.prepare("take.wav")
>>> sampler = gabor.reversible_jump(model, data)
"""

from jaxtrans.models.gabor.data import Data
from jaxtrans.models.gabor.decode.search import decode
from jaxtrans.models.gabor.evidence import log_evidence
from jaxtrans.models.gabor.hyperparameters import TraitLimits
from jaxtrans.models.gabor.likelihood.atoms import log_atom_evidence
from jaxtrans.models.gabor.likelihood.bands import RATE_HZ
from jaxtrans.models.gabor.model import Model
from jaxtrans.models.gabor.sampling.sampler import reversible_jump
from jaxtrans.models.gabor.settings import ChordReading, ChordSearch, Segmentation
from jaxtrans.models.gabor.tones import TIMBRE
from jaxtrans.models.gabor.waveforms import note_waveforms

__all__ = [
    "RATE_HZ",
    "TIMBRE",
    "ChordReading",
    "ChordSearch",
    "Data",
    "Model",
    "Segmentation",
    "TraitLimits",
    "decode",
    "log_atom_evidence",
    "log_evidence",
    "note_waveforms",
    "reversible_jump",
]
