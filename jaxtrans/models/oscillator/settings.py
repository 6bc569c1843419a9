"""The records that the model holds: its settings for chords, and its rules for reading a line."""

import equinox as eqx

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.fields import (
    NONNEGATIVE,
    POSITIVE,
    PROBABILITY,
    REAL,
    Checked,
    Support,
    count,
    numeric,
    one_of,
)
from jaxtrans.priors.generators import Tolerance
from jaxtrans.priors.scoring import Scoring

_COMPRESSING = Support("above 0 and at most 1", lambda x: (x > 0) & (x <= 1))
_PERCENT = Support("from 0 to 100", lambda x: (x >= 0) & (x <= 100))


class Polyphony(Checked):
    """The settings of ``Model.piano_roll``, ``chord_search`` and ``decode``.

    The rates, tolerance and scoring change in proportion to the model's own; see ``Model.linked``.

    Attributes:
        rate_hz: The search takes the audio at this rate, or at the data's if that is lower.
        lowest_pitch, highest_pitch: The keys, as far as they are within the model's own range.
        onsets_per_s, offsets_per_s: For each key.
        tolerance, scoring: As for the model.
        window: The samples that are searched, and scored, together.
        inference: Whether a Metropolis search follows the greedy one.
        metropolis_steps: The length of that search.
        first_temperature, last_temperature: Those between which it cools.
        sounding_cost_per_s, switch_bonus: Under a tolerance, widened lines fit something in any
            sound. So a note pays these nats while it sounds, and gains those at each of its ends.
        voices: The most notes at once. With one, ``decode`` follows a line, as ``pitch`` does.
        settled_share: The part of each window that is settled before the next is searched.
        places: Where in a window a change is tried, before it is moved to its sample.
        screen: Search a window only if its spectrum suggests another chord.
        shortest_s: Briefer notes are taken for patches on a change of chord, and dropped.
        confidence_nats: The log odds in one window that give a note a confidence of 0.73.

    Example:
        >>> model = oscillator.Model(polyphony=oscillator.Polyphony(lowest_pitch=40, voices=3))
    """

    rate_hz: int = count(4000, least=1)
    lowest_pitch: int = count(28)
    highest_pitch: int = count(92)  # the last whose fundamental the rate can carry
    onsets_per_s: float = numeric(0.03, POSITIVE)
    offsets_per_s: float = numeric(3.0, POSITIVE)
    tolerance: Tolerance | None = eqx.field(default_factory=Tolerance)
    scoring: Scoring = eqx.field(default_factory=lambda: Scoring(1e-3, 0.5))
    window: int = count(256, least=8)
    inference: str = one_of("greedy", "metropolis")
    metropolis_steps: int = count(100, least=1)
    first_temperature: float = numeric(3.0, POSITIVE)
    last_temperature: float = numeric(0.3, POSITIVE)
    sounding_cost_per_s: float = numeric(96.0, REAL)
    switch_bonus: float = numeric(3.5, REAL)
    voices: int = count(6, least=1)
    settled_share: float = eqx.field(default=0.75, static=True)
    places: int = count(4, least=1)
    screen: bool = one_of(True, False)
    shortest_s: float = numeric(0.06, NONNEGATIVE)
    confidence_nats: float = numeric(4.0, POSITIVE)

    def __check_init__(self) -> None:
        check_range(self.lowest_pitch, self.highest_pitch)
        if not 1 <= self.settled_share * self.window <= self.window or self.places > self.window:
            raise JaxtransError("settled_share and places must fit within the window")

    @property
    def lag(self) -> int:
        """The samples between windows."""
        return int(self.settled_share * self.window)


class Cleaning(Checked):
    """How hum and reverberation are turned down before a line is tracked.

    Attributes:
        quiet_percentile: The background is the spectrum of so quiet a share of the frames.
        steady_percentile, steady_margin: It is at most this multiple of a low power in each bin.
        loudest_background: Of the loud passages' power. More is taken for a held note.
        oversubtraction: Noise in a bin often has several times its mean power.
        least_gain: The subtraction leaves this much of any bin.
        ring_s: How long a partial's peak power is remembered.
        expansion, least_expansion: The exponent on its fall from that peak, and the least gain.

    Example:
        >>> model = oscillator.Model(cleaning=oscillator.Cleaning(oversubtraction=0, expansion=0))
    """

    quiet_percentile: float = numeric(5.0, _PERCENT)
    steady_percentile: float = numeric(15.0, _PERCENT)
    steady_margin: float = numeric(3.0, NONNEGATIVE)
    loudest_background: float = numeric(0.03, NONNEGATIVE)
    oversubtraction: float = numeric(4.0, NONNEGATIVE)
    least_gain: float = numeric(0.05, PROBABILITY)
    ring_s: float = numeric(0.25, POSITIVE)
    expansion: float = numeric(0.6, NONNEGATIVE)
    least_expansion: float = numeric(0.1, PROBABILITY)


