"""A profile from labelled audio: templates, the labels' conventions, and the network.

Each is first learned from either half of the material and tried on the other half. What does not
help there stays as it was.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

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
# A change must raise the sum of the two scores by so much. A new network changes many notes either
# way, so that a small gain is mostly luck.
_LEAST_GAIN, _LEAST_NETWORK_GAIN = 0.005, 0.04
_FEWEST_PAIRS = 10  # of a label and a note, from which a convention is measured
_PRIOR_CONCENTRATION = 30.0  # counts; one quiet note outweighs it
_LEARNED_CONCENTRATION = 3000.0  # counts; a profile of the very instrument gives way less than ours
_GAP_STEPS = 8  # of silence between two examples
_RINGING_S = 1.0  # a note that ended this long before a section still sounds in it


class _Attempt(NamedTuple):
    """A model learned from all the material, and its like from each half, scored on the other."""

    whole: Model
    halves: Sequence[Model]
    score: Score

    def beats(self, other: "_Attempt", least_gain: float) -> bool:
        gain = sum(self.score) - sum(other.score)
        return self.score.note_f >= other.score.note_f and gain > least_gain


def learn(model: Model, examples: Iterable[TrainingExample]) -> Model:
    passages = [Passage.of(example) for example in examples]
    taught = checking.halves(passages)
    if not all(taught):  # one note, which leaves nothing to hold back
        return _with_templates(model, passages)

    def attempt(whole: Model, *halves: Model) -> _Attempt:
        return _Attempt(whole, halves, checking.score(zip(halves, taught[::-1], strict=True)))

    plain = attempt(model, model, model)
    shaped = attempt(*(_with_templates(model, each) for each in (passages, *taught)))
    best = start = shaped if shaped.score.note_f >= plain.score.note_f else plain
    music = [[passage for passage in half if len(passage.notes) > 1] for half in taught]
    rivals = _refinements([start.whole, *start.halves], music) if all(music) else ()
    for least_gain, models in rivals:
        if (tried := attempt(*models)).beats(best, least_gain):
            best = tried
    if best is plain:
        warn("learning did not help on the notes held back, so the profile changes nothing")
    return best.whole


def _refinements(
    models: Sequence[Model], halves: Sequence[Sequence[Passage]]
) -> Iterator[tuple[float, list[Model]]]:
    """Rival ways to follow the labels, for the whole and each half, with the gain each needs."""
    apart = [checking.departures(models[0], half) for half in halves]
    apart.insert(0, np.concatenate(apart))
    timed = list(map(_with_timing, models, apart))
    yield _LEAST_GAIN, timed
    if apart[0][:, 2].sum() >= _FEWEST_PAIRS:
        yield _LEAST_GAIN, list(map(_with_sung_keys, models, apart))
        yield _LEAST_GAIN, list(map(_with_sung_keys, timed, apart))
    network = models[0].network
    lessons = [
        [each for example in opened(half) for each in adaptation.excerpts(network, example)]
        for half in halves
    ]
    first, second = (adaptation.adapt(network, each) for each in lessons)
    adapted = adaptation.blend(first, second, 0.5), first, second
    for share in _NETWORK_SHARES if any(lessons) else ():
        networks = [adaptation.blend(network, each, share) for each in adapted]
        pairs = zip(models, networks, strict=True)
        yield _LEAST_NETWORK_GAIN, [model.replace(network=each) for model, each in pairs]


def _with_timing(model: Model, departures: Float[np.ndarray, "pair 3"]) -> Model:
    """Onsets move to where the labels mostly put them."""
    played_s, sung_s = (_usual(departures[departures[:, 2] == sung, 0], 0.0) for sung in (0, 1))
    lead_s, sung_lead_s = model.timing.lead_s - played_s, model.timing.sung_lead_s - sung_s
    return model.replace(timing=model.timing.replace(lead_s=lead_s, sung_lead_s=sung_lead_s))


def _with_sung_keys(model: Model, departures: Float[np.ndarray, "pair 3"]) -> Model:
    """A sung note takes the key nearest to where the labels would put its pitch."""
    above = _usual(departures[departures[:, 2] == 1, 1], model.pitch.sung_flat_semitones)
    return model.replace(pitch=model.pitch.replace(sung_flat_semitones=above))


def _usual(values: Float[np.ndarray, " pair"], otherwise: float) -> float:
    return float(np.median(values)) if len(values) >= _FEWEST_PAIRS else otherwise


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
