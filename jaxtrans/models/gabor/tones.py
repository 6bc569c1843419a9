"""The latent notes of a chord, and the partials that they make."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Real

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import POSITIVE, check_field, is_traced
from jaxtrans.models.gabor.hyperparameters import Hyperparameters
from jaxtrans.models.gabor.likelihood.bands import HIGHEST_HZ, namespace
from jaxtrans.models.gabor.likelihood.lines import Partials

TIMBRE = (
    "log_power", "slope", "rolloff", "damping", "fundamental", "even", "log_bandwidth",
    "log_vibrato", "log_rank", "log_bar",
)  # fmt: skip
SITES = ("pitch", "partials", "timbre", "stiffness", "detuning")  # of the program, for each note
MIDDLE_C = 60
_BAR_MODES = {1: 0.9, 4: 0.09, 10: 0.01}  # the partials to which a bar is tuned, and their shares


class Tones(NamedTuple):
    """Notes, a row each. There is a place for each possible note, and some are ``alive``.

    ``timbre``, ``stiffness`` and ``detuning`` are standard normal under the prior. All lie in one
    array, because the sampler spends much of its time in choosing between rows.
    """

    rows: Float[AnyArray, "*note column"]

    @classmethod
    def of(
        cls,
        alive: Bool[AnyArray, "*note"],
        pitch: Float[AnyArray, "*note"],
        partials: Real[AnyArray, "*note"],
        timbre: Float[AnyArray, "*note trait"],
        stiffness: Float[AnyArray, "*note"],
        detuning: Float[AnyArray, "*note partial"],
    ) -> Self:
        xp = namespace(alive, pitch, partials, timbre, stiffness, detuning)
        single = [
            xp.asarray(each, float)[..., None] for each in (alive, pitch, partials, stiffness)
        ]
        return cls(xp.concatenate([*single, timbre, detuning], axis=-1))

    @classmethod
    def of_sites(cls, sites: Mapping[str, Any]) -> Self:
        """From all the program's sites, which may have axes of chains and draws first."""
        alive = np.arange(sites["pitch"].shape[-1]) < sites["count"][..., None]
        return cls.of(alive, *(sites[name] for name in SITES))

    @property
    def alive(self) -> Bool[AnyArray, "*note"]:
        return self.rows[..., 0] > 0

    @property
    def pitch(self) -> Float[AnyArray, "*note"]:
        return self.rows[..., 1]

    @property
    def partials(self) -> Int[AnyArray, "*note"]:
        return self.rows[..., 2].astype(int)

    @property
    def stiffness(self) -> Float[AnyArray, "*note"]:
        return self.rows[..., 3]

    @property
    def timbre(self) -> Float[AnyArray, "*note trait"]:
        return self.rows[..., 4 : 4 + len(TIMBRE)]

    @property
    def detuning(self) -> Float[AnyArray, "*note partial"]:
        return self.rows[..., 4 + len(TIMBRE) :]

    def fields(self) -> dict[str, AnyArray]:
        return {name: getattr(self, name) for name in ("alive", *SITES)}

    def replace(self, **changes: AnyArray) -> Self:
        return self.of(**self.fields() | changes)


def sites_of_chord(
    model: Hyperparameters, chord: Sequence[float] | AnyArray | Mapping[str, Any]
) -> dict[str, Any]:
    """From pitches or from sites, with the noise at its prior's median if it is not given."""
    sites = dict(chord) if isinstance(chord, Mapping) else {"pitch": chord}
    sites.setdefault("noise", namespace(model.log_noise).exp(model.log_noise[0]))
    check_field("noise", sites["noise"], POSITIVE, ())
    return sites


def tones_from(model: Hyperparameters, sites: Mapping[str, Any]) -> Tones:
    """From the program's sites, of which only ``pitch`` is needed."""
    if "pitch" not in sites:
        raise JaxtransError("a chord's sites must include pitch")
    xp = jnp if is_traced(sites) else np
    pitch = xp.asarray(sites["pitch"])
    check_field("pitch", pitch, shape=("note",))
    places = len(pitch)
    defaults = {
        "count": (places, ()),
        "partials": (np.full(places, model.most_partials), (places,)),
        "timbre": (np.zeros((places, len(TIMBRE))), (places, len(TIMBRE))),
        "stiffness": (np.zeros(places), (places,)),
        "detuning": (np.zeros((places, model.most_partials)), (places, "partial")),
    }
    values = {name: xp.asarray(sites.get(name, usual)) for name, (usual, _) in defaults.items()}
    for name, (_, shape) in defaults.items():
        check_field(name, values[name], shape=shape)
    return Tones.of(xp.arange(places) < values.pop("count"), pitch, **values)


