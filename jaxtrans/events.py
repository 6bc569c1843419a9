"""The default model: a network proposes notes, and a model of the spectrogram tests them.

>>> model = events.Model()
>>> data = model.prepare("take.wav")
>>> model.notes(events.decode(model, data), data)
"""

from jaxtrans.models.events.data import Data
from jaxtrans.models.events.decode.candidates import CandidateRules
from jaxtrans.models.events.decode.hypothesis import FitRules
from jaxtrans.models.events.decode.known import GivenRules
from jaxtrans.models.events.decode.live import StreamRules
from jaxtrans.models.events.decode.offsets import OffsetRules
from jaxtrans.models.events.decode.rescoring import ConfidenceRules
from jaxtrans.models.events.decode.residual import ResidualRules
from jaxtrans.models.events.decode.search import decode
from jaxtrans.models.events.decode.speech import SpeechRules
from jaxtrans.models.events.em import em
from jaxtrans.models.events.kit import KitPrior
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.reading.bends import BendRules
from jaxtrans.models.events.reading.intonation import PitchRules
from jaxtrans.models.events.reading.pedal import PedalRules
from jaxtrans.models.events.reading.timbres import TimbreRules
from jaxtrans.models.events.reading.timing import TimingRules
from jaxtrans.models.events.reading.velocity import VelocityRules
from jaxtrans.models.events.sampler.metropolis import metropolis
from jaxtrans.models.parts.drums import DrumRules
from jaxtrans.models.parts.song import SongRules
from jaxtrans.priors.notes import NotePrior

__all__ = [
    "BendRules",
    "CandidateRules",
    "ConfidenceRules",
    "Data",
    "DrumRules",
    "FitRules",
    "GivenRules",
    "KitPrior",
    "Model",
    "NotePrior",
    "OffsetRules",
    "PedalRules",
    "PitchRules",
    "ResidualRules",
    "SongRules",
    "SpeechRules",
    "StreamRules",
    "TimbreRules",
    "TimingRules",
    "VelocityRules",
    "decode",
    "em",
    "metropolis",
]
