"""A profile from labelled audio: the same EM as in transcription, with the notes given."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from jaxtrans.audio.chunks import chunks
from jaxtrans.audio.loudness import Analyser
from jaxtrans.core.note import Note
from jaxtrans.core.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.core.progress import track
from jaxtrans.models.events import em
from jaxtrans.models.events.packing import pack_score
from jaxtrans.models.events.priors import NUM_BANDS, Hyperparameters
from jaxtrans.models.events.sound import STEP, STEP_S, Notes, log_likelihood
from jaxtrans.models.family import Lesson
from jaxtrans.priors.templates import fill_unheard, noise_bands, normalised

_SECTION_STEPS = 1024
_PASSES = 3
_PRIOR_WORTH = 30.0  # counts; one quiet note outweighs it
_GAP_STEPS = 8


def learn_templates(
    lessons: Iterable[Lesson], before: Float[np.ndarray, "2 key part bin"]
) -> Float[np.ndarray, "key part bin"]:
    """The lessons are joined end to end, so that a short one costs no more than its length.

    ``before`` has struck and held templates. The fit starts from whichever suits the lessons.
    """
    spectra, score, steps = [], [], 0
    for recording, notes, _ in lessons:
        spectra.append(np.pad(Analyser(recording, STEP).whole(), ((0, _GAP_STEPS), (0, 0))))
        start_s, steps = steps * STEP_S, steps + len(spectra[-1])
        score += [
            Note(
                start_s + max(n.onset_s, 0),
                start_s + np.clip(n.offset_s, 0, recording.duration_s),
                n.pitch,
            )
            for n in notes
        ]
    counts = np.pad(np.concatenate(spectra), ((0, _SECTION_STEPS), (0, 0)))
    sections = []
    for chunk in chunks(steps, _SECTION_STEPS):
        start_s, stop_s = chunk.first * STEP_S, chunk.last * STEP_S
        inside = [note for note in score if note.offset_s > start_s - 1 and note.onset_s < stop_s]
        sections.append((counts[chunk.first :][:_SECTION_STEPS], pack_score(inside, start_s)))
    busiest = max(sections, key=lambda section: section[1].alive.sum())
    held = max((0, 1), key=lambda held: _suitability(before[held], held, *busiest))
    sections = [(counts, notes._replace(held=notes.held + held)) for counts, notes in sections]
    templates = before = before[held]
    for _ in track(range(_PASSES), "Learning"):
        hyper = Hyperparameters(_PRIOR_WORTH * templates, noise_bands(NUM_BANDS))
        heard = sum(np.asarray(em.fit(hyper, *section, rounds=2).heard) for section in sections)
        templates = normalised(_PRIOR_WORTH * before + heard)
    played = np.isin(LOWEST_KEY + np.arange(NUM_KEYS), [note.pitch for note in score])
    return fill_unheard(templates, played, before)


def _suitability(templates: np.ndarray, held: int, counts: np.ndarray, notes: Notes) -> float:
    hyper = Hyperparameters(_PRIOR_WORTH * templates, noise_bands(NUM_BANDS))
    fit = em.fit(hyper, counts, notes._replace(held=notes.held + held), rounds=2)
    return float(log_likelihood(counts, fit.mean).sum())
