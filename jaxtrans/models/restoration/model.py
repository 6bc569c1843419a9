"""The model of a damaged recording, and the order in which its damage is undone."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, UInt8

from jaxtrans.core.fields import Checked
from jaxtrans.models.restoration.bank import OscillatorBank
from jaxtrans.models.restoration.clicks import Clicks
from jaxtrans.models.restoration.clipping import Clipping
from jaxtrans.models.restoration.gaps import GapRules
from jaxtrans.models.restoration.hiss import Hiss
from jaxtrans.models.restoration.repair import Repair, Seed

KINDS = ("gap", "dropout", "clipping", "click")  # a sample's code is its kind's place here, from 1

_REACH_S = 0.05  # clicks are sought this far beyond a block's own samples


class Restored(NamedTuple):
    """One channel of a block: its posterior, and the code of each sample's damage."""

    repair: Repair
    kinds: UInt8[np.ndarray, " sample"]


class Model(Checked):
    """The settings of ``restore``.

    >>> model = jaxtrans.restoration.Model(clicks=jaxtrans.restoration.Clicks(passes=0))
    >>> jaxtrans.restore("take.wav", model=model).rate > 0  # leaves any clicks alone
    True
    """

    name = "restoration"

    bank: OscillatorBank = eqx.field(default_factory=OscillatorBank)
    gaps: GapRules = eqx.field(default_factory=GapRules)
    clicks: Clicks = eqx.field(default_factory=Clicks)
    clipping: Clipping = eqx.field(default_factory=Clipping)
    hiss: Hiss = eqx.field(default_factory=Hiss)

    def restore(
        self,
        samples: Float[np.ndarray, " sample"],
        named: Bool[np.ndarray, " sample"],
        own: slice,
        rate: int,
        noise: Float[np.ndarray, " band"] | None = None,
        seed: Seed | None = None,
    ) -> Restored:
        """Restore the samples in ``own``, for which the rest are context.

        ``named`` marks the gaps that the user knows of. With ``noise``, that is taken out too.
        """
        samples = np.where(named, 0, samples)
        missing = named | self.gaps.dropouts(samples, rate)
        clipped = self.clipping.clipped(samples)
        total, kinds = Repair.untouched(samples), np.zeros(len(samples), np.uint8)

        def add(repair: Repair, kind: str | None) -> Repair:
            if kind:
                kinds[repair.damaged & (kinds == 0)] = 1 + KINDS.index(kind)
            spread = total.variance + repair.variance, total.deviation + repair.deviation
            return Repair(repair.mean, *spread, kinds > 0)

        kinds[named] = 1 + KINDS.index("gap")
        if clipped[own].any():
            total = add(self.clipping.restore(samples, clipped, missing, rate, seed), "clipping")
        if missing.any():
            total = add(self.gaps.fill(self.bank, total.mean, missing, own, rate, seed), "dropout")
        reach = round(_REACH_S * rate)
        wanted = slice(max(0, own.start - reach), min(len(samples), own.stop + reach))
        total = add(self.clicks.remove(self.bank, total.mean, wanted, rate, seed), "click")
        if noise is not None:
            total = add(self.hiss.remove(total.mean, noise, rate, seed), None)
        return Restored(total, kinds)
