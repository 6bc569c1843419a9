"""Where each note's partials lie in a spectrogram.

A row is one note in one frame. It has a fundamental, and gives each bin to its nearest partial.
A stroke of the part named ``drums`` has no partials, so its "comb" is a row of flat bands.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, Checked, numeric
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import pitch_to_hz

NUM_PARTIALS = 64  # number 0 is what lies under the fundamental, and the last is all that is above
_LOBE_BINS = 0.85  # the standard deviation of the main lobe of Hann's window
_TRACKED = np.arange(1, 17)  # the partials that say where the fundamental is
_STEP_CENTS = 6.0
_DRUM_BAND_HZ = 60.0
_STIFFNESS = np.array([0, 0.5, 1, 2, 4])  # times a piano string's usual inharmonicity


class Grid(NamedTuple):
    """The times of a spectrogram's frames, and the spacing of its bins."""

    time_s: Float[np.ndarray, " frame"]
    bin_hz: float


class Rows(NamedTuple):
    """In order of note. ``outside_s`` is how far the frame lies before or after the note."""

    note: Int[np.ndarray, " row"]
    frame: Int[np.ndarray, " row"]
    outside_s: Float[np.ndarray, " row"]
    age_s: Float[np.ndarray, " row"]
    unpitched: Bool[np.ndarray, " row"]


class Comb(NamedTuple):
    """Each bin's partial, and the height there of that partial's peak."""

    rows: Rows
    partial: Int[np.ndarray, "row bin"]
    shape: Float[np.ndarray, "row bin"]

    def matrix(self, num_frames: int) -> sparse.csc_array:
        """From the amplitude of each row's partials to the spectrogram, both flattened."""
        num_rows, num_bins = self.shape.shape
        columns = (self.partial + NUM_PARTIALS * np.arange(num_rows)[:, None]).ravel()
        sizes = np.bincount(columns, minlength=num_rows * NUM_PARTIALS)
        cells = (self.rows.frame[:, None] * num_bins + np.arange(num_bins)).astype(np.int32)
        entries = self.shape.ravel(), cells.ravel(), np.append(0, sizes.cumsum()).astype(np.int32)
        return sparse.csc_array(entries, (num_frames * num_bins, num_rows * NUM_PARTIALS))

    def spectra(self, amplitudes: Float[np.ndarray, "row partial"]) -> Float[np.ndarray, "row bin"]:
        return np.take_along_axis(amplitudes, self.partial, axis=1) * self.shape


