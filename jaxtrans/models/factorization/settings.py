"""The settings of the two models."""

from dataclasses import dataclass

import numpy as np

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.models.factorization.likelihoods import Likelihood

HOP = 512
HOP_S = HOP / RATE_HZ
NUM_LEVELS = 12  # of velocity
NUM_NOISE_BANDS = 8
TIMBRE_AGES_S = ((0.0, 0.12), (0.07, 0.45), (0.3, np.inf))  # when a note uses each of its templates


@dataclass(frozen=True)
class Settings:
    """What distinguishes the two models, and the sizes of the work.

    Attributes:
        floor: The noise that is always there, in counts.
        weight: The worth of a cell against the prior on the roll.
        template_shape: How firmly templates keep to the profile as they adapt to a recording.
        coupling: The shape of the gamma chain on a note's excitations.
        restrike: The chance per frame that the chain breaks, as when a key is struck or damped.
    """

    likelihood: Likelihood
    floor: float
    weight: float
    template_shape: float
    coupling: float = 10.0
    restrike: float = 0.15
    adaptations: int = 1
    adaptation_chunks: int = 3
    chunk_frames: int = 384
    margin_frames: int = 32

    @property
    def floor_mean(self) -> float:
        return self.floor**self.likelihood.power
