"""Each part's audio, by its expected share of every cell of the spectrogram."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.spectrogram import NUM_BINS, bin_pitches
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import hz_to_pitch
from jaxtrans.models.eigen.attribution import by_key, note_spectra, share
from jaxtrans.models.eigen.bank import HOP_S, Eigeninstruments
from jaxtrans.models.eigen.parts import refit
from jaxtrans.priors.templates import normalised

_WINDOW_S = 4 * HOP_S
_BANK_WORTH = 2000.0  # counts; a key heard for a fraction of a second keeps the bank's spectrum
_SHARPNESS = 1.7  # the masks' power of the counts; true power, at 3.1, trusts them too far
_RESIDUAL = 0.05  # counts in each cell that belong to no part


def split(
    blocks: Iterator[Float[np.ndarray, "sample channel"]],
    rate_hz: float,
    analyse: Analyser,
    tuning_cents: float,
    notes: Sequence[Note],
    parts: Int[np.ndarray, " note"],
    spectra: Float[np.ndarray, "part key bin"],
) -> Iterator[Float[np.ndarray, "part+1 sample channel"]]:
    """Each part and then the residual, a few seconds at a time.

    They come from Wiener masks, applied at the audio's own rate. Above the model's bins the last
    one holds.
    """
    half = round(_WINDOW_S * rate_hz / 2)
    window = np.hanning(2 * half + 1)[:-1, None].astype(np.float32)
    pitches = hz_to_pitch(np.fft.rfftfreq(2 * half, 1 / rate_hz).clip(1)) - tuning_cents / 100
    below, beyond = np.divmod(
        np.interp(pitches, bin_pitches(), np.arange(NUM_BINS)).clip(max=NUM_BINS - 5), 1
    )
    below, sums = below.astype(int), _OverlapAdd(blocks, len(spectra), half)
    for chunk, activations, _ in share(analyse, notes, parts, spectra):
        power = (activations.transpose(1, 0, 2) @ spectra) ** _SHARPNESS
        masks = power / (power.sum(axis=0) + _RESIDUAL**_SHARPNESS)
        centres = np.round((np.arange(chunk.first, chunk.last + 1) + 0.5) * HOP_S * rate_hz)
        starts = centres.astype(int) - half
        sums.extend(starts[-1] + 2 * half)
        for frame, start in enumerate(starts[:-1] - sums.start, start=chunk.first - chunk.start):
            span, mask = slice(start, start + 2 * half), masks[:, frame]
            mask = mask[:, below] * (1 - beyond) + mask[:, below + 1] * beyond
            spectrum = np.fft.rfft(sums.mix[span] * window, axis=0)
            sums.sounds[:, span] += (
                np.fft.irfft(mask[..., None].astype(np.float32) * spectrum, axis=1) * window
            )
            sums.cover[span] += window**2
        yield sums.take(starts[-1])
    yield sums.take(sums.start + len(sums.mix))


class _OverlapAdd:
    """The stretch of the mix that frames still reach, from sample ``start``, and their sums."""

    def __init__(self, blocks: Iterator[np.ndarray], parts: int, lead: int) -> None:
        first = next(blocks)
        self._blocks, self._heard, self.start = blocks, len(first), -lead
        self.mix = np.pad(first, ((lead, 0), (0, 0)))
        self.sounds = np.zeros((parts, 0, first.shape[1]), np.float32)
        self.cover = np.zeros((0, 1), np.float32)

    def extend(self, stop: int) -> None:
        """Reach sample ``stop``, with silence once the audio has ended."""
        pieces = [self.mix]
        while self._heard < stop and (block := next(self._blocks, None)) is not None:
            pieces.append(block)
            self._heard += len(block)
        mix = np.concatenate(pieces)
        self.mix = np.pad(mix, ((0, max(0, stop - self.start - len(mix))), (0, 0)))
        more = len(self.mix) - len(self.cover)
        self.sounds = np.pad(self.sounds, ((0, 0), (0, more), (0, 0)))
        self.cover = np.pad(self.cover, ((0, more), (0, 0)), constant_values=1e-9)

    def take(self, stop: int) -> Float[np.ndarray, "part+1 sample channel"]:
        """Give up the audio before sample ``stop``, which no later frame reaches."""
        count = stop - self.start
        own = slice(max(0, -self.start), max(0, min(stop, self._heard) - self.start))
        sounds = self.sounds[:, own] / self.cover[own]
        residual = self.mix[own] - sounds.sum(axis=0)
        self.mix, self.cover = self.mix[count:], self.cover[count:]
        self.start, self.sounds = stop, self.sounds[:, count:]
        return np.concatenate([sounds, residual[None]])


def adapted_spectra(
    analyse: Analyser,
    bank: Eigeninstruments,
    notes: Sequence[Note],
    parts: Int[np.ndarray, " note"],
    names: Sequence[str],
) -> Float[np.ndarray, "part key bin"]:
    """Each part's weights are fitted to its notes, and then each key's spectrum is."""
    weights = bank.first_weights(names)
    spectra = bank.spectra(weights)
    for _ in range(3):
        totals = by_key(notes, parts, note_spectra(analyse, notes, parts, spectra), len(names))
        weights = refit(bank, weights, totals)
        spectra = normalised(totals + _BANK_WORTH * bank.spectra(weights))
    return spectra