class CombRules(Checked):
    """How far a note's partials reach, in time and in frequency.

    >>> jaxtrans.separation.CombRules(after_s=1.0).after_s  # for a church
    1.0

    Attributes:
        before_s: A note may sound this long before its onset, since the window hears it early.
        after_s: It may sound this long after its offset, since the room keeps it.
        range_cents: How far from its key a note's pitch is sought, in each frame.
        blur_cents: The width of a partial, from vibrato within a frame.
        attack_bins: The further width of a partial while the window lies over the onset.
        skirt: The height of a partial's wide skirt, which stands for breath, bow and hammer.
    """

    before_s: float = numeric(0.1, NONNEGATIVE)
    after_s: float = numeric(0.4, NONNEGATIVE)
    range_cents: float = numeric(60.0, NONNEGATIVE)
    blur_cents: float = numeric(4.0, NONNEGATIVE)
    attack_bins: float = numeric(1.5, NONNEGATIVE)
    skirt: float = numeric(0.06, POSITIVE)

    def rows(self, notes: Sequence[Note], grid: Grid) -> Rows:
        onsets_s, offsets_s = np.reshape([(n.onset_s, n.offset_s) for n in notes], (-1, 2)).T
        early_s, late_s = onsets_s[:, None] - grid.time_s, grid.time_s - offsets_s[:, None]
        note, frame = np.nonzero((early_s <= self.before_s) & (late_s <= self.after_s))
        outside_s = np.maximum(early_s, late_s).clip(0)
        unpitched = np.array([is_stroke(each) for each in notes], bool)[note]
        return Rows(note, frame, outside_s[note, frame], -early_s[note, frame], unpitched)

    def track(
        self,
        magnitudes: Float[np.ndarray, "frame bin"],
        grid: Grid,
        notes: Sequence[Note],
        rows: Rows,
        tuning_cents: float,
    ) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, " row"]]:
        """Each row's fundamental in Hz and its inharmonicity, where the partials are strongest."""
        reach = int(self.range_cents / _STEP_CENTS)
        cents = _STEP_CENTS * np.arange(-reach, reach + 1)
        heights = np.pad(np.sqrt(magnitudes), ((0, 0), (0, 2)))
        f0_hz, inharmonicity = np.full(len(rows.note), _DRUM_BAND_HZ), np.zeros(len(rows.note))
        for index in np.unique(rows.note[~rows.unpitched]):
            note, own = notes[index], np.flatnonzero(rows.note == index)
            stiffness = _STIFFNESS * 3e-4 * 2 ** (max(note.pitch - 60, -12) / 8)
            numbers = _TRACKED * np.sqrt(1 + stiffness[:, None] * _TRACKED**2)
            keys_hz = pitch_to_hz(note.pitch + (tuning_cents + cents) / 100)
            places = keys_hz[:, None] * numbers[:, None] / grid.bin_hz
            heard, weights = heights[rows.frame[own]], np.exp(-rows.outside_s[own] / 0.03)
            overall = _comb_sums((weights @ heard)[None], places)[0]
            stiff, centre = np.unravel_index(overall.argmax(), overall.shape)
            scores = _comb_sums(heard, places[stiff])
            scores = scores / (scores.mean(axis=1, keepdims=True) + 1e-12) * weights[:, None]
            scores[1:-1] += (scores[2:] + scores[:-2]) / 4
            best = (scores - 0.15 * np.abs(cents - cents[centre]) / 50).argmax(axis=1)
            f0_hz[own], inharmonicity[own] = keys_hz[best], stiffness[stiff]
        return f0_hz, inharmonicity

    def comb(
        self,
        rows: Rows,
        f0_hz: Float[np.ndarray, " row"],
        inharmonicity: Float[np.ndarray, " row"],
        grid: Grid,
        num_bins: int,
    ) -> Comb:
        def column(values: np.ndarray) -> np.ndarray:
            return values.astype(np.float32)[:, None]

        bins, spacing = np.arange(num_bins, dtype=np.float32), column(f0_hz / grid.bin_hz)
        squares = (bins / spacing) ** 2
        stretch = np.sqrt(1 + 4 * column(inharmonicity) * squares)
        number = np.sqrt(2 * squares / (1 + stretch))  # from f = n f0 sqrt(1 + B n^2)
        nearest = np.rint(number)
        attack = self.attack_bins * np.exp(-((rows.age_s * grid.bin_hz / 0.35) ** 2))
        widths = (
            column(_LOBE_BINS**2 + attack**2) + (bins * np.float32(self.blur_cents / 1731)) ** 2
        )
        distances = ((number - nearest) * spacing) ** 2 / widths
        skirt = np.float32(self.skirt)
        shape = np.exp(-np.minimum(distances, 60) / 2) + skirt / np.sqrt(1 + distances / 4)
        shape[(nearest == 0) | (nearest >= NUM_PARTIALS - 1)] = skirt
        shape[rows.unpitched] = 1
        return Comb(rows, nearest.clip(max=NUM_PARTIALS - 1).astype(np.int16), shape)


def is_stroke(note: Note) -> bool:
    """A drum's pitch is only the General MIDI key that names it."""
    return note.instrument == "drums"


def _comb_sums(
    heights: Float[np.ndarray, "frame bin"], places: Float[np.ndarray, "*each partial"]
) -> Float[np.ndarray, "frame *each"]:
    """The sum of the heights at each set of fractional bins. The last two bins are empty."""
    below, beyond = np.divmod(places.clip(max=heights.shape[1] - 2), 1)
    below = below.astype(int)
    return (heights[:, below] * (1 - beyond) + heights[:, below + 1] * beyond).sum(axis=-1)
