"""The hyperparameters of the Gabor model."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import (
    NONNEGATIVE,
    POSITIVE,
    REAL,
    Checked,
    Support,
    count,
    is_traced,
    numeric,
    one_of,
)
from jaxtrans.models.gabor.likelihood import lines
from jaxtrans.models.gabor.likelihood.atoms import HOP, MEAN_SQUARE, NOISE_PRIOR
from jaxtrans.models.gabor.priors import FEWEST_PARTIALS, PitchPrior, log_counts
from jaxtrans.models.gabor.settings import ChordReading, ChordSearch, Segmentation

_WHOLE = Support("a whole number, and not negative", lambda x: (x >= 0) & (x == np.round(x)))
_PITCH = Support("a MIDI pitch from 0 to 127", lambda x: (x >= 0) & (x <= 127))
_NORMAL = Support(
    "finite, and end in a standard deviation that is not negative",
    lambda x: np.isfinite(x) & ((x >= 0) | (np.arange(len(x)) < len(x) - 1)),
)
_LEAST_VARIANCE = 1e-4  # of the atoms' noise; with less, single precision cannot factorise S

Trait = Float[AnyArray, " 3"]


def _trait(mean: float, rise: float, deviation: float) -> Any:
    return numeric((mean, rise, deviation), _NORMAL, (3,))


class TraitLimits(Checked):
    """The values at which four traits level off.

    >>> model = gabor.Model(limits=gabor.TraitLimits(vibrato_cents=150))

    Attributes:
        vibrato_cents: By default an operatic vibrato. With more, a note could pass for noise.
        stiffness: B of a piano's treble. With more, a note could bend to fit any peaks.
        rank: Times the note's own series. With more, a note could pass for its octave.
        bar: Times the series. The default leaves the other partials under the noise.
    """

    vibrato_cents: float = numeric(80.0, POSITIVE)
    stiffness: float = numeric(5e-3, POSITIVE)
    rank: float = numeric(3.0, POSITIVE)
    bar: float = numeric(1e4, POSITIVE)


class Hyperparameters(Checked):
    """The fields of ``Model``, apart from the methods that need the rest of the family."""

    # How many notes and partials. The pairs are the shape and rate of a Poisson mean's prior.
    places: int = count(6, least=1)
    fewest_notes: float = numeric(0, _WHOLE)
    most_notes: float = numeric(np.inf, _WHOLE)
    note_rate: Float[AnyArray, " 2"] = numeric((1.0, 0.5), POSITIVE, (2,))
    most_partials: int = count(30, least=FEWEST_PARTIALS)
    partial_rate: Float[AnyArray, " 2"] = numeric((2.0, 0.03), POSITIVE, (2,))

    # Their frequencies.
    lowest_pitch: float = numeric(32.5, _PITCH)
    highest_pitch: float = numeric(96.5, _PITCH)
    least_interval: float = numeric(0.75, NONNEGATIVE)  # semitones between any two notes
    temperament: float = numeric(0.5, NONNEGATIVE)  # how firmly pitches keep to the keys
    detuning: float = numeric(5e-4, NONNEGATIVE)  # the standard deviation of δ
    log_stiffness: Trait = _trait(-14.0, 0.0, 4.0)

    # Their timbre.
    log_power: Trait = _trait(-2.8, -0.3, 0.87)
    slope: Trait = _trait(-0.1, -1.75, 1.0)
    rolloff: Trait = _trait(3.3, -0.8, 1.3)
    corner_hz: float = numeric(930.0, POSITIVE)
    damping: Trait = _trait(0.84, 0.52, 0.33)
    fundamental: Trait = _trait(-0.3, 1.8, 1.8)
    even: Trait = _trait(-0.16, 0.06, 0.21)
    log_bandwidth: Trait = _trait(-1.0, 0.0, 1.0)
    log_vibrato: Trait = _trait(0.5, 0.0, 2.0)
    log_rank: Trait = _trait(-4.0, 0.0, 5.0)  # in one note in six it is as loud as the series
    log_bar: Trait = _trait(-20.0, 0.0, 12.0)  # and this in one in twenty
    skirts: Float[AnyArray, " 2"] = numeric(lines.SKIRTS, NONNEGATIVE, (2,))

    # The noise, and the misfit between the model's spectrum and a real one.
    log_noise: Float[AnyArray, " 2"] = numeric((0.33, 0.15), REAL, (2,))  # mean and deviation
    whitening: float = numeric(1.0, NONNEGATIVE)  # the power of the data's colour in the noise
    noise_floor: float = numeric(1e-6, NONNEGATIVE)
    concentration: float = numeric(lines.CONCENTRATION, POSITIVE)
    growth: float = numeric(lines.GROWTH, NONNEGATIVE)
    tail: float = numeric(lines.TAIL, POSITIVE)
    peak_scatter: float = numeric(lines.PEAK_SCATTER, NONNEGATIVE)
    likelihood_power: float = numeric(0.23, NONNEGATIVE)
    clear_peak: float = numeric(lines.CLEAR_PEAK, POSITIVE)
    limits: TraitLimits = eqx.field(default_factory=TraitLimits)

    # The paper's likelihood of the waveform, in place of the spectrum's (Eq. 20).
    likelihood: str = one_of("spectrum", "waveform")
    hop: int = count(HOP, least=1)
    noise_prior: Float[AnyArray, " 2"] = numeric(NOISE_PRIOR, POSITIVE, (2,))

    # What the commands do with the program.
    segmentation: Segmentation = eqx.field(default_factory=Segmentation)
    search: ChordSearch = eqx.field(default_factory=ChordSearch)
    reading: ChordReading = eqx.field(default_factory=ChordReading)

    def __check_init__(self) -> None:
        if not is_traced(self.log_noise) and not np.all(np.asarray(self.log_noise)[-1:] > 0):
            raise JaxtransError("log_noise must end in a positive standard deviation")
        counts = self.fewest_notes, self.most_notes
        if not is_traced(counts) and self.fewest_notes > min(self.most_notes, self.places):
            raise JaxtransError("fewest_notes cannot be more than most_notes or than places")
        pitches = self.lowest_pitch, self.highest_pitch, self.least_interval
        if not is_traced(pitches) and pitches[1] - pitches[0] <= self.places * pitches[2]:
            raise JaxtransError(
                "highest_pitch must be above lowest_pitch by more than places times least_interval"
            )

    def with_prior(self, prior: str) -> Self:
        """With the fields that one of the names of ``--prior`` stands for."""
        if prior not in PRIORS:
            raise JaxtransError(f"there is no prior {prior!r}; choose from {', '.join(PRIORS)}")
        return self.replace(**PRIORS[prior])

    def with_count(self, notes: int) -> Self:
        """For chords that are known to have this many notes."""
        # Under the waveform's likelihood an empty place costs as much as a full one.
        places = max(self.places if self.likelihood == "spectrum" else 1, notes)
        return self.replace(fewest_notes=notes, most_notes=notes, places=places)

    def for_kernels(self) -> Self:
        """With the defaults of the fields that only the host reads, so that none recompiles."""
        return self.replace(segmentation=Segmentation(), reading=ChordReading())

    def noise_spectrum(
        self, noise: AnyArray, colour: Float[AnyArray, " band"]
    ) -> Float[AnyArray, " band"]:
        """The noise's variance in each band, for a value of the site ``noise``."""
        return noise * colour**self.whitening + self.noise_floor

    def atom_snr(self, power: AnyArray, variance: AnyArray) -> Array:
        """ξ², for partials of that power in white noise of that variance."""
        return power / (MEAN_SQUARE * jnp.maximum(variance, _LEAST_VARIANCE))

    def scatter(self) -> dict[str, AnyArray]:
        """The fields that describe the misfit, by name."""
        names = "concentration", "growth", "tail", "peak_scatter", "clear_peak"
        return {name: getattr(self, name) for name in names}

    def log_notes(self) -> Float[Array, " count"]:
        """The log prior of each number of notes, from none."""
        return log_counts(self.note_rate, self.places, self.fewest_notes, self.most_notes)

    def log_partials(self) -> Float[Array, " count"]:
        """The log prior of each number of partials, from none."""
        most = self.most_partials
        return log_counts(self.partial_rate, most, FEWEST_PARTIALS, most)

    def pitch_prior(self, tuning: AnyArray) -> PitchPrior:
        pitches = self.lowest_pitch, self.highest_pitch, self.least_interval
        return PitchPrior(*pitches, self.temperament, tuning)


