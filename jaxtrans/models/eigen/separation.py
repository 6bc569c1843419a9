"""Each part's audio, by its expected share of every cell of the spectrogram."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.spectrogram import NUM_BINS, bin_pitches
from jaxtrans.core.note import Note
from jaxtrans.core.pitch import hz_to_pitch
from jaxtrans.models.eigen.attribution import by_key, note_spectra, share
from jaxtrans.models.eigen.bank import HOP_S, Bank
from jaxtrans.models.eigen.parts import refit
from jaxtrans.priors.templates import normalised

_WINDOW_S = 4 * HOP_S
_BANK_WORTH = 2000.0  # counts; a key heard for a fraction of a second keeps the bank's spectrum
_SHARPNESS = 1.7  # the masks' power of the counts; true power, at 3.1, trusts them too far
_RESIDUAL = 0.05  # counts in each cell that belong to no part


def split(
    audio: Float[np.ndarray, "sample channel"],
    rate_hz: float,
    analyse: Analyser,
    tuning_cents: float,
    notes: Sequence[Note],
    parts: Int[np.ndarray, " note"],
    spectra: Float[np.ndarray, "part key bin"],
) -> Float[np.ndarray, "part sample channel"]:
    """Wiener masks, applied at the audio's own rate. Above the model's bins the last one holds."""
    half = round(_WINDOW_S * rate_hz / 2)
    window = np.hanning(2 * half + 1)[:-1, None].astype(np.float32)
    pitches = hz_to_pitch(np.fft.rfftfreq(2 * half, 1 / rate_hz).clip(1)) - tuning_cents / 100
    below, beyond = np.divmod(
        np.interp(pitches, bin_pitches(), np.arange(NUM_BINS)).clip(max=NUM_BINS - 5), 1
    )
    below, padded = below.astype(int), np.pad(audio, ((half, 3 * half), (0, 0)))
    sounds = np.zeros((len(spectra), *padded.shape), np.float32)
    cover = np.full((len(padded), 1), 1e-9, np.float32)
    for chunk, activations, _ in share(analyse, notes, parts, spectra):
        power = (activations.transpose(1, 0, 2) @ spectra) ** _SHARPNESS
        masks = power / (power.sum(axis=0) + _RESIDUAL**_SHARPNESS)
        for frame in range(chunk.first, chunk.last):
            start, mask = round((frame + 0.5) * HOP_S * rate_hz), masks[:, frame - chunk.start]
            span = slice(start, start + 2 * half)
            mask = mask[:, below] * (1 - beyond) + mask[:, below + 1] * beyond
            spectrum = np.fft.rfft(padded[span] * window, axis=0)
            sounds[:, span] += (
                np.fft.irfft(mask[..., None].astype(np.float32) * spectrum, axis=1) * window
            )
            cover[span] += window**2
    sounds /= cover
    return sounds[:, half : half + len(audio)]


def adapted_spectra(
    analyse: Analyser,
    bank: Bank,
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
