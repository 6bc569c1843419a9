"""A profile from labelled audio: templates by the same EM as in transcription, and the network.

Each is first learned from either half of the material and tried on the other half. What does not
help there stays as it was.
"""

from collections.abc import Iterable, Iterator

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxtrans.audio.chunks import chunks
from jaxtrans.audio.loudness import Analyser
from jaxtrans.core.errors import warn
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.core.runtime.progress import track
from jaxtrans.models.events import checking
from jaxtrans.models.events.checking import Passage, Score, opened
from jaxtrans.models.events.data import Data, pack_score, places_for
from jaxtrans.models.events.decode import sections
from jaxtrans.models.events.decode.hypothesis import SECTION_STEPS
from jaxtrans.models.events.model import Model
from jaxtrans.models.events.network import adaptation
from jaxtrans.models.events.sound import STEP, STEP_S, log_likelihood
from jaxtrans.models.family import TrainingExample
from jaxtrans.priors.templates import fill_unheard, normalised

_PASSES = 3
_NETWORK_SHARES = (0.5, 1.0)  # of the way to the adapted network, which are tried in turn
_LEAST_GAIN = 0.005  # in the sum of the two scores, below which a new network is not worth the risk
_PRIOR_CONCENTRATION = 30.0  # counts; one quiet note outweighs it
_LEARNED_CONCENTRATION = 3000.0  # counts; a profile of the very instrument gives way less than ours
_GAP_STEPS = 8  # of silence between two examples
_RINGING_S = 1.0  # a note that ended this long before a section still sounds in it


def learn(model: Model, examples: Iterable[TrainingExample]) -> Model:
    passages = [Passage.of(example) for example in examples]
    taught = checking.halves(passages)
    if not all(taught):  # one note, which leaves nothing to hold back
        return _with_templates(model, passages)

    def held_back(models: Iterable[Model]) -> Score:
        return checking.score(zip(models, reversed(taught), strict=True))

    learned, tried, best = model, [model, model], held_back([model, model])
    shaped = [_with_templates(model, half) for half in taught]
    if (score := held_back(shaped)).note_f >= best.note_f:
        learned, tried, best = _with_templates(model, passages), shaped, score

    lessons = [
        [each for example in opened(half) for each in adaptation.excerpts(model.network, example)]
        for half in taught
    ]
    networks = [adaptation.adapt(model.network, each) for each in lessons]
    for share in _NETWORK_SHARES if any(lessons) else ():
        moved = [adaptation.blend(model.network, each, share) for each in networks]
        score = held_back(a.replace(network=b) for a, b in zip(tried, moved, strict=True))
        if score.note_f >= best.note_f and sum(score) > sum(best) + _LEAST_GAIN:
            learned, best = (
                learned.replace(network=adaptation.blend(moved[0], moved[1], 0.5)),
                score,
            )
    if learned is model:
        warn(
            "learning did not help on the notes that were held back, so the profile changes nothing"
        )
    return learned


def _with_templates(model: Model, passages: Iterable[Passage]) -> Model:
    templates = learn_templates(model, opened(passages))
    return model.replace(
        templates=np.stack([templates, templates]), template_concentration=_LEARNED_CONCENTRATION
    )


def learn_templates(
    model: Model, examples: Iterable[TrainingExample]
) -> Float[np.ndarray, "key part bin"]:
    """The fit starts from the model's struck or held templates, whichever suit the examples."""
    model = model.replace(template_concentration=_PRIOR_CONCENTRATION)
    counts, score = _end_to_end(examples)

    def laid_out(held: float) -> Iterator[Data]:
        for chunk in chunks(len(counts) - SECTION_STEPS, SECTION_STEPS):
            start_s, stop_s = chunk.first * STEP_S, chunk.last * STEP_S
            inside = [n for n in score if n.offset_s > start_s - _RINGING_S and n.onset_s < stop_s]
            notes = pack_score(inside, start_s, max(places_for(SECTION_STEPS), len(inside)), held)
            share = np.full(NUM_KEYS, held, np.float32)
            yield Data(counts[chunk.first :][:SECTION_STEPS], held_share=share, start=notes)

    def suitability(held: float) -> float:
        busiest = max(laid_out(held), key=lambda data: int(data.first_notes().alive.sum()))
        return float(_fit(model, busiest)[0])

    held = max((0, 1), key=suitability)
    templates = before = np.asarray(model.templates[held])
    for _ in track(range(_PASSES), "Learning"):
        current = jax.device_put(model.replace(templates=np.stack([templates, templates])))
        explained = sum(np.asarray(_fit(current, data)[1]) for data in laid_out(held))
        templates = normalised(_PRIOR_CONCENTRATION * before + explained)
    played = np.isin(LOWEST_KEY + np.arange(NUM_KEYS), [note.pitch for note in score])
    return fill_unheard(templates, played, before)


@precise()
def _fit(model: Model, data: Data) -> tuple[Float[Array, ""], Float[Array, "key part bin"]]:
    """The log likelihood, and the counts that each template explains."""
    state = sections.fit(model, data)
    return log_likelihood(data.counts, state.mean()).sum(), state.explained


def _end_to_end(
    examples: Iterable[TrainingExample],
) -> tuple[Float[np.ndarray, "step bin"], list[Note]]:
    """Joined, so that a short one costs no more than its length, and with a section of silence."""
    spectra, score, steps = [], [], 0
    for recording, notes, _ in examples:
        spectra.append(np.pad(Analyser(recording, STEP).whole(), ((0, _GAP_STEPS), (0, 0))))
        start_s, steps = steps * STEP_S, steps + len(spectra[-1])
        for note in notes:
            times_s = np.clip([note.onset_s, note.offset_s], 0, recording.duration_s)
            score.append(Note(start_s + times_s[0], start_s + times_s[1], note.pitch))
    return np.pad(np.concatenate(spectra), ((0, SECTION_STEPS), (0, 0))), score
