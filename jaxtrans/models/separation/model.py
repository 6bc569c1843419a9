"""The model that shares a block of sound among known notes."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxtrans.audio.stft import analysed, power, synthesised, window_size
from jaxtrans.core.fields import NONNEGATIVE, POSITIVE, Checked, numeric
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import pitch_to_hz
from jaxtrans.models.separation import stereo
from jaxtrans.models.separation.amplitudes import TimbrePrior
from jaxtrans.models.separation.combs import Comb, CombRules, Grid, is_stroke

_UNLIKE = 100  # semitones from one drum's key to the next, so that they share no timbre
_TOP_SHARE = 8  # above the fitted bins, the shares are those of the top eighth of them


class NoteChange(NamedTuple):
    """What becomes of a note: its amplitude is multiplied by ``gain``, and its pitch moves."""

    gain: float
    semitones: int


class Explanation(NamedTuple):
    """A block's coefficients, and the variance in them of each row and of everything else."""

    coefficients: Complex[np.ndarray, "channel frame every_bin"]
    grid: Grid
    comb: Comb
    variances: Float[np.ndarray, "row bin"]
    background: Float[np.ndarray, "frame bin"]

    def by_group(self, groups: Int[np.ndarray, " note"], size: int) -> np.ndarray:
        """The variance of each group of notes in each cell, and last the background's."""
        totals = np.zeros((size + 1, *self.background.shape), np.float32)
        totals[-1], rows = self.background, self.comb.rows
        for note, group in enumerate(groups):
            own = slice(*np.searchsorted(rows.note, [note, note + 1]))
            totals[group, rows.frame[own]] += self.variances[own]
        return totals


