"""Where the network hears a bass or a voice, whether or not it hears their onsets."""

import numpy as np
from jaxtyping import Float

from jaxtrans.core.music.instruments import TIMBRES
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.models.events.network.features import FRAMES_PER_STEP
from jaxtrans.models.events.network.proposal import Proposal

_LINES = np.array([np.isin(TIMBRES, each) for each in (["electric_bass"], ["voice", "speech"])])
_BLOCK = 2**16  # cells at a time, to keep memory flat


def line_salience(proposal: Proposal) -> Float[np.ndarray, "2 step key"]:
    """The chance that the bass, and that a voice, sounds each key at the middle of each step."""
    salience = np.zeros((len(_LINES), proposal.num_steps, NUM_KEYS), np.float16)
    for start in range(0, len(proposal.cells), _BLOCK):
        step, key = np.divmod(proposal.cells[start : start + _BLOCK], NUM_KEYS)
        frames = FRAMES_PER_STEP * step + np.arange(FRAMES_PER_STEP)[:, None]
        sounding = proposal.chances("sounding", key, frames).mean(axis=0)
        salience[:, step, key] = sounding * (_LINES @ proposal.timbres(key, step).T)
    return salience
