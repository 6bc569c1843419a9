"""The model's settings for chords, and for cutting a contour into notes."""

import equinox as eqx

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, REAL, Checked, count, numeric, one_of
from jaxtrans.priors.generators import Tolerance
from jaxtrans.priors.scoring import Scoring


class Polyphony(Checked):
    """What ``Model.piano_roll``, ``chord_search`` and ``transcribe`` use in place of one line's.

    Attributes:
        rate_hz: The rate at which ``transcribe`` takes the audio.
        lowest_pitch, highest_pitch: The keys, as far as they are within the model's own range.
        onsets_per_s, offsets_per_s: For each key. Quick offsets make a note keep earning its place.
        tolerance, scoring: As for the model.
        window: The samples that are searched, and scored, together.
        inference: Whether ``transcribe`` follows its greedy search with a Metropolis search.
        metropolis_steps: The length of that search.

    Example:
        >>> oscillator.Model(polyphony=oscillator.Polyphony(lowest_pitch=40, offsets_per_s=50))
    """

    rate_hz: int = count(4000, least=1)
    lowest_pitch: int = count(28)
    highest_pitch: int = count(92)  # the last whose fundamental the rate can carry
    onsets_per_s: float = numeric(1.0, POSITIVE)
    offsets_per_s: float = numeric(100.0, POSITIVE)
    tolerance: Tolerance | None = eqx.field(default_factory=Tolerance)
    scoring: Scoring = eqx.field(default_factory=lambda: Scoring(1e-3, 0.5))
    window: int = count(256, least=8)
    inference: str = one_of("greedy", "metropolis")
    metropolis_steps: int = count(100, least=1)

    def __check_init__(self) -> None:
        check_range(self.lowest_pitch, self.highest_pitch)


class Style(Checked):
    """How a performer's pitch moves about a note's centre. Spreads are in semitones.

    Attributes:
        scoop, scoop_s: The spread of the first pitch, and the time constant of its approach.
        drift, drift_s: The spread of a slow wandering, and its time constant.
        vibrato, vibrato_hz, vibrato_s: Its spread, its rate, and how long it keeps its phase.
        jitter: The spread of each frame's own error.
        note_cost: The nats that a new note costs where nothing but the pitch changes.
        shortest_s: A shorter note costs more.
        rise_weight, dip_weight: The nats taken off for each dB of a rise in level, and of a dip.
        flux_weight, peak_weight: And for spectral flux, and its ratio to the flux around.
        latest_onset_s: How long after the pitch changes the onset may come, as after a consonant.
        lead_s: How long before the peak of the flux the onset is.
        flatness: How far the median pitch is expected to fall short of the key, in free intonation.
        log_odds_per_s: Added to the style's score for each second of notes, when styles compete.

    Example:
        >>> oscillator.Model(styles=(oscillator.Style(vibrato=0.4, vibrato_hz=7),))
    """

    scoop: float = numeric(0.3, NONNEGATIVE)
    scoop_s: float = numeric(0.03, POSITIVE)
    drift: float = numeric(0.08, NONNEGATIVE)
    drift_s: float = numeric(0.2, POSITIVE)
    vibrato: float = numeric(0.08, NONNEGATIVE)
    vibrato_hz: float = numeric(5.65, POSITIVE)
    vibrato_s: float = numeric(0.3, POSITIVE)
    jitter: float = numeric(0.04, POSITIVE)
    note_cost: float = numeric(14.0, REAL)
    shortest_s: float = numeric(0.1, POSITIVE)
    rise_weight: float = numeric(0.45, NONNEGATIVE)
    dip_weight: float = numeric(0.6, NONNEGATIVE)
    flux_weight: float = numeric(10.0, NONNEGATIVE)
    peak_weight: float = numeric(1.5, NONNEGATIVE)
    latest_onset_s: float = numeric(0.03, NONNEGATIVE)
    lead_s: float = numeric(0.01, REAL)
    flatness: float = numeric(0.0, REAL)
    log_odds_per_s: float = numeric(0.0, REAL)


def usual_styles() -> tuple[Style, ...]:
    """Played, played in quick runs and trills, sung, and with a wide vibrato."""
    sung = Style(
        scoop=1.5,
        scoop_s=0.04,
        drift=0.25,
        drift_s=0.15,
        vibrato=0.2,
        vibrato_s=0.2,
        jitter=0.06,
        note_cost=16.0,
        shortest_s=0.22,
        rise_weight=0.65,
        dip_weight=0.8,
        peak_weight=0.3,
        latest_onset_s=0.12,
        lead_s=-0.01,
        flatness=0.15,  # chosen on one set of labels; see docs/benchmarks.md
        log_odds_per_s=35.0,
    )
    quick = Style(
        scoop=0.2, drift=0.04, vibrato=0.03, note_cost=8.0, shortest_s=0.06, log_odds_per_s=-26.0
    )
    wide = sung.replace(
        scoop=1.0,
        drift=0.15,
        vibrato=0.7,
        vibrato_s=0.6,
        latest_onset_s=0.05,  # such a vibrato makes as much flux as an onset does
        flatness=0.0,
        log_odds_per_s=10.0,
    )
    return Style(), quick, sung, wide


def check_range(lowest_pitch: int, highest_pitch: int) -> None:
    if not lowest_pitch <= highest_pitch <= 127:
        raise JaxtransError(
            f"the pitch range from lowest_pitch {lowest_pitch} to highest_pitch {highest_pitch} "
            "must rise, within MIDI's 0 to 127"
        )
