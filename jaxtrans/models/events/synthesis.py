"""Drawing notes and sound from the model."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.chunks import chunks
from jaxtrans.audio.loudness import COMPRESSION, to_magnitudes
from jaxtrans.audio.resynthesis import resynthesise
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.models.events import sound
from jaxtrans.models.events.data import pack_score
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.reading.reader import ended
from jaxtrans.models.events.reading.velocity import peak_amplitudes
from jaxtrans.models.events.sound import NUM_PARTS, STEP, STEP_S, Notes

_PLACES_PER_NOTE = 20  # so many that the number of notes is close to Poisson
_CHUNK_STEPS, _MARGIN_STEPS = 1024, 4
_BALANCE = 4.0  # the concentration of each part's share of a note


def draw_notes(model: Model, duration_s: float, seed: int) -> Sequence[Note]:
    import numpyro

    places = _PLACES_PER_NOTE * int(np.ceil(model.note_prior.notes_per_s * duration_s))
    drawn = Notes(*map(np.asarray, numpyro.handlers.seed(model.score, seed)(duration_s, places)))
    drawn = drawn.at(drawn.alive)
    velocities = _velocities(model, drawn)
    velocities *= 127 / velocities.max(initial=127)  # the prior on amplitudes is a broad one
    times_s = drawn.onset_s.astype(float).round(4), drawn.offset_s.astype(float).round(4)
    notes = map(Note, *times_s, LOWEST_KEY + drawn.key, velocities.round().clip(1))
    return ended(list(notes), duration_s)


def synthesise(model: Model, score: Transcription, seed: int) -> Float[np.ndarray, " sample"]:
    """Struck notes, each with its own drawn balance of attack, decay and sustain."""
    rng, templates = np.random.default_rng(seed), np.asarray(model.templates[0])
    notes = pack_score(score.notes, STEP_S / -2, max(1, len(score)))
    notes.amplitude[:] = rng.gamma(_BALANCE, 1, (len(notes.key), NUM_PARTS))
    wanted = np.array([note.velocity for note in score] or [1])
    notes.amplitude[:] *= (wanted / _velocities(model, notes))[:, None] ** (2 * COMPRESSION)
    silence, pieces = np.zeros((_CHUNK_STEPS, len(model.bands)), np.float32), []
    for chunk in chunks(int(score.duration_s / STEP_S) + 2, _CHUNK_STEPS, _MARGIN_STEPS):
        start_s = chunk.start * STEP_S
        shifted = notes._replace(onset_s=notes.onset_s - start_s, offset_s=notes.offset_s - start_s)
        acoustics = model.acoustics(templates, silence, 0, _contour(score, start_s))
        pieces.append(np.asarray(sound.render(shifted, acoustics))[chunk.own] - sound.FLOOR)
    return resynthesise(rng, to_magnitudes(np.maximum(np.concatenate(pieces), 0)), STEP)


def _velocities(model: Model, notes: Notes) -> Float[np.ndarray, " note"]:
    templates = np.asarray(model.templates[0])[notes.key]
    return model.velocity.from_loudness(peak_amplitudes(notes, model.fades_s), templates)


def _contour(score: Transcription, start_s: float) -> Float[np.ndarray, "step key"]:
    bend = np.zeros((_CHUNK_STEPS, NUM_KEYS), np.float32)
    time_s = start_s + STEP_S * np.arange(_CHUNK_STEPS)
    for note in (note for note in score if note.bends):
        during = (time_s >= note.onset_s) & (time_s < note.offset_s)
        cents = np.interp(time_s[during] - note.onset_s, *np.array(note.bends).T)
        bend[during, note.pitch - LOWEST_KEY] = cents / 100
    return bend