class Periodicity(Checked):
    """How autocorrelation corrects a path. Scores and costs are in correlation, for one frame.

    Attributes:
        compression: The exponent on power, so that no one harmonic decides.
        least_periods: A pitch takes the shortest window that holds so many of its periods.
        least_lag_s: Shorter periods are averaged over their multiples, which noise lacks.
        stray_cost, most_stray_cost: For each semitone from the path, and at most.
        step_cost, most_step_cost: For each semitone between frames, and at most.
        voicing_cost: For a change between voiced and unvoiced.
        unvoiced_score, mute_score: Of an unvoiced frame where the path sounds, and where not.
        quiet_db, quiet_score: A quieter frame needs this much more for each dB.
        sharpness: The log odds of a frame's confidence, for each unit of correlation.
        agreeing: Estimates within so many semitones are averaged.
        reach: ``notes`` moves a given path by at most so many semitones.

    Example:
        >>> model = oscillator.Model(periodicity=oscillator.Periodicity(quiet_db=-30))
    """

    compression: float = numeric(0.75, _COMPRESSING)
    least_periods: float = numeric(3.2, POSITIVE)
    least_lag_s: float = numeric(0.0025, POSITIVE)
    stray_cost: float = numeric(0.05, NONNEGATIVE)
    most_stray_cost: float = numeric(0.5, NONNEGATIVE)
    step_cost: float = numeric(0.05, NONNEGATIVE)
    most_step_cost: float = numeric(0.6, NONNEGATIVE)
    voicing_cost: float = numeric(0.4, NONNEGATIVE)
    unvoiced_score: float = numeric(0.25, REAL)
    mute_score: float = numeric(0.4, REAL)
    quiet_db: float = numeric(-17.0, REAL)
    quiet_score: float = numeric(0.025, NONNEGATIVE)
    sharpness: float = numeric(8.0, POSITIVE)
    agreeing: float = numeric(0.25, NONNEGATIVE)
    reach: float = numeric(0.6, NONNEGATIVE)


class LineRules(Checked):
    """How a contour is cut into notes, under any ``Style``.

    Attributes:
        shortest_s, quietest: Briefer notes are dropped, as are those with less power at their peak.
        centre_spread: The semitones by which a note's centre may differ from its first frame.
        degrees: Of freedom, of each frame's error in pitch.
        brevity_cost: The nats for a note of no length, falling to none at the style's shortest.
        most_doubt: The largest factor on a quiet frame's variance.
        most_rise_db, most_dip_db, most_peak: Stronger signs of an onset count for no more.
        flux_floor, steady_flux: Added to the spectrum's sum, and to the flux around a peak.
        earliest_onset_s: How long before the pitch changes the onset may come.
        onset_pull: The flux that is worth moving an onset by a frame.
        abrupt: Under this ratio of power 30 ms before and after, an onset is moved to its sample.
        trim: The share of the pitches at each extreme that a note's centre leaves out.
        least_agreement: Of the notes on one tuning. With less, the intonation is taken as free.

    Example:
        >>> model = oscillator.Model(line_rules=oscillator.LineRules(shortest_s=0.15))
    """

    shortest_s: float = numeric(0.07, NONNEGATIVE)
    quietest: float = numeric(1e-3, NONNEGATIVE)
    centre_spread: float = numeric(5.0, POSITIVE)
    degrees: float = numeric(3.5, POSITIVE)
    brevity_cost: float = numeric(15.0, NONNEGATIVE)
    most_doubt: float = numeric(100.0, POSITIVE)
    most_rise_db: float = numeric(20.0, NONNEGATIVE)
    most_dip_db: float = numeric(15.0, NONNEGATIVE)
    most_peak: float = numeric(10.0, NONNEGATIVE)
    flux_floor: float = numeric(5.0, POSITIVE)
    steady_flux: float = numeric(0.015, POSITIVE)
    earliest_onset_s: float = numeric(0.03, NONNEGATIVE)
    onset_pull: float = numeric(0.005, NONNEGATIVE)
    abrupt: float = numeric(0.02, NONNEGATIVE)
    trim: float = numeric(0.2, PROBABILITY)
    least_agreement: float = numeric(0.5, PROBABILITY)


class LiveRules(Checked):
    """How ``Stream`` tells a line's notes. Frames last 10 ms.

    Attributes:
        lag_frames: How long the tracker may still change a frame.
        steady_frames, steadiness: A note starts once so many frames lie within so many semitones.
        step: The semitones from its key at which a note gives way to the next.
        dip: The factor by which power falls and then rises, to repeat a note.
        young_frames: A dip is sought in so many frames, once a note has lasted twice as many.
        memory: The share of the loudest block's power that is remembered a frame later.

    Example:
        >>> model = oscillator.Model(live_rules=oscillator.LiveRules(steady_frames=4))
    """

    lag_frames: int = count(1, least=1)
    steady_frames: int = count(2, least=1)
    steadiness: float = numeric(0.25, POSITIVE)
    step: float = numeric(0.7, POSITIVE)
    dip: float = numeric(4.0, POSITIVE)
    young_frames: int = count(10, least=3)
    memory: float = numeric(0.999, PROBABILITY)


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
        >>> model = oscillator.Model(styles=(oscillator.Style(vibrato=0.4, vibrato_hz=7),))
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
