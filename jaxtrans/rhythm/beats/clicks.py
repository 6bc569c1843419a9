"""A click track's beats, read straight from its clicks.

The networks learned from music, and a metronome is unlike any. It is known by its brief sounds at
even intervals, with near silence between, which are copies of at most three: the accent, the beat
and a subdivision.
"""

from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import fft

from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.music.known import FASTEST_BPM, SLOWEST_BPM, Known
from jaxtrans.core.results.beats import Beats, is_compound
from jaxtrans.rhythm.beats.steady import steadied

Times = Float[np.ndarray, " click"]
Kinds = Int[np.ndarray, " click"]

_FRAME, _FRAMES_AT_ONCE = 32, 2**15  # the envelope is the peak of each 2 ms
_FRAME_S = _FRAME / RATE_HZ
_AUDIBLE, _ABOVE_NOISE = 0.04, 3.0  # a click passes this share of the peak, and times the median
_LEAST_GAP_S = 0.03  # between two clicks; a shorter dip is within one
_LONGEST_S, _FEWEST = 0.16, 6
_UNEVENNESS, _LEAST_EVEN = 0.06, 0.85  # between neighbouring intervals, and the share within it
_WINDOW = 1024  # samples of a click that are compared
_BAND_EDGES = np.unique(np.geomspace(4, _WINDOW // 2, 40).astype(int))  # in bins
_ALIKE, _SAME_LEVEL_DB = 0.9, 1.5  # copies have spectra with this cosine, and levels this near
_MOST_KINDS, _MOST_STRAYS = 3, 2  # a stray has no copy, as when an excerpt cuts a click
_LOWEST_HZ = 250  # a sound that centres lower is a drum
_QUICK_BPM = 200  # clicks past this, accented in pairs, are eighths
_MOST_PER_BAR = 15


def click_beats(recording: Recording, known: Known) -> Beats | None:
    """The beats on the clock of the recording's source, or None if it is no click track."""
    if (time_s := _even_bursts(recording)) is None:
        return None
    if (kinds := _kinds(recording, time_s)) is None:
        return None
    accented, rate = kinds == 0, 60 / np.median(np.diff(time_s))
    if accented.all() or not _is_regular(accented):
        accented[:] = False
    first, per_bar = int(accented.argmax()), _usual_spacing(accented)
    if known.bpm and rate < known.bpm / np.sqrt(2):  # the user counts between the clicks
        count = round(known.bpm / rate + 0.1)
        places = np.arange((len(time_s) - 1) * count + 1) / count
        time_s = np.interp(places, np.arange(len(time_s)), time_s)
        accented, rate = np.isin(places, np.flatnonzero(accented)), rate * count
    else:
        count = _clicks_per_beat(kinds, per_bar, rate, known)
        beats = slice(first % count, None, count)
        time_s, accented, rate = time_s[beats], accented[beats], rate / count
    if len(time_s) < 2 or not 0.98 * SLOWEST_BPM < rate < 1.02 * FASTEST_BPM:
        return None

    per_bar = _usual_spacing(accented)
    if not 1 < per_bar <= _MOST_PER_BAR or known.per_bar not in (None, per_bar):
        per_bar = known.per_bar or 4
        accented = (np.arange(len(time_s)) - accented.argmax()) % per_bar == 0
    time_s, error = steadied(time_s, np.ones(len(time_s), bool))
    bpm = 60 / np.pad(np.diff(time_s), (0, 1), "edge")
    error = np.where(np.isnan(error), _FRAME_S * bpm / 60, error)
    metre = known.metre or ((3 * per_bar, 8) if count == 3 and per_bar <= 4 else (per_bar, 4))
    time_s = recording.start_s + time_s.clip(0)
    return Beats(time_s, accented, bpm, bpm * (1 - error), bpm * (1 + error), metre)


def _even_bursts(recording: Recording) -> Times | None:
    """When each sound starts, if all are brief and they keep a tempo."""
    span, peaks = _FRAME * _FRAMES_AT_ONCE, []
    for start in range(0, recording.num_samples, span):
        count = min(span, recording.num_samples - start)
        frames = recording.read(start, count + -count % _FRAME).reshape(-1, _FRAME)
        peaks.append(np.abs(frames).max(axis=1))
    envelope = np.concatenate(peaks)
    floor = max(_AUDIBLE * envelope.max(), _ABOVE_NOISE * np.median(envelope))
    loud_s = _FRAME_S * np.flatnonzero(envelope > floor)
    starts_s = loud_s[np.diff(loud_s, prepend=-np.inf) > _LEAST_GAP_S]
    ends_s = loud_s[np.diff(loud_s, append=np.inf) > _LEAST_GAP_S]
    if len(starts_s) < _FEWEST or (ends_s - starts_s).max() > _LONGEST_S:
        return None
    changes = np.abs(np.diff(np.log(np.diff(starts_s))))
    if starts_s[0] == 0 and changes[0] > _UNEVENNESS:  # the audio starts within a click
        starts_s, changes = starts_s[1:], changes[1:]
    return starts_s if np.mean(changes < _UNEVENNESS) >= _LEAST_EVEN else None


def _kinds(recording: Recording, time_s: Times) -> Kinds | None:
    """Each click's sound, numbered from the rarest. Of two as rare, the louder or higher leads."""
    bands = np.array([_band_powers(recording, each) for each in time_s])
    power = bands.sum(axis=1) + 1e-12
    shapes, level_db = np.sqrt(bands / power[:, None]), 10 * np.log10(power)
    centre_hz = bands @ _BAND_EDGES / power * RATE_HZ / _WINDOW
    if np.mean(centre_hz < _LOWEST_HZ) * len(time_s) > _MOST_STRAYS:
        return None
    for tolerance_db in (_SAME_LEVEL_DB, np.inf):  # a mechanical metronome's level wanders
        left, groups = np.ones(len(time_s), bool), list[np.ndarray]()
        while left.any() and len(groups) < _MOST_KINDS + _MOST_STRAYS:
            one = left.argmax()
            same = (shapes @ shapes[one] > _ALIKE) & (abs(level_db - level_db[one]) < tolerance_db)
            groups.append(left & same)
            left &= ~same
        groups = [group for group in groups if group.sum() > 1]
        if len(groups) <= _MOST_KINDS and len(time_s) - np.sum(groups) <= _MOST_STRAYS:
            stress = level_db + 6 * np.log2(centre_hz + 1)  # an octave counts as twice as loud
            groups.sort(key=lambda group: (-_usual_spacing(group), -stress[group].mean()))
            return np.select(groups, list(range(len(groups))), len(groups) - 1)
    return None


def _band_powers(recording: Recording, time_s: float) -> Float[np.ndarray, " band"]:
    samples = recording.read(round(time_s * RATE_HZ) - 2 * _FRAME, _WINDOW)
    return np.add.reduceat(np.abs(fft.rfft(samples)) ** 2, _BAND_EDGES)


def _clicks_per_beat(kinds: Kinds, per_bar: int, rate: float, known: Known) -> int:
    """More than one if the user says so, if a third sound subdivides, or if they are too quick."""
    if known.bpm:
        return max(1, round(rate / known.bpm))
    if known.metre and is_compound(known.metre) and per_bar == known.metre[0]:
        return 3
    if kinds.max() == 2 and _is_regular(stressed := kinds < 2):
        count = _usual_spacing(stressed)
        if count > 2 or per_bar > 2 * count or rate > _QUICK_BPM:  # or it is 4/4's second stress
            return count
    if rate > _QUICK_BPM and per_bar == 2:
        return 2
    counts = (count for count in range(1, 9) if rate / count < 1.02 * FASTEST_BPM)
    return next((count for count in counts if per_bar % count == 0), 2)


def _usual_spacing(marked: Bool[np.ndarray, " click"]) -> int:
    """The clicks from one marked click to the next; zero if fewer than two are marked."""
    return int(np.bincount(np.diff(np.flatnonzero(marked)), minlength=1).argmax())


def _is_regular(marked: Bool[np.ndarray, " click"]) -> bool:
    """Whether most bars are as long as the one before."""
    same = [a == b for a, b in pairwise(np.diff(np.flatnonzero(marked)))]
    return 3 * sum(same) >= 2 * len(same)
