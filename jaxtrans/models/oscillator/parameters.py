"""The model's fields, which ``Model`` documents, and the generators and priors that they give."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import (
    NONNEGATIVE,
    POSITIVE,
    PROBABILITY,
    Checked,
    Support,
    check_field,
    count,
    is_traced,
    numeric,
    one_of,
)
from jaxtrans.core.music.pitch import HIGHEST_TRACKED, LOWEST_KEY
from jaxtrans.models.oscillator.data import RATE_HZ
from jaxtrans.models.oscillator.settings import (
    Cleaning,
    LineRules,
    LiveRules,
    Periodicity,
    Polyphony,
    Style,
    check_range,
    usual_styles,
)
from jaxtrans.models.oscillator.transitions import Transitions
from jaxtrans.priors.generators import Bank, HarmonicTimbre, Tolerance
from jaxtrans.priors.scoring import Scoring

_CORRELATION = Support("between -1 and 1", lambda x: abs(x) < 1)
_GENERIC = HarmonicTimbre.generic()
_MOVES = np.abs(np.arange(-6, 7)) / 4  # semitones
_DRIFT = np.exp(-_MOVES / 0.12) + 0.05 * np.exp(-_MOVES / 0.5)  # vibrato, and a tail for glides
_SWITCHES_PER_S = 0.01
_SCORING = Scoring(4e-5, 0.15)
_TOLERANCE = Tolerance(15, 3.0, 0.006, corner_hz=900, noise=0.02, rumble=0.3, brightness=0.06)


def _by_harmonic(default: np.ndarray) -> Any:
    return numeric(default, POSITIVE, ("harmonic",), learned=True)


def _as_tuple(values: Iterable[float] | None) -> tuple[float, ...] | None:
    return None if values is None else tuple(values)


class OscillatorParameters(Checked):
    """All of ``Model`` that the kernels need. ``Model`` adds the programs, which call them."""

    onset_variance: Float[AnyArray, " harmonic"] = _by_harmonic(_GENERIC.onset_variance)
    drive_per_s: Float[AnyArray, " harmonic"] = _by_harmonic(_GENERIC.drive_per_s)
    decay_per_s: Float[AnyArray, " harmonic"] = _by_harmonic(_GENERIC.decay_per_s)
    release_per_s: Float[AnyArray, " harmonic"] = _by_harmonic(_GENERIC.release_per_s)
    noise: float = numeric(float(_GENERIC.noise), POSITIVE, learned=True)
    prior_spread: float = numeric(1.0, POSITIVE)
    rate_hz: int = count(RATE_HZ, least=1)
    block: int = count(80, least=1)
    lowest_pitch: int = count(LOWEST_KEY)
    highest_pitch: int = count(HIGHEST_TRACKED)
    steps_per_semitone: int = count(4, least=1)
    onsets_per_s: float = numeric(_SWITCHES_PER_S, POSITIVE)
    offsets_per_s: float = numeric(_SWITCHES_PER_S, POSITIVE)
    slurs_per_s: float = numeric(0.05, NONNEGATIVE)
    drift: Float[AnyArray, " move"] = numeric(_DRIFT / _DRIFT.sum(), PROBABILITY, ("move",))
    tolerance: Tolerance | None = eqx.field(default=_TOLERANCE)
    scoring: Scoring = eqx.field(default=_SCORING)
    keep: int | None = eqx.field(default=4, static=True)
    styles: tuple[Style, ...] = eqx.field(default_factory=usual_styles, converter=tuple)
    polyphony: Polyphony = eqx.field(default_factory=Polyphony)
    linked: bool = one_of(True, False)
    slur_semitones: Float[AnyArray, " 2"] = numeric(np.array([0.7, 5.5]), NONNEGATIVE, (2,))
    leap_weight: float = numeric(2e-6, POSITIVE)  # an octave must stay dear
    noise_colours: tuple[float, ...] | None = eqx.field(default=(0.0, 0.9), converter=_as_tuple)
    cleaning: Cleaning = eqx.field(default_factory=Cleaning)
    periodicity: Periodicity = eqx.field(default_factory=Periodicity)
    line_rules: LineRules | None = eqx.field(default_factory=LineRules)
    live_rules: LiveRules = eqx.field(default_factory=LiveRules)
    learning_steps: int = count(0)

    def __check_init__(self) -> None:
        check_range(self.lowest_pitch, self.highest_pitch)
        check_keep(self.keep)
        if len(self.drift) % 2 == 0 or not (
            is_traced(self.drift) or np.isclose(np.asarray(self.drift).sum(), 1, atol=1e-4)
        ):
            raise JaxtransError("drift must hold an odd number of chances that sum to one")
        if not self.styles or not all(isinstance(each, Style) for each in self.styles):
            raise JaxtransError("styles must hold at least one Style, and nothing else")
        if self.noise_colours and not is_traced(self.noise_colours):
            check_field("noise_colours", self.noise_colours, _CORRELATION)

    @property
    def instrument(self) -> HarmonicTimbre:
        return HarmonicTimbre(*(getattr(self, name) for name in HarmonicTimbre._fields))

    @property
    def pitches(self) -> Float[np.ndarray, " pitch"]:
        """One line's grid, which reaches up to a quarter tone past each end of the range."""
        steps, past = self.steps_per_semitone, self.steps_per_semitone // 2
        return (
            np.arange(self.lowest_pitch * steps - past, self.highest_pitch * steps + past + 1)
            / steps
        )

    @property
    def keys(self) -> Int[np.ndarray, " key"]:
        """The pitches of the piano roll."""
        low, high = self.polyphony.lowest_pitch, self.polyphony.highest_pitch
        if self.highest_pitch < low or high < self.lowest_pitch:
            raise JaxtransError(f"the oscillator model knows pitches {low} to {high}")
        return np.arange(max(low, self.lowest_pitch), min(high, self.highest_pitch) + 1)

    def bank(self, rate_hz: int, tuning_cents: AnyArray | float) -> Bank:
        """The generators of one line."""
        switches = self.onsets_per_s, self.offsets_per_s
        pitches = self.pitches + tuning_cents / 100
        return self.instrument.bank(pitches, rate_hz, switches, self.tolerance, ringing=True)

    @property
    def colours(self) -> Float[Array, " colour"] | None:
        """The ``noise_colours``, if the scoring lets them apply."""
        applies = self.noise_colours and self.scoring.floor is not None
        return jnp.array(self.noise_colours, float) if applies else None

    @property
    def roll_settings(self) -> Polyphony:
        """``polyphony`` as it runs, after any changes that are ``linked`` to it."""
        own = self.polyphony
        if not self.linked:
            return own
        plain = self.scoring.floor is None  # at a known level, there is no proportion to keep
        return own.replace(
            onsets_per_s=own.onsets_per_s * (self.onsets_per_s / _SWITCHES_PER_S),
            offsets_per_s=own.offsets_per_s * (self.offsets_per_s / _SWITCHES_PER_S),
            tolerance=_in_proportion(own.tolerance, self.tolerance, _TOLERANCE),
            scoring=self.scoring if plain else _in_proportion(own.scoring, self.scoring, _SCORING),
        )

    def polyphonic_bank(self, keys: np.ndarray, rate_hz: int, tuning_cents: float) -> Bank:
        """The generators of a roll. Under a tolerance, mute ones are silent (Appendix II-B)."""
        own, pitches = self.roll_settings, keys + tuning_cents / 100
        switches = own.onsets_per_s, own.offsets_per_s
        bank = self.instrument.bank(pitches, rate_hz, switches, own.tolerance, ringing=True)
        if own.tolerance is None:
            return bank
        return bank._replace(
            mute_drive=0 * bank.drive,
            switch_bonus=own.switch_bonus,
            sounding_cost=own.sounding_cost_per_s / rate_hz,
        )

    def transitions(self, rate_hz: int) -> Transitions:
        rates = jnp.array([self.onsets_per_s, self.offsets_per_s, self.slurs_per_s])
        start, stop, slur = -jnp.expm1(-rates * self.block / rate_hz)
        interval, (least, most) = np.abs(self.pitches - self.pitches[:, None]), self.slur_semitones
        weight = self.leap_weight + ((least < interval) & (most > interval))
        next_pitch = jnp.asarray(weight / weight.sum(axis=1, keepdims=True))
        return Transitions(start, stop, slur, jnp.asarray(self.drift), next_pitch)


def _in_proportion(own: Any, now: Checked | None, usual: Checked) -> Any:
    """``own``, with each field changed as ``now`` has changed from ``usual``. None carries over."""
    if own is None or now is None:
        return None
    changes = {}
    for name, value in vars(own).items():
        absent = value is None or getattr(now, name) is None
        scaled: Any = None if absent else value * (getattr(now, name) / getattr(usual, name))
        changes[name] = max(1, round(scaled)) if name == "harmonics" else scaled
    return own.replace(**changes)


def check_keep(keep: int | None) -> None:
    if keep is not None and not (isinstance(keep, int | np.integer) and keep >= 1):
        raise JaxtransError(f"keep must be a whole number of at least 1, or None, not {keep!r}")
