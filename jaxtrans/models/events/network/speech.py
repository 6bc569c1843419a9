"""Telling speech from song, which takes more context than the network sees."""

import numpy as np

from jaxtrans.core.music.instruments import TIMBRES
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.models.events.decode.candidates import VOCAL
from jaxtrans.models.events.network.features import FRAMES_PER_STEP
from jaxtrans.models.events.network.proposal import Proposal, sigmoid

_REACH_STEPS = 125  # five seconds each way; a singer may speak a word, but not a sentence
_EVEN_SHARE = 0.21  # of speech among all that sounds, at which half the penalty applies
_SHARE_WIDTH = 0.025
_DOUBT_STEPS = 10  # counted as song, so that a few short notes cannot pass for a sentence
_STEADY_STEPS = 5  # a voice that keeps its pitch so long is singing, whatever its timbre
_PENALTY_NATS = 9.0
_BLOCK = 2**16  # cells at a time, to keep memory flat


def silence_speech(proposal: Proposal) -> None:
    """Lower the onsets of voices wherever, for some seconds around, they mostly speak."""
    if not len(proposal.cells):
        return
    step, key = np.divmod(proposal.cells, NUM_KEYS)
    vocal, spoken = np.zeros((2, len(step)), np.float32)
    for start in range(0, len(step), _BLOCK):
        block = slice(start, start + _BLOCK)
        timbres = proposal.timbres(key[block], step[block])
        vocal[block], spoken[block] = timbres @ VOCAL, timbres[:, TIMBRES.index("speech")]
    sounding = proposal.chances("sounding", key, FRAMES_PER_STEP * step)
    before, after = (
        proposal.chances("sounding", key, FRAMES_PER_STEP * (step + shift))
        for shift in (-_STEADY_STEPS, _STEADY_STEPS)
    )
    spoken *= 1 - np.maximum(before, after)

    def nearby(values: np.ndarray | float) -> np.ndarray:
        by_step = np.bincount(step, sounding * values, proposal.num_steps)
        return np.convolve(by_step, np.bartlett(2 * _REACH_STEPS + 1))[_REACH_STEPS + step]

    # Where speech is nearly all that sounds, whatever seems to be an instrument is speech too.
    among_voices, among_all = nearby(spoken) / (
        np.stack([nearby(vocal), nearby(1.0)]) + _DOUBT_STEPS
    )
    speaking, only_speaking = (
        sigmoid((share - _EVEN_SHARE) / _SHARE_WIDTH) for share in (among_voices, among_all)
    )
    nats = _PENALTY_NATS * np.maximum(speaking * vocal, only_speaking * np.minimum(1, 10 * vocal))
    for frame in range(FRAMES_PER_STEP):
        proposal.lower_onsets(key, FRAMES_PER_STEP * step + frame, nats)
