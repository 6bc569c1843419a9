"""Finding the strokes of a drum kit, and whether there is a kit at all."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import jax
import numpy as np
from jaxtyping import Float

from jaxtrans.audio.chunks import Chunk, chunks
from jaxtrans.audio.recording import Recording
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.fields import POSITIVE, PROBABILITY, Checked, numeric
from jaxtrans.core.music.drums import DRUMS, PIECES, STROKE_S
from jaxtrans.core.music.note import Note
from jaxtrans.core.runtime.devices import map_batched
from jaxtrans.core.runtime.executables import kept
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.core.runtime.progress import track
from jaxtrans.models.base import shipped
from jaxtrans.models.parts.drum_network import (
    HOP,
    HOP_S,
    PADDING,
    REACH,
    WEIGHT_NAMES,
    DrumOutput,
    drum_features,
    hear_drums,
)

_CHUNK_FRAMES = 512 + 2 * REACH


class DrumRules(Checked):
    """Which peaks of the drum network's output are strokes.

    >>> model = events.Model(drums=events.DrumRules(least_confidence=0.5))

    Attributes:
        least_confidence: A less likely stroke is left out.
        sure_playing: With ``auto``, there are drums only if the mean chance that a kit plays is
            this high somewhere,
        least_playing: and a stroke counts only where it is this high.
        playing_s: How far on each side that mean reaches.
    """

    least_confidence: float = numeric(0.3, PROBABILITY)
    sure_playing: float = numeric(0.7, PROBABILITY)
    least_playing: float = numeric(0.2, PROBABILITY)
    playing_s: float = numeric(4.0, POSITIVE)


def find_strokes(rules: DrumRules, recording: Recording, *, named: bool) -> list[Note]:
    """In order of time. Unless the user has ``named`` drums, they must be plain to hear."""
    heard = listen_for_drums(recording)
    strokes = read_strokes(rules, heard)
    if not named:
        playing = _running_mean(heard.playing, round(rules.playing_s / HOP_S))
        counts = (playing >= rules.least_playing) & (playing.max() >= rules.sure_playing)
        strokes = [note for note in strokes if counts[int(note.onset_s / HOP_S)]]
    end_s = recording.duration_s
    return [replace(n, offset_s=min(n.offset_s, end_s)) for n in strokes if n.onset_s < end_s]


def listen_for_drums(recording: Recording) -> DrumOutput:
    """The network's output as chances. Chunks overlap by its reach, so the cuts have no effect."""

    def features(chunk: Chunk) -> Float[np.ndarray, "frame feature"]:
        samples = recording.read(chunk.start * HOP - PADDING, chunk.size * HOP + 2 * PADDING)
        return drum_features(samples)

    pieces = chunks(-(-recording.num_samples // HOP), _CHUNK_FRAMES, REACH)
    heard = map_batched(kept(drum_chances), drum_weights(), map(features, pieces))
    own = [
        [np.asarray(each)[chunk.own] for each in output]
        for chunk, output in zip(track(pieces, "Listening for drums"), heard, strict=True)
    ]
    return DrumOutput(*map(np.concatenate, zip(*own, strict=True)))


@cache
def drum_weights() -> dict[str, np.ndarray]:
    return {name: np.asarray(shipped("drums", name)(), np.float32) for name in WEIGHT_NAMES}


@precise()
def drum_chances(
    weights: Mapping[str, AnyArray], features: Float[AnyArray, "frame feature"]
) -> DrumOutput:
    """Chances in place of log odds, averaged over the networks whose weights are stacked."""
    heard = jax.vmap(hear_drums, (0, None))(weights, features[:, None])
    chances = DrumOutput(*map(jax.nn.sigmoid, heard))._replace(force=heard.force)
    return DrumOutput(*(each.mean(axis=(0, 1)) for each in chances))


def read_strokes(rules: DrumRules, heard: DrumOutput) -> list[Note]:
    """A stroke has all the chance within a frame of its peak, and lies at the centre of that.

    The chance is that given a kit, since whether there is one is decided over a longer time.
    """
    onset = heard.onset / np.maximum(heard.playing, max(rules.least_playing, 1e-6))[:, None]
    padded, frames = np.pad(onset, ((2, 2), (0, 0))), len(heard.onset)
    earlier, before, at, after, later = (padded[shift:][:frames] for shift in range(5))
    mass = before + at + after
    peaks = (at > np.maximum(earlier, before)) & (at >= np.maximum(after, later))
    strokes, keys = [], list(PIECES.values())
    for frame, piece in zip(*np.nonzero(peaks & (mass >= rules.least_confidence)), strict=True):
        cell, (plain, variant) = (frame, piece), keys[piece]
        onset_s = round(float(frame + (after[cell] - before[cell]) / mass[cell]) * HOP_S, 4)
        key = variant[0] if variant and heard.variant[cell] > 0.5 else plain[0]
        velocity = round(127 * float(np.clip(heard.force[cell], 0.01, 1)))
        confidence = round(min(float(mass[cell]), 1.0), 4)
        strokes.append(
            Note(onset_s, round(onset_s + STROKE_S, 4), key, velocity, DRUMS, confidence)
        )
    return _ended(sorted(strokes))


def _ended(strokes: list[Note]) -> list[Note]:
    """Each stroke ends, at the latest, at the next on its key."""
    next_s: dict[int, float] = {}
    for index, note in reversed(list(enumerate(strokes))):
        strokes[index] = replace(note, offset_s=min(note.offset_s, next_s.get(note.pitch, np.inf)))
        next_s[note.pitch] = note.onset_s
    return strokes


def _running_mean(values: Float[AnyArray, " frame"], reach: int) -> Float[np.ndarray, " frame"]:
    sums, index = np.append(0, np.cumsum(values, dtype=float)), np.arange(len(values))
    first, last = np.maximum(index - reach, 0), np.minimum(index + reach + 1, len(values))
    return (sums[last] - sums[first]) / (last - first)
