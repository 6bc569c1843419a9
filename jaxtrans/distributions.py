"""NumPyro distributions for use in any model. The families' own programs are written with them."""

from jaxtrans.models.gabor.distribution import GaborHarmonics
from jaxtrans.models.oscillator.distribution import SwitchingOscillators
from jaxtrans.priors.gamma_chain import GammaChain
from jaxtrans.priors.markov_roll import MarkovRoll

__all__ = ["GaborHarmonics", "GammaChain", "MarkovRoll", "SwitchingOscillators"]
