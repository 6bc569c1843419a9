"""Drums in the model: each stroke sounds its piece's template, with an amplitude of its own."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxtrans.audio.spectrogram import bin_pitches
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.fields import POSITIVE, Checked, numeric
from jaxtrans.core.masks import extended
from jaxtrans.core.music.drums import DRUMS, NUM_PIECES, PIECE_OF, STROKE_S
from jaxtrans.core.music.note import Note
from jaxtrans.priors.gamma import Gamma
from jaxtrans.priors.templates import normalised

# For kick, snare, hi-hat, toms and cymbals: the middle and the spread of a spectrum, in semitones.
_HUMPS = np.array([(38, 14), (85, 30), (118, 12), (52, 16), (112, 16)])
_FADES_S = np.array([0.07, 0.1, 0.06, 0.15, 0.4], np.float32)
_PIECES_BY_KEY = np.array([PIECE_OF.get(key, 0) for key in range(128)], np.int32)


def _smooth_spectra() -> Float[np.ndarray, "piece bin"]:
    distance = (bin_pitches() - _HUMPS[:, :1]) / _HUMPS[:, 1:]
    return normalised(np.exp(-0.5 * distance**2) + 0.02)


class KitPrior(Checked):
    """What is known of the sound of kick, snare, hi-hat, toms and cymbals before they are heard.

    >>> model = events.Model(kit=events.KitPrior(concentration=100.0))

    Attributes:
        templates: The modes of their templates.
        concentration: The counts that a template must hear to move halfway to them.
        fades_s: The time constant with which each dies away.
    """

    templates: Any = numeric(_smooth_spectra, POSITIVE, (NUM_PIECES, "bin"))
    concentration: float = numeric(1500.0, POSITIVE)
    fades_s: Any = numeric(_FADES_S, POSITIVE, (NUM_PIECES,))

    def template_prior(self) -> Gamma:
        counts = self.concentration * self.templates
        return Gamma(counts + 1, counts.sum(axis=1, keepdims=True))


class Strokes(NamedTuple):
    """A fixed number of places for strokes. ``key`` is General MIDI's; an empty place has 0."""

    key: Int[AnyArray, " stroke"]
    onset_s: Float[AnyArray, " stroke"]
    velocity: Float[AnyArray, " stroke"]
    confidence: Float[AnyArray, " stroke"]

    @classmethod
    def of(cls, notes: Sequence[Note], start_s: float, places: int) -> "Strokes":
        """Timed from ``start_s``. Those that are no piece of the kit are left out."""
        rows = [(n.pitch, n.onset_s - start_s, n.velocity, n.confidence) for n in notes]
        table = np.array([row for row in rows if row[0] in PIECE_OF][:places], np.float32)
        key, *others = table.reshape(-1, 4).T
        return cls(key.astype(np.int32), *others).extended(places)

    def extended(self, places: int) -> "Strokes":
        return Strokes(*(extended(each, places) for each in self))

    def pieces(self) -> Int[AnyArray, " stroke"]:
        return jnp.asarray(_PIECES_BY_KEY)[self.key]

    def notes(self) -> list[Note]:
        rows = zip(*(np.asarray(each, float).round(4) for each in self), strict=True)
        return [
            Note(onset_s, round(onset_s + STROKE_S, 4), int(key), round(velocity), DRUMS, chance)
            for key, onset_s, velocity, chance in rows
            if key
        ]
