"""The grid on which the shipped parameters and all profiles are laid out."""

import numpy as np

from jaxtrans.audio.spectrogram import RATE_HZ

HOP = 512
HOP_S = HOP / RATE_HZ
NUM_LEVELS = 12  # of velocity
NUM_NOISE_BANDS = 8
TIMBRE_AGES_S = ((0.0, 0.12), (0.07, 0.45), (0.3, np.inf))  # when a note uses each of its templates
