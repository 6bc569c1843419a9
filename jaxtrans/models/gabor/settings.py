"""The fields of the model that are no part of its program: how it cuts, searches and reads."""

from typing import Self

import numpy as np
from jaxtyping import Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.fields import (
    NONNEGATIVE,
    POSITIVE,
    PROBABILITY,
    Checked,
    Support,
    count,
    numeric,
)
from jaxtrans.models.gabor.data import FEWEST_SAMPLES
from jaxtrans.models.gabor.likelihood.atoms import HOP
from jaxtrans.models.gabor.likelihood.bands import RATE_HZ

INVERSE_TEMPERATURES = (1.0, 0.7, 0.45, 0.25)  # close enough that neighbours often swap
NUM_SWEEPS = 4  # in a step: enough for a chord to cross the ladder
LADDER = Support(
    "from 1 down to no less than 0",
    lambda x: (x[:1] == 1) & (x >= 0) & (np.diff(x, prepend=1) <= 0),
)
_LENGTH = Support(
    f"finite, and at least {2 * FEWEST_SAMPLES} samples long",
    lambda x: np.isfinite(x) & (x * RATE_HZ >= 2 * FEWEST_SAMPLES),
)


class Segmentation(Checked):
    """How audio is cut into segments, each of which is taken for one chord.

    >>> model = gabor.Model(segmentation=gabor.Segmentation(longest_s=0.3))

    Attributes:
        longest_s, shortest_s: A longer stretch between onsets is divided, and a shorter left out.
        least_flux: An onset is a peak of spectral flux, as a share of the spectrum, which stands
            this far above the median around it.
        flux_frames, onset_frames: The frames of 10 ms between the spectra that are compared, and
            the least between two onsets.
        quiet_counts: A rise in a spectrum of far fewer counts is no onset.
        silent_level, quiet_level: Shares of the level of the loud passages. A segment below the
            first is left out, and one below the second needs clearer notes.
        fade, blur: Those of the ``Data`` that ``prepare`` makes.
    """

    longest_s: float = numeric(10 * HOP / RATE_HZ, _LENGTH)
    shortest_s: float = numeric(HOP / RATE_HZ, _LENGTH)
    least_flux: float = numeric(0.04, NONNEGATIVE)
    flux_frames: int = count(4, least=1)
    onset_frames: int = count(12, least=1)
    quiet_counts: float = numeric(150.0, POSITIVE)
    silent_level: float = numeric(0.01, NONNEGATIVE)
    quiet_level: float = numeric(0.1, NONNEGATIVE)
    fade: float = numeric(0.6, PROBABILITY)
    blur: float = numeric(1.0, PROBABILITY)


class ChordSearch(Checked):
    """How long the commands sample each chord. None leaves a choice to the command.

    >>> model = gabor.Model(search=gabor.ChordSearch(num_chains=4, num_draws=64))

    Attributes:
        num_chains: By default two for each segment of a piece, and four for ``chord``.
        inverse_temperatures: By default 1 and 0.55, and for ``chord`` those of ``reversible_jump``.
        num_sweeps: As for ``reversible_jump``.
        num_warmup, num_draws: The steps of each chain. ``chord`` sets both by its ``draws``.
        annealed_from: The waveform's likelihood is so sharp that a chain would keep the first chord
            that it met. So through the warm-up its power rises to 1 from this.
    """

    num_chains: int | None = count(None, least=1)
    inverse_temperatures: Float[AnyArray, " replica"] | None = numeric(None, LADDER, ("replica",))
    num_sweeps: int = count(NUM_SWEEPS, least=1)
    num_warmup: int = count(32)
    num_draws: int = count(16, least=1)
    annealed_from: float = numeric(0.003, PROBABILITY)

    def for_segments(self) -> Self:
        """With the choices of ``decode`` made."""
        return self._or_else(2, (1.0, 0.55))

    def for_chord(self, draws: int) -> Self:
        """With the choices of ``chord`` made."""
        return self._or_else(4, INVERSE_TEMPERATURES).replace(num_warmup=draws, num_draws=draws)

    def _or_else(self, num_chains: int, ladder: tuple[float, ...]) -> Self:
        chosen = ladder if self.inverse_temperatures is None else self.inverse_temperatures
        return self.replace(num_chains=self.num_chains or num_chains, inverse_temperatures=chosen)


class ChordReading(Checked):
    """How notes are read from a chord's draws, and joined from one segment to the next.

    >>> model = gabor.Model(reading=gabor.ChordReading(least_share=0.8))

    Attributes:
        shared_interval: The next note lies where most draws have one within this many semitones.
        claimed_interval: In each draw it is the nearest note, if one lies within this many.
        least_share: It is reported if it is in more than this share of the draws.
        faded: A note ends once its amplitude stays below this share of its greatest.
        restruck: A held pitch is a new note if its amplitude rises by this factor.
        attack_atoms, release_atoms: That rise is to the loudest of so many first atoms, from the
            mean of so many last atoms of the segment before.
    """

    shared_interval: float = numeric(0.25, POSITIVE)
    claimed_interval: float = numeric(0.5, POSITIVE)
    least_share: float = numeric(0.5, PROBABILITY)
    faded: float = numeric(0.08, PROBABILITY)
    restruck: float = numeric(2.5, NONNEGATIVE)
    attack_atoms: int = count(3, least=1)
    release_atoms: int = count(2, least=1)