_ABSENT = (0.0, 0.0, 0.0)  # a trait that is always zero
_NEGLIGIBLE = (-30.0, 0.0, 0.0)  # and the logarithm of one
PRIORS: dict[str, dict[str, Any]] = {
    "envelope": {},
    "piano": {"log_stiffness": (np.log(4e-4), 0.7, 0.8), "temperament": 2.0},
    "constant": {
        "detuning": 0.0,
        **dict.fromkeys(("log_stiffness", "log_bandwidth", "log_vibrato"), _NEGLIGIBLE),
    },
    "flat": {
        **dict.fromkeys(("slope", "rolloff", "damping", "fundamental", "even"), _ABSENT),
        **dict.fromkeys(("log_stiffness", "log_vibrato", "log_rank", "log_bar"), _NEGLIGIBLE),
        "log_bandwidth": (np.log(6.6), 0.0, 0.0),  # of Hann atoms 54 ms apart
        "log_power": (-1.0, 0.0, 3.0),
        "detuning": 3e-8**0.5,
        "temperament": 0.0,
        "least_interval": 0.0,
        "skirts": (0.0, 0.0),
        "log_noise": (-3.0, 3.0),
        "whitening": 0.0,
        "concentration": 1.0,  # with the next three, a Gaussian likelihood
        "growth": 1.0,
        "tail": 1e3,
        "peak_scatter": 0.0,
        "likelihood_power": 1.0,
    },
}
# The sizes and the search are small, since each move factorises a matrix over all the partials.
PRIORS["waveform"] = PRIORS["flat"] | {
    "likelihood": "waveform",
    "places": 4,
    "most_partials": 10,
    "search": ChordSearch(inverse_temperatures=(1.0,), num_sweeps=1),
}