def trait(prior: Float[AnyArray, " 3"], pitch: AnyArray, standard: AnyArray) -> AnyArray:
    """A prior is a mean at middle C, the mean's rise in an octave, and a standard deviation."""
    return prior[0] + prior[1] * (pitch - MIDDLE_C) / 12 + prior[2] * standard


def timbre_of(model: Hyperparameters, tones: Tones) -> dict[str, Float[AnyArray, "*note"]]:
    """Each note's traits, in the units of the model's fields of the same names."""
    return {
        name: trait(getattr(model, name), tones.pitch, tones.timbre[..., index])
        for index, name in enumerate(TIMBRE)
    }


def stiffness_of(
    model: Hyperparameters, pitch: AnyArray, standard: AnyArray
) -> Float[AnyArray, "*note"]:
    """The inharmonicity B."""
    return _capped(trait(model.log_stiffness, pitch, standard), model.limits.stiffness)


def partials_of(model: Hyperparameters, tones: Tones) -> Partials:
    """Eqs. 7 and A1 give the frequencies. A partial that is absent or would alias has no power."""
    number = jnp.arange(1.0, tones.detuning.shape[-1] + 1)
    stiffness = stiffness_of(model, tones.pitch, tones.stiffness)[..., None]
    stretch = jnp.sqrt((1 + number**2 * stiffness) / (1 + stiffness))
    first_hz = 440 * jnp.exp2((tones.pitch[..., None] - 69) / 12)
    hz = number * first_hz * stretch * (1 + model.detuning * tones.detuning)

    timbre = {name: each[..., None] for name, each in timbre_of(model, tones).items()}
    log_envelope = (
        timbre["fundamental"] * (number == 1)
        + timbre["even"] * (number % 2 == 0)
        - timbre["slope"] * jnp.log(number)
        - timbre["rolloff"] * jnp.log(1 + (hz / model.corner_hz) ** 2)
        - timbre["damping"] * hz / 1000
    )
    sounding = (number <= tones.partials[..., None]) & (hz < HIGHEST_HZ)
    share = jax.nn.softmax(jnp.where(sounding | (number == 1), log_envelope, -jnp.inf))
    rank, bar = (_capped(timbre[f"log_{n}"], getattr(model.limits, n)) for n in ("rank", "bar"))
    share = _with_rank_and_bar(share, rank, bar)
    power = (tones.alive[..., None] & sounding) * jnp.exp(timbre["log_power"]) * share

    vibrato_hz = hz * _capped(timbre["log_vibrato"], model.limits.vibrato_cents) * np.log(2) / 1200
    width_hz = jnp.broadcast_to(jnp.exp(timbre["log_bandwidth"]), hz.shape)
    return Partials(hz, power, width_hz, vibrato_hz)


def _with_rank_and_bar(
    series: Float[Array, "*note partial"],
    rank: Float[Array, "*note 1"],
    bar: Float[Array, "*note 1"],
) -> Float[Array, "*note partial"]:
    """Add the same series an octave up, as in an organ, and the modes of a struck bar.

    Most notes have next to none of either. Without them, these would be heard as further notes.
    """
    number = np.arange(1, series.shape[-1] + 1)
    octave = (number % 2 == 0) * series[..., np.maximum(number // 2 - 1, 0)]
    modes = np.array([_BAR_MODES.get(each, 0.0) for each in number.tolist()])
    return (series + rank * octave + bar * modes) / (1 + rank + bar)


def _capped(logarithm: AnyArray, most: AnyArray | float) -> AnyArray:
    """The exponential, which bends smoothly so as to stay under a limit."""
    return 1 / (namespace(logarithm).exp(-logarithm) + 1 / most)
