"""The rules for notes that are told as they are played."""

from jaxtrans.core.fields import NONNEGATIVE, PROBABILITY, Checked, numeric


class StreamRules(Checked):
    """When a ``Stream`` starts and ends a note.

    >>> jaxtrans.Stream(16_000, model=events.Model(live=events.StreamRules(least_mass=0.8)))

    Attributes:
        least_mass: A candidate with more starts a note,
        same_onset_s: unless its key started one this recently, since two ticks may see one onset.
        least_sounding: A note ends when the network's chance that it sounds falls under this.
    """

    least_mass: float = numeric(0.55, PROBABILITY)
    same_onset_s: float = numeric(0.07, NONNEGATIVE)
    least_sounding: float = numeric(0.4, PROBABILITY)