class Model(Checked):
    """The settings of ``separate`` and ``edit``.

    >>> jaxtrans.separation.Model(window_s=0.256).window_s  # for slow, low music
    0.256

    Attributes:
        window_s: The length of a frame, which is rounded to 16 ms times a power of two.
        highest_hz: Partials are fitted up to here.
        unexplained: The weight, in the background, of the sound that no note explains.
        diffuse: The share of a part's power that comes from no one place between the channels.
    """

    name = "separation"

    partials: CombRules = eqx.field(default_factory=CombRules)
    timbre: TimbrePrior = eqx.field(default_factory=TimbrePrior)
    window_s: float = numeric(0.128, POSITIVE)
    highest_hz: float = numeric(8000.0, POSITIVE)
    unexplained: float = numeric(0.3, NONNEGATIVE)
    diffuse: float = numeric(0.005, POSITIVE)

    def separate(
        self,
        samples: Float[np.ndarray, "channel sample"],
        rate: int,
        notes: Sequence[Note],
        parts: Int[np.ndarray, " note"],
        num_parts: int,
        tuning_cents: float = 0.0,
    ) -> Float[np.ndarray, "part channel sample"]:
        """The posterior mean of each part. The notes' times count from the first sample."""
        found = self.explain(samples, rate, notes, parts, tuning_cents)
        variances = _widened(found.by_group(parts, num_parts), found.coefficients.shape[-1])
        if len(samples) == 2:
            sounds = stereo.unmix(variances, found.coefficients, self.diffuse)[:-1]
        else:
            sounds = (variances[:-1] / variances.sum(axis=0))[:, None] * found.coefficients
        return np.asarray(synthesised(sounds))

    def edit(
        self,
        samples: Float[np.ndarray, "channel sample"],
        rate: int,
        notes: Sequence[Note],
        parts: Int[np.ndarray, " note"],
        changes: Sequence[NoteChange | None],
        tuning_cents: float = 0.0,
        start_s: float = 0.0,
    ) -> Float[np.ndarray, "channel sample"]:
        """What must be added to the samples. ``start_s`` keeps phases in step between blocks.

        A note's posterior mean is taken out. It is put back with each partial moved in frequency
        by its number times the fundamental's move, so its timing and its vibrato stay.
        """
        found = self.explain(samples, rate, notes, parts, tuning_cents)
        total, rows = found.by_group(0 * parts, 1).sum(axis=0), found.comb.rows
        added, num_bins = np.zeros_like(found.coefficients), found.coefficients.shape[-1]
        for index, change in enumerate(changes):
            if change is None:
                continue
            own = slice(*np.searchsorted(rows.note, [index, index + 1]))
            frames = rows.frame[own]
            share = _widened(found.variances[own], num_bins) / _widened(total[frames], num_bins)
            sound = share * found.coefficients[:, frames]
            added[:, frames] -= sound
            if change.gain and change.semitones:
                f0_hz = float(pitch_to_hz(notes[index].pitch + tuning_cents / 100))
                numbers = np.tile(
                    np.rint(np.arange(num_bins) * found.grid.bin_hz / f0_hz), (len(frames), 1)
                )
                fitted = found.comb.partial[own]
                known = fitted < fitted.max()
                numbers[:, : fitted.shape[1]][known] = fitted[known]
                moves_hz = numbers * f0_hz * (2 ** (change.semitones / 12) - 1)
                sound = _moved(sound, moves_hz, start_s + found.grid.time_s[frames], found.grid)
            added[:, frames] += change.gain * sound
        return np.asarray(synthesised(added))

    def explain(
        self,
        samples: Float[np.ndarray, "channel sample"],
        rate: int,
        notes: Sequence[Note],
        parts: Int[np.ndarray, " note"],
        tuning_cents: float,
    ) -> Explanation:
        """Fit the notes, each of which must sound within the block."""
        size = window_size(self.window_s, rate)
        coefficients = np.asarray(analysed(samples, size=size))
        grid = Grid(np.arange(coefficients.shape[1]) * size / 4 / rate, rate / size)
        fitted = coefficients[..., : max(_TOP_SHARE, int(self.highest_hz / grid.bin_hz))]
        magnitudes = np.sqrt(power(fitted).sum(axis=0))
        magnitudes /= magnitudes.mean() or 1
        rows = self.partials.rows(notes, grid)
        tracks = self.partials.track(magnitudes, grid, notes, rows, tuning_cents)
        comb = self.partials.comb(rows, *tracks, grid, magnitudes.shape[1])
        pitches = np.array([note.pitch * (_UNLIKE if is_stroke(note) else 1) for note in notes])
        amplitudes, noise = self.timbre.fit(magnitudes, comb, pitches, parts)
        spectra = comb.spectra(amplitudes)
        found = Explanation(coefficients, grid, comb, spectra, noise)
        left = (magnitudes - found.by_group(0 * parts, 1).sum(axis=0)).clip(0)
        background = noise**2 + (np.float32(self.unexplained) * left) ** 2 + np.float32(1e-12)
        return found._replace(variances=spectra**2, background=background)


def _widened(
    variances: Float[np.ndarray, "*each bin"], num_bins: int
) -> Float[np.ndarray, "*each every_bin"]:
    fitted = variances.shape[-1]
    top = variances[..., -(fitted // _TOP_SHARE) :].mean(axis=-1, keepdims=True)
    return np.concatenate([variances, np.repeat(top, num_bins - fitted, axis=-1)], axis=-1)


def _moved(
    sound: Complex[np.ndarray, "channel frame bin"],
    moves_hz: Float[np.ndarray, "frame bin"],
    time_s: Float[np.ndarray, " frame"],
    grid: Grid,
) -> Complex[np.ndarray, "channel frame bin"]:
    """Whole bins make most of the move, and the phase from frame to frame makes it exact."""
    steps = np.rint(moves_hz / grid.bin_hz).astype(int)
    turns = (moves_hz * time_s[:, None] + steps / 2) % 1  # a frame's phase is that of its start
    targets = np.arange(sound.shape[-1]) + steps
    frame, source = np.nonzero((targets >= 0) & (targets < sound.shape[-1]))
    turned = sound * np.exp(2j * np.pi * turns.astype(np.float32))
    moved = np.zeros_like(sound)
    for channel, each in zip(moved, turned, strict=True):
        np.add.at(channel, (frame, targets[frame, source]), each[frame, source])
    return moved
