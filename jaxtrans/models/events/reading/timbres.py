"""Which notes are a piano's, from the timbres that the network hears around them."""

import numpy as np
from jaxtyping import Float

from jaxtrans.core.fields import POSITIVE, PROBABILITY, Checked, numeric
from jaxtrans.core.music.instruments import TIMBRES
from jaxtrans.models.events.decode.candidates import Candidates
from jaxtrans.models.events.network.proposal import sigmoid

PIANOS = ("piano", "electric_piano")


class TimbreRules(Checked):
    """One note's timbre can mislead, so the struck notes around it vote on what plays it.

    >>> events.Model(timbre=events.TimbreRules(voters=10))

    Attributes:
        voters: How many notes vote, on each side.
        majority: The share of the vote at which a timbre is as likely as not.
        width: How gradually the chance rises about that share.
    """

    voters: float = numeric(60.0, POSITIVE)
    majority: float = numeric(0.5, PROBABILITY)
    width: float = numeric(0.08, POSITIVE)

    def chance_of(self, notes: Candidates, *timbres: str) -> Float[np.ndarray, " note"]:
        """That each note is struck, and has one of these timbres."""
        order, struck, reach = np.argsort(notes.onset_s), 1 - notes.held, int(np.ceil(self.voters))
        window, chances = np.bartlett(2 * reach + 1), np.zeros(len(order))
        if len(order):
            such, every = (
                np.convolve(each[order], window)[reach:-reach]
                for each in (struck * (notes.timbre @ np.isin(TIMBRES, timbres)), struck)
            )
            chances[order] = sigmoid((such / (every + 1e-6) - self.majority) / self.width)
        return struck * chances
