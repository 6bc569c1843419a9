"""Telling speech from song, which takes more context than the network sees."""

import numpy as np

from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, PROBABILITY, Checked, numeric
from jaxtrans.core.music.instruments import TIMBRES
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.models.events.decode.candidates import VOCAL
from jaxtrans.models.events.network.features import FRAMES_PER_STEP
from jaxtrans.models.events.network.proposal import Proposal, sigmoid
from jaxtrans.models.events.sound import STEP_S

_BLOCK = 2**16  # cells at a time, to keep memory flat


class SpeechRules(Checked):
    """When a voice is taken to be speaking, and so gives no notes.

    >>> keeps_rap = events.Model(speech=events.SpeechRules(penalty=0.0))

    Attributes:
        penalty: Nats taken from the odds of a speaking voice's onsets.
        reach_s: The context each way. A singer may speak a word, but not a sentence.
        even_share: The share of speech, in all that sounds, at which half the penalty applies.
        share_width: How gradually the penalty sets in about that share.
        doubt_s: So much song is assumed, so that a few short notes cannot pass for a sentence.
        steady_s: A voice that keeps its pitch so long is singing, whatever its timbre.
    """

    penalty: float = numeric(9.0, NONNEGATIVE)
    reach_s: float = numeric(5.0, POSITIVE)
    even_share: float = numeric(0.21, PROBABILITY)
    share_width: float = numeric(0.025, POSITIVE)
    doubt_s: float = numeric(0.4, POSITIVE)
    steady_s: float = numeric(0.2, NONNEGATIVE)


def silence_speech(rules: SpeechRules, proposal: Proposal) -> None:
    """Lower the onsets of voices wherever, for some seconds around, they mostly speak."""
    if not len(proposal.cells):
        return
    reach, steady = round(rules.reach_s / STEP_S), round(rules.steady_s / STEP_S)
    step, key = np.divmod(proposal.cells, NUM_KEYS)
    vocal, spoken = np.zeros((2, len(step)), np.float32)
    for start in range(0, len(step), _BLOCK):
        block = slice(start, start + _BLOCK)
        timbres = proposal.timbres(key[block], step[block])
        vocal[block], spoken[block] = timbres @ VOCAL, timbres[:, TIMBRES.index("speech")]
    sounding = proposal.chances("sounding", key, FRAMES_PER_STEP * step)
    before, after = (
        proposal.chances("sounding", key, FRAMES_PER_STEP * (step + shift))
        for shift in (-steady, steady)
    )
    spoken *= 1 - np.maximum(before, after)

    def nearby(values: np.ndarray | float) -> np.ndarray:
        by_step = np.bincount(step, sounding * values, proposal.num_steps)
        return np.convolve(by_step, np.bartlett(2 * reach + 1))[reach + step]

    # Where speech is nearly all that sounds, whatever seems to be an instrument is speech too.
    among_voices, among_all = nearby(spoken) / (
        np.stack([nearby(vocal), nearby(1.0)]) + rules.doubt_s / STEP_S
    )
    speaking, only_speaking = (
        sigmoid((share - rules.even_share) / rules.share_width)
        for share in (among_voices, among_all)
    )
    nats = rules.penalty * np.maximum(speaking * vocal, only_speaking * np.minimum(1, 10 * vocal))
    for frame in range(FRAMES_PER_STEP):
        proposal.lower_onsets(key, FRAMES_PER_STEP * step + frame, nats)
