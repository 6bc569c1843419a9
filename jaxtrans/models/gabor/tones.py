"""The latent notes of a chord, and the partials that they make."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Real

from jaxtrans.audio.level import velocity
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import check_field, is_traced
from jaxtrans.core.music.note import Note
from jaxtrans.models.gabor.bands import HIGHEST_HZ, namespace
from jaxtrans.models.gabor.likelihood import Partials

if TYPE_CHECKING:
    from jaxtrans.models.gabor.model import Model

TIMBRE = (
    "log_power", "slope", "rolloff", "damping", "fundamental", "even", "log_bandwidth",
    "log_vibrato", "log_rank", "log_bar",
)  # fmt: skip
SITES = ("pitch", "partials", "timbre", "stiffness", "detuning")  # of the program, for each note
MIDDLE_C = 60
_WIDEST_CENTS = 80.0  # of an operatic vibrato; with more, a note could pass for noise
_STIFFEST = 5e-3  # B of a piano's treble; with more, a note could bend to fit any peaks
_LOUDEST_RANK = 3.0  # times the note's own series; with more, a note could pass for its octave
_LOUDEST_BAR = 1e4  # times the series, which leaves the other partials under the noise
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


def tones_from(model: "Model", sites: Mapping[str, Any]) -> Tones:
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


def notes_of(model: "Model", tones: Tones, tuning: float, duration_s: float) -> list[Note]:
    living = Tones(np.asarray(tones.rows)[np.asarray(tones.alive)])
    powers = np.exp(timbre_of(model, living)["log_power"])
    each = zip(living.pitch, powers, strict=True)
    return [note_at(pitch, tuning, 0, duration_s, power) for pitch, power in each]


def note_at(pitch: float, tuning: float, onset_s: float, offset_s: float, power: float) -> Note:
    """On the nearest key of an instrument that is ``tuning`` semitones from A4 = 440 Hz."""
    key = min(max(round(pitch - tuning), 0), 127)
    return Note(onset_s, offset_s, key, velocity(power), cents=100 * (pitch - key))


def trait(prior: Float[AnyArray, " 3"], pitch: AnyArray, standard: AnyArray) -> AnyArray:
    """A prior is a mean at middle C, the mean's rise in an octave, and a standard deviation."""
    return prior[0] + prior[1] * (pitch - MIDDLE_C) / 12 + prior[2] * standard


def timbre_of(model: "Model", tones: Tones) -> dict[str, Float[AnyArray, "*note"]]:
    """Each note's traits, in the units of the model's fields of the same names."""
    return {
        name: trait(getattr(model, name), tones.pitch, tones.timbre[..., index])
        for index, name in enumerate(TIMBRE)
    }


def stiffness_of(model: "Model", pitch: AnyArray, standard: AnyArray) -> Float[AnyArray, "*note"]:
    """The inharmonicity B."""
    return _capped(trait(model.log_stiffness, pitch, standard), _STIFFEST)


def partials_of(model: "Model", tones: Tones) -> Partials:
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
    share = _with_rank_and_bar(share, timbre["log_rank"], timbre["log_bar"])
    power = (tones.alive[..., None] & sounding) * jnp.exp(timbre["log_power"]) * share

    vibrato_hz = hz * _capped(timbre["log_vibrato"], _WIDEST_CENTS) * np.log(2) / 1200
    width_hz = jnp.broadcast_to(jnp.exp(timbre["log_bandwidth"]), hz.shape)
    return Partials(hz, power, width_hz, vibrato_hz)


def _with_rank_and_bar(
    series: Float[Array, "*note partial"],
    log_rank: Float[Array, "*note 1"],
    log_bar: Float[Array, "*note 1"],
) -> Float[Array, "*note partial"]:
    """Add the same series an octave up, as in an organ, and the modes of a struck bar.

    Most notes have next to none of either. Without them, these would be heard as further notes.
    """
    number = np.arange(1, series.shape[-1] + 1)
    octave = (number % 2 == 0) * series[..., np.maximum(number // 2 - 1, 0)]
    modes = np.array([_BAR_MODES.get(each, 0.0) for each in number.tolist()])
    rank, bar = _capped(log_rank, _LOUDEST_RANK), _capped(log_bar, _LOUDEST_BAR)
    return (series + rank * octave + bar * modes) / (1 + rank + bar)


def _capped(logarithm: AnyArray, most: float) -> AnyArray:
    """The exponential, which bends smoothly so as to stay under a limit."""
    return 1 / (namespace(logarithm).exp(-logarithm) + 1 / most)
