"""Leading voices through a list of notes, by beam search."""

import numpy as np
from jaxtyping import Bool, Float, Int

_BEAM = 24
# Costs, in nats:
_LEAP = 0.25  # for each semitone, up to an octave
_OVERLAP = 12.0  # of two notes in a part that plays one at a time
_CROSSING = 1.5  # of two parts, against their usual order
_STRAY = 12.0  # of a note that belongs to no line, as a false one does


def lead(
    notes: Float[np.ndarray, "note 3"],
    costs: Float[np.ndarray, "note part"],
    centres: Float[np.ndarray, " part"],
    chords: Bool[np.ndarray, " part"],
) -> Int[np.ndarray, " note"]:
    """Each note's part. ``notes`` are rows of onset, offset and pitch, in order of onset."""
    (count, size), line = costs.shape, ~chords
    _, offsets_s, pitches = np.vstack([notes, [0, -1e9, 60]]).T  # the last stands for no note
    order = np.sign(centres[:, None] - centres) * np.outer(line, line)
    above, below, mix = order > 0, order < 0, np.random.default_rng(0).random(size)
    last, total, trail = np.full((1, size), count), np.zeros(1), []
    for note, (onset_s, offset_s, pitch) in enumerate(notes):
        interval, shared_s = pitch - pitches[last], np.minimum(offsets_s[last], offset_s) - onset_s
        memory = line * np.exp(np.minimum(shared_s, 0) / 2)
        busy = ((shared_s - 0.06) / 0.15).clip(0, 1)
        step = _LEAP * (memory * np.minimum(np.abs(interval), 12) + (1 - memory) * 5)
        step += _OVERLAP * busy * line + costs[note]
        step += _CROSSING * ((busy * (interval < 0)) @ above.T + (busy * (interval > 0)) @ below.T)
        stray = np.full(len(last), _STRAY + costs[note].min())
        totals = (total[:, None] + np.column_stack([step, stray])).ravel()
        best = totals.argsort(kind="stable")[: 3 * _BEAM]
        parent, part = np.divmod(best, size + 1)
        grown = np.where(np.arange(size) == part[:, None], note, last[parent])
        kept = np.sort(np.unique((grown * line) @ mix, return_index=True)[1])[:_BEAM]
        last, total = grown[kept], totals[best[kept]]
        trail.append(np.stack([parent[kept], part[kept]]).astype(np.int8))
    parts, at = np.zeros(count, int), 0
    for note in reversed(range(count)):
        at, parts[note] = trail[note][:, at]
    return np.where(parts == size, costs.argmin(axis=1), parts)
