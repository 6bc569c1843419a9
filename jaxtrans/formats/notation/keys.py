"""Keys and spelling, with statistics counted in real scores.

A note's *name* is its place on the line of fifths: F is -1, C is 0, G is 1 and F# is 6. One Markov
chain finds the local key of each bar, and a slower one finds the home key, which gives the key
signature. Each note is then named for its local key, its line and the notes struck with it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxtrans.core.music.key import MINOR, TONICS, Key
from jaxtrans.core.viterbi import viterbi

REACH = 24  # tables of names run this many fifths each way
_NEIGHBOURS = 12  # notes that are searched for the next one in a line
_NOTES_A_BAR = 10  # more notes than this in a bar add no more evidence: they repeat each other
_HOME_TRUST = 0.2  # the power of a bar's evidence for the home key, as local keys last several bars
_NEW_SIGNATURE = -9.0  # so that a change takes some sixteen bars far from home
_CHORD_TRUST = 0.5
_FEW_CHORDS = 0.5  # a piece is a lone line if fewer of its notes are struck with another


class KeyStatistics(NamedTuple):
    """Log probabilities. Pitch classes, keys and names are counted from the tonic."""

    degree: Float[np.ndarray, "mode 12"]  # of any note
    bass: Float[np.ndarray, "mode 12"]  # of the lowest note in a bar
    modulation: Float[np.ndarray, "mode 24"]  # of the next bar's local key
    visit: Float[np.ndarray, "mode 24"]  # of a bar's local key, given the home key
    opening: Float[np.ndarray, "mode 24"]  # and of the first bar's
    name: Float[np.ndarray, "mode arrival departure name"]  # given the steps before and after
    interval: Float[np.ndarray, " name"]  # of a name, counted from one struck with it


class Pitches(NamedTuple):
    """Notes in order of onset. ``start`` is in any unit, and equal for those struck together."""

    pitch: Int[np.ndarray, " note"]
    start: Float[np.ndarray, " note"]
    bar: Int[np.ndarray, " note"]


def find_keys(
    notes: Pitches, statistics: KeyStatistics, given: Key | None = None
) -> tuple[list[Key], Int[np.ndarray, " note"]]:
    """The home key in each bar, and each note's name. A ``given`` key is the opening one."""
    fits, visits = key_fits(notes, statistics), from_each_key(statistics.visit)
    chances = np.exp(fits - fits.max(axis=1, keepdims=True))
    local = viterbi(fits, from_each_key(statistics.modulation))
    home_fits = _HOME_TRUST * visits.T[local]
    home_fits[0] += np.log(np.exp(from_each_key(statistics.opening)) @ (chances[0] + 1e-9)) / 2
    home_fits[0] += from_each_key(statistics.opening)[:, local[0]] / 2
    if given is not None:
        home_fits[:, given.number] -= _NEW_SIGNATURE / 16
        home_fits[0, np.arange(24) != given.number] = -np.inf
    home = viterbi(home_fits, _NEW_SIGNATURE * (1 - np.eye(24)) * (1 if given is None else 4))
    homes = [given if given and given.number == each else Key.numbered(each) for each in home]
    # The local keys are found again, now that it is known which are near home.
    local = viterbi(fits + _HOME_TRUST * visits[home], from_each_key(statistics.modulation))
    centres = [key.fifths + 2 * key.minor for key in homes]  # minor keys visit the sharp side
    keys = [Key.numbered(each, near) for each, near in zip(local, centres, strict=True)]
    return homes, _spell(notes, keys, statistics)


def key_fits(notes: Pitches, statistics: KeyStatistics) -> Float[np.ndarray, "bar 24"]:
    """The log likelihood of each bar in each key."""
    counts, degrees = np.zeros((notes.bar[-1] + 1, 12)), (np.arange(12)[:, None] - TONICS) % 12
    np.add.at(counts, (notes.bar, notes.pitch % 12), 1)
    counts = counts**0.7
    total = counts.sum(axis=1, keepdims=True)
    fits = counts * _NOTES_A_BAR / total.clip(_NOTES_A_BAR) @ statistics.degree[MINOR, degrees]
    return fits + (total > 0) * statistics.bass[MINOR, degrees][lowest_pitches(notes) % 12]


def lowest_pitches(notes: Pitches) -> Int[np.ndarray, " bar"]:
    lowest = np.full(notes.bar[-1] + 1, 128)
    np.minimum.at(lowest, notes.bar, notes.pitch)
    return lowest


def relative(key: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The number that ``other`` would have if ``key`` were transposed to C."""
    return (TONICS[other] - TONICS[key]) % 12 + 12 * MINOR[other]


def from_each_key(table: Float[np.ndarray, "mode 24"]) -> Float[np.ndarray, "24 24"]:
    every = np.arange(24)
    return table[MINOR[:, None], relative(every[:, None], every)]


def semitone_steps(notes: Pitches) -> tuple[Int[np.ndarray, " note"], ...]:
    """Where the notes before and after lie in each one's line: a semitone under (0) or over (2)."""

    def onward(pitch: np.ndarray, start: np.ndarray) -> np.ndarray:
        pitches, starts = (
            sliding_window_view(np.r_[each, np.full(_NEIGHBOURS, np.inf)], _NEIGHBOURS + 1)
            for each in (pitch, start)
        )
        step = pitches - pitches[:, :1]
        in_line = (starts > starts[:, :1]) & (np.abs(step) <= 2) & (step != 0)
        step = step[np.arange(len(step)), in_line.argmax(axis=1)]
        return 1 + np.where(np.abs(step) == 1, step, 0).astype(int)

    return onward(notes.pitch[::-1], -notes.start[::-1])[::-1], onward(notes.pitch, notes.start)


def struck_together(notes: Pitches) -> tuple[Int[np.ndarray, " pair"], ...]:
    """The indices of both notes of each pair in a chord, each way round."""
    lags = range(1, min(6, len(notes.start)))
    firsts = [np.flatnonzero(notes.start[lag:] == notes.start[:-lag]) for lag in lags]
    seconds = [first + lag for lag, first in zip(lags, firsts, strict=True)]
    none = [np.zeros(0, int)]
    return np.concatenate(none + firsts + seconds), np.concatenate(none + seconds + firsts)


def _spell(notes: Pitches, keys: list[Key], statistics: KeyStatistics) -> Int[np.ndarray, " note"]:
    tonic, minor = np.array([(key.tonic, key.minor) for key in keys])[notes.bar].T
    flatter = tonic - 9 + (7 * notes.pitch - tonic + 9) % 12
    names, each = flatter[:, None] + [0, 12], np.arange(len(tonic))
    arrival, departure = semitone_steps(notes)
    table = statistics.name[minor, arrival, departure]
    fits = np.take_along_axis(table, names - tonic[:, None] + REACH, axis=1)
    fits[(names < -15) | (names > 19)] = -np.inf  # no name has three sharps or flats
    # In a lone line, a double accidental is worth reading only as a leading note.
    one, other = struck_together(notes)
    doubled = (names < -8) | (names > 12) & (departure != 2)[:, None]
    fits[doubled & (len(one) < _FEW_CHORDS * len(each))] = -np.inf
    alone = names[each, fits.argmax(axis=1)]
    intervals = (names[one] - alone[other, None]).clip(-REACH, REACH)
    np.add.at(fits, one, _CHORD_TRUST * statistics.interval[intervals + REACH])
    return names[each, fits.argmax(axis=1)]
