"""Counting and naming the parts of a recording, from the timbres that the network hears."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.recording import Recording
from jaxtrans.core.music.instruments import INSTRUMENTS, MOST_PARTS, TIMBRE_MEMBERS, TIMBRES
from jaxtrans.core.music.note import Note
from jaxtrans.models.parts.harmonics import LINE_TIMBRES, line_evidence

Timbres = Float[np.ndarray, "note timbre"]

# A recording has at most one part of each of the first kinds, and any number of single lines.
_CHORDAL = np.isin(
    TIMBRES, ("piano", "electric_piano", "guitar", "electric_guitar", "vibraphone", "organ")
)
_BASS = np.array(TIMBRES) == "electric_bass"
_LINES = ~(_CHORDAL | _BASS)
_EM_STEPS = 30
_DOUBT = 0.15  # added to the chance of each kind of part, since any one note can mislead
_LEAST_SHARE = 0.08  # of the notes, for a kind of part to be there
_RINGING_S = 0.12  # of a note's end, which may overlap its line's next note
_LEAST_TOGETHER = 0.4  # the share of the lines' time in which so many of them must sound at once
_FRAME_S = 0.02
_ELECTRIC_WEIGHT = 0.33  # "guitar" is never wrong for an electric one, so that needs clear evidence
_LONE_ORGAN_WEIGHT = 0.1  # an organ rarely plays one note at a time
_SUNG_SHARE = 0.55  # the network hears a fair share of voice in a reed too
_NETWORK_WEIGHT = 0.3  # of its log chance of a line's timbre, beside that from the harmonics
_NETWORK_DOUBT = 0.15  # added to that chance, so that the network can veto no timbre
_MOST_OUT_OF_RANGE = 0.08  # the share of a part's notes that its instrument may be unable to play


def count_parts(notes: Sequence[Note], timbres: Timbres) -> tuple[str, ...]:
    """The instrument of each part that plays chords or bass, and an empty name for each line."""
    timbres = _with_priors(notes, timbres)
    kinds = np.stack([timbres @ kind for kind in (_CHORDAL, _BASS, _LINES)], axis=1) + _DOUBT
    shares = np.ones(kinds.shape[1])
    for _ in range(_EM_STEPS):
        belongs = kinds * shares / (kinds @ shares)[:, None]
        shares = belongs.mean(axis=0)
    present = shares >= _LEAST_SHARE
    kind_of = np.argmax(belongs * present, axis=1)
    parts: list[str] = []
    for index, allowed in enumerate((_CHORDAL, _BASS, _LINES)):
        mine = [note for note, kind in zip(notes, kind_of, strict=True) if kind == index]
        if mine and allowed is _LINES:
            parts += [""] * _polyphony(mine)
        elif mine:
            chances = _pooled(mine, timbres[kind_of == index]) * allowed
            parts.append(_likeliest(mine, chances, TIMBRES))
    return tuple(parts[:MOST_PARTS])


def name_part(
    notes: Sequence[Note],
    timbres: Timbres,
    recording: Recording,
    classifier: Mapping[str, np.ndarray],
) -> str:
    """The network tells voices and struck instruments from the rest, and harmonics part those."""
    chances = _pooled(notes, _with_priors(notes, timbres))
    sung = _pooled(notes, timbres)[TIMBRES.index("voice")] > _SUNG_SHARE
    if sung or TIMBRES[chances.argmax()] not in (*LINE_TIMBRES, "voice"):
        return _likeliest(notes, chances, TIMBRES)
    heard = chances[[TIMBRES.index(name) for name in LINE_TIMBRES]]
    scores = line_evidence(classifier, recording, notes)
    scores += _NETWORK_WEIGHT * np.log(heard + _NETWORK_DOUBT)
    return _likeliest(notes, scores, LINE_TIMBRES)


def _with_priors(notes: Sequence[Note], timbres: Timbres) -> Timbres:
    """The network hears one note at a time, and was trained on every timbre about as often."""
    weighted = timbres.copy()
    weighted[:, TIMBRES.index("electric_guitar")] *= _ELECTRIC_WEIGHT
    if _polyphony(notes) == 1:
        weighted[:, TIMBRES.index("organ")] *= _LONE_ORGAN_WEIGHT
    return weighted / (weighted.sum(axis=1, keepdims=True) + 1e-9)


def _pooled(notes: Sequence[Note], timbres: Timbres) -> Float[np.ndarray, " timbre"]:
    weights = np.sqrt([min(note.duration_s, 1.0) for note in notes]) + 1e-3
    return np.average(timbres, axis=0, weights=weights)


def _likeliest(
    notes: Sequence[Note], scores: Float[np.ndarray, " timbre"], among: Sequence[str]
) -> str:
    """The likeliest instrument that can play the notes, or else the likeliest of all."""
    pitches = np.array([note.pitch for note in notes])
    likeliest = np.argsort(-scores, kind="stable")
    names = [name for index in likeliest for name in TIMBRE_MEMBERS[among[index]]]

    def can_play(name: str) -> bool:
        outside = (pitches < INSTRUMENTS[name].lowest) | (pitches > INSTRUMENTS[name].highest)
        return bool(outside.mean() <= _MOST_OUT_OF_RANGE)

    return next(filter(can_play, names), names[0])


def _polyphony(notes: Sequence[Note]) -> int:
    """How many notes usually sound at once."""
    starts = np.array([note.onset_s for note in notes])
    lengths = np.array([max(note.duration_s - _RINGING_S, note.duration_s / 2) for note in notes])
    edges = np.round((np.stack([starts, starts + lengths]) - starts.min()) / _FRAME_S).astype(int)
    size = edges.max() + 1
    sounding = np.cumsum(
        np.bincount(edges[0], minlength=size) - np.bincount(edges[1], minlength=size)
    )
    sounding = sounding[sounding > 0]
    return int(np.quantile(sounding, 1 - _LEAST_TOGETHER)) if len(sounding) else 1
