"""The models behind ``restore``: a bank of oscillators, and a variance for each coefficient.

>>> model = restoration.Model(gaps=restoration.GapRules(longest_dropout_s=0.5))
>>> jaxtrans.restore("take.wav", model=model)
Restoration(found no damage)
"""

from jaxtrans.models.restoration.bank import OscillatorBank
from jaxtrans.models.restoration.clicks import Clicks
from jaxtrans.models.restoration.clipping import Clipping
from jaxtrans.models.restoration.gaps import GapRules
from jaxtrans.models.restoration.hiss import Hiss
from jaxtrans.models.restoration.model import Model

__all__ = ["Clicks", "Clipping", "GapRules", "Hiss", "Model", "OscillatorBank"]
