"""The beats of notes that keep to the tempo map that came with them."""

from contextlib import suppress

import numpy as np
from jaxtyping import Float

from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.limits import MOST_NOTES
from jaxtrans.core.music.tempo_map import USUAL_BPM, USUAL_METRE, TempoMap
from jaxtrans.core.results.beats import Beats, is_compound, parse_metre
from jaxtrans.core.results.transcription import Transcription

_GRID = 24  # steps in a quarter note, which hold its thirty-seconds and its sextuplets
_EXACT = 0.004  # quarter notes; one in five onsets comes this near the grid by chance
_LEAST_SHARE = 0.8  # of the onsets that must lie on the grid, and of the barlines on a beat


def stated_beats(notes: Transcription) -> Beats | None:
    """None if the map is not the music's, or has metres that ``Beats`` cannot hold."""
    stated = notes.tempo_map
    if stated is None or not notes.notes or not (stated.engraved or _is_kept(stated, notes)):
        return None
    metres = stated.metres or ((stated.tempos[0][0], *USUAL_METRE),)
    starts = stated.quarters([time_s for time_s, _, _ in metres])
    lengths = np.array([4 * count / unit for _, count, unit in metres])
    end = float(stated.quarters(notes.duration_s)) - _EXACT
    is_pickup = len(metres) > 1 and starts[1] - starts[0] < min(lengths[0], lengths[1]) + _EXACT
    first = int(is_pickup and starts[1] - starts[0] < lengths[1] - _EXACT)
    if not starts[first] < end < starts[0] + MOST_NOTES * lengths.min():
        return None
    with suppress(JaxtransError):
        metre = parse_metre(metres[first][1:])
        beat = (12 if is_compound(metre) else 4) / metre[1]
        spans = zip(starts, [*(starts[1:] - _EXACT), end], lengths, strict=True)
        barlines = np.concatenate([np.arange(*span) for span in spans][first:]) - starts[first]
        if (on_beat := _on_grid(barlines, beat)).mean() >= _LEAST_SHARE:
            numbers = np.arange(-((starts[first] + _EXACT) // beat), (end - starts[first]) / beat)
            edges_s = stated.seconds(starts[first] + beat * np.append(numbers, numbers[-1] + 1))
            downbeat = np.isin(numbers, (barlines[on_beat] / beat).round())
            bpm = 60 / np.diff(edges_s)
            return Beats(edges_s[:-1].round(9) + 0.0, downbeat, bpm, bpm, bpm, metre)
    return None


def _is_kept(stated: TempoMap, notes: Transcription) -> bool:
    """Programs write 4/4 at 120 when they know nothing, so that states nothing."""
    usual = all(bpm == USUAL_BPM for _, bpm in stated.tempos)
    if not stated.metres or (usual and all(each[1:] == USUAL_METRE for each in stated.metres)):
        return False
    onsets = stated.quarters(np.unique([note.onset_s for note in notes]))
    return bool(_on_grid(onsets, 1 / _GRID).mean() >= _LEAST_SHARE)


def _on_grid(quarters: Float[np.ndarray, " place"], step: float) -> np.ndarray:
    return np.abs(quarters - step * (quarters / step).round()) < _EXACT
