"""Giving any model's notes to parts, by timbre, range and continuity of voice.

Each round leads the voices, and then refits every part's timbre and register to its notes. One
timbre serves the whole recording, which keeps the parts from trading places.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxtrans.audio.loudness import Analyser
from jaxtrans.core.music.instruments import INSTRUMENTS, TIMBRE_MEMBERS, members
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY
from jaxtrans.models.eigen.attribution import by_key, note_spectra
from jaxtrans.models.eigen.bank import PITCHES, Eigeninstruments
from jaxtrans.models.eigen.voices import lead
from jaxtrans.priors.templates import normalised

_TIMBRE = 25.0  # the counts that a long note's spectrum is worth
_OUT_OF_RANGE = 8.0  # nats
_ROUNDS = 3
_NETWORK_WEIGHT = 1.0  # of the network's log chance of a part's timbre
_NETWORK_DOUBT = 0.03  # is added to that chance, since any one note can mislead


def hear(
    analyse: Analyser, bank: Eigeninstruments, notes: Sequence[Note], parts: Sequence[str]
) -> np.ndarray:
    """Each note's spectrum, shared out under one timbre for all, which favours no part."""
    generic = bank.spectra(bank.first_weights([*parts, ""]).mean(axis=0, keepdims=True))
    return note_spectra(analyse, notes, np.zeros(len(notes), int), generic)


def assign(
    bank: Eigeninstruments,
    notes: Sequence[Note],
    counts: Float[np.ndarray, "note bin"],
    parts: Sequence[str],
    timbres: Float[np.ndarray, "note timbre"],
) -> Int[np.ndarray, " note"]:
    """Each note's part. ``notes`` are in order of onset, and ``counts`` are their spectra.

    ``timbres`` has each note's chance of each of ``TIMBRES``.
    """
    table = np.array([(note.onset_s, note.offset_s, note.pitch) for note in notes])
    pitch, keys = table[:, 2:], table[:, 2].astype(int) - LOWEST_KEY
    concentration = _TIMBRE * np.sqrt((table[:, 1:2] - table[:, :1]).clip(0, 0.5) / 0.5)
    heard = (concentration * normalised(counts + 1e-9)).astype(np.float32)
    playable, weights = bank.playable(parts), bank.first_weights(parts)
    allowed = part_timbres = np.array([_timbres_of(part) for part in parts], float)
    middles = playable @ PITCHES / playable.sum(axis=1)
    chords = np.array([_plays_chords(bank, part) for part in parts])

    # Registers start as equal shares of the notes, in the order of the instruments' ranges.
    ranks = middles.argsort(kind="stable").argsort()
    centres, widths = np.quantile(pitch, (ranks + 0.5) / len(parts)), np.full(len(parts), 12.0)
    for _ in range(_ROUNDS):
        costs = _timbre_costs(heard, keys, bank.spectra(weights))
        costs -= _NETWORK_WEIGHT * np.log(timbres @ part_timbres.T + _NETWORK_DOUBT)
        costs += _OUT_OF_RANGE * ~playable[:, keys].T
        costs += 0.5 * ((pitch - centres) / widths) ** 2 + np.log(widths)
        chosen = lead(table, costs, centres, chords)
        totals = by_key(notes, chosen, heard, len(parts))
        weights = refit(bank, weights, totals)
        mine = chosen[:, None] == np.arange(len(parts))
        centres = ((mine * pitch).sum(axis=0) + centres) / (mine.sum(axis=0) + 1)
        widths = np.sqrt(
            ((mine * (pitch - centres) ** 2).sum(axis=0) + 5 * 8**2) / (mine.sum(axis=0) + 5)
        )
        if not all(parts):
            usual = (mine.T @ timbres + 1e-6) * allowed
            part_timbres = usual / usual.max(axis=1, keepdims=True)
            chords = np.array([_overlapping(table[each]) for each in mine.T])
    return chosen


def refit(
    bank: Eigeninstruments,
    weights: Float[np.ndarray, "part eigen"],
    totals: Float[np.ndarray, "part key bin"],
) -> Float[np.ndarray, "part eigen"]:
    """Eqs. 11 and 12, with the counts of each part and key known."""
    used = totals.any(axis=(0, 2))
    basis = bank.basis[:, used].mean(axis=2).reshape(len(bank.basis), -1)
    counts, weights = totals[:, used].reshape(len(totals), -1), weights.astype(np.float32)
    for _ in range(10):
        weights = normalised(weights * ((counts / (weights @ basis + 1e-5)) @ basis.T + 1))
    return weights


def _timbre_costs(
    heard: Float[np.ndarray, "note bin"], keys: Int[np.ndarray, " note"], spectra: np.ndarray
) -> Float[np.ndarray, "note part"]:
    costs, logs = np.zeros((len(keys), len(spectra))), np.log(spectra + 1e-4)
    for key in np.unique(keys):
        costs[keys == key] = -heard[keys == key] @ logs[:, key].T
    return (costs - costs.min(axis=1, keepdims=True)).clip(max=6)  # any one note can mislead


def _timbres_of(part: str) -> list[bool]:
    """Which of ``TIMBRES`` a part may have; any, if nothing is known of it."""
    allowed = [not set(members(part)).isdisjoint(each) for each in TIMBRE_MEMBERS.values()]
    return allowed if any(allowed) else [True] * len(allowed)


def _plays_chords(bank: Eigeninstruments, part: str) -> bool:
    names = [bank.names[index] for index in bank.allowed(part)]
    return all(name not in INSTRUMENTS or INSTRUMENTS[name].chords for name in names)


def _overlapping(table: Float[np.ndarray, "note 3"]) -> bool:
    """Whether a third of the notes start well before an earlier one ends."""
    ends_s = np.maximum.accumulate(table[:, 1])
    return bool(3 * (ends_s[:-1] - table[1:, 0] > 0.15).sum() > len(table))
