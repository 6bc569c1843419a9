"""What the factorization models observe."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, PROBABILITY, Checked, numeric
from jaxtrans.core.masks import extended, hidden
from jaxtrans.models.factorization.constants import HOP_S, NUM_NOISE_BANDS


class Data(Checked):
    """A spectrogram, with any knowledge of what sounds in it.

    >>> data = factorization.Data(np.ones((8, 297)))  # frame by the templates' bins

    Attributes:
        magnitudes: For ``intensity`` these are counts, and their scale says how sure they are.
        excitations: The centre of each source's prior. Where it is zero, the source is silent.
            Without it every source may sound, and is expected at its key's softest level.
        linked: Where a key's excitations follow those of the frame before, in a gamma chain.
        noise: The gains of the smooth noise bands, which centre their prior and are fixed in the
            program of the roll.
        blend: Each template's share of its key's sound, fixed in the program of the roll.
        hop_s: The time from one frame to the next.
        duration_s: The length of the audio, if that is less than the frames'.
        tuning_cents: How far the bins were moved from A4 = 440 Hz.
        num_frames: How many of the frames are the clip's own, if ``padded`` has added others.
        observed: Which frames, or which cells, were heard. The others count for nothing.
    """

    magnitudes: Float[AnyArray, "frame bin"] = numeric(support=NONNEGATIVE, shape=("frame", "bin"))
    excitations: Float[AnyArray, "frame key timbre"] | None = numeric(
        None, NONNEGATIVE, ("frame", "key", "timbre")
    )
    linked: Bool[AnyArray, "frame key"] | None = numeric(None, PROBABILITY, ("frame", "key"))
    noise: Float[AnyArray, "frame band"] | None = numeric(
        None, NONNEGATIVE, ("frame", NUM_NOISE_BANDS)
    )
    blend: Float[AnyArray, "frame key timbre"] | None = numeric(
        None, NONNEGATIVE, ("frame", "key", "timbre")
    )
    hop_s: float = numeric(HOP_S, POSITIVE)
    duration_s: float | None = numeric(None, POSITIVE)
    tuning_cents: float = numeric(0.0)
    num_frames: float | None = numeric(None, POSITIVE)
    observed: Bool[AnyArray, "frame *bin"] | None = None

    def __post_init__(self) -> None:
        magnitudes, observed = hidden(self.magnitudes, self.observed)
        object.__setattr__(self, "magnitudes", magnitudes)
        object.__setattr__(self, "observed", observed)

    @property
    def length(self) -> int:
        """The number of the clip's own frames, on the host."""
        return len(self.magnitudes) if self.num_frames is None else int(self.num_frames)

    @property
    def own(self) -> Bool[Array, " frame"]:
        """Which frames are not padding."""
        frames = jnp.arange(len(self.magnitudes))
        return frames < (len(frames) if self.num_frames is None else self.num_frames)

    @property
    def counted(self) -> Bool[Array, "frame #bin"]:
        """The cells in the likelihood, with one column for all bins if whole frames are hidden."""
        own = self.own[:, None]
        return own if self.observed is None else own & self.observed.reshape(len(own), -1)

    def bare(self) -> "Data":
        """The spectrogram and its masks alone."""
        return Data(self.magnitudes, num_frames=self.num_frames, observed=self.observed)

    def padded(self, batch: Sequence[Self]) -> Self:
        """As long as the longest of the batch, and with the same fields, for ``infer.stack``."""
        frames, own = max(len(each.magnitudes) for each in batch), len(self.magnitudes)
        arrays: dict[str, Any] = {"magnitudes": self.magnitudes}
        for name in ("excitations", "noise", "blend", "linked"):
            given = [getattr(each, name) for each in batch if getattr(each, name) is not None]
            if name == "linked" and given:
                none = np.zeros((own, given[0].shape[1]))
                arrays[name] = (none if self.linked is None else self.linked) > 0
            elif len(given) == len(batch):
                arrays[name] = getattr(self, name)
            elif given:
                raise JaxtransError(f"only some of the clips have {name}; give it to all or none")
        observed = np.ones(own, bool) if self.observed is None else np.asarray(self.observed)
        if any(np.asarray(each.observed).ndim == 2 for each in batch):
            observed = np.broadcast_to(observed.reshape(own, -1), self.magnitudes.shape)
        return self.replace(
            **{name: extended(each, frames) for name, each in arrays.items()},
            duration_s=self.length * self.hop_s if self.duration_s is None else self.duration_s,
            num_frames=self.length,
            observed=extended(observed, frames),
        )
