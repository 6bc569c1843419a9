"""What the factorization models observe."""

from jaxtyping import Bool, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, PROBABILITY, Checked, numeric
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
