"""The search for the best notes: fit the likelier candidates, try each one, and decide."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from jaxtrans.audio.chunks import Chunk
from jaxtrans.core.masks import extended
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.models.events.data import EDGE_S, Data, pack, places_for
from jaxtrans.models.events.decode import rescoring, residual
from jaxtrans.models.events.decode.candidates import Candidates
from jaxtrans.models.events.decode.evidence import Evidence
from jaxtrans.models.events.decode.hypothesis import Hypothesis, cut_sections
from jaxtrans.models.events.decode.sections import Section, fit_sections
from jaxtrans.models.events.decode.trials import SHIFTS_S
from jaxtrans.models.events.latents import as_sites, kit_sites
from jaxtrans.models.events.model import (
    FITTED_INVERSE_TEMPERATURE,
    FITTED_NETWORK_WEIGHT,
    FITTED_NOTE_BONUS,
    Model,
)
from jaxtrans.models.events.network.proposal import sigmoid
from jaxtrans.models.events.reading.reader import Surroundings
from jaxtrans.models.events.sound import RAMP_S, STEP_S, Notes
from jaxtrans.priors.notes import NotePrior

_FINE_SHIFTS_S = np.linspace(SHIFTS_S[0], SHIFTS_S[-1], 33)
_INTERPOLATION = np.vander(_FINE_SHIFTS_S, len(SHIFTS_S)) @ np.linalg.inv(np.vander(SHIFTS_S))
_LEAST_AMPLITUDE = 1e-3  # counts; the amplitudes' prior has no density at zero


class Decision(NamedTuple):
    """A section's own candidates on the recording's clock, of which the ``alive`` are kept."""

    section: Section
    notes: Notes
    confidence: Float[np.ndarray, " own"]

    def around(self) -> Surroundings:
        chunk, fit = self.section.chunk, self.section.fit
        totals = self.section.data.counts.sum(axis=1)
        return Surroundings(fit.templates, int(fit.room), totals, chunk.start)


def decode(model: Model, data: Data, key: PRNGKeyArray | None = None) -> dict[str, Any]:
    """The latents from which ``transcribe`` reads its notes, with each place's ``confidence``.

    >>> model = events.Model()
    >>> data = model.prepare("take.wav")
    >>> model.notes(events.decode(model, data), data).notes == jaxtrans.transcribe("take.wav").notes
    True

    Candidates come from ``data.proposal``, or from the residual if there is none. Part of the work
    is on the host, so this does not run under ``jit``. Nothing is random, and ``key`` is unused.
    """
    evidence, templates = Evidence.of(data), model.template_prior(data).mode
    noise = np.full((data.steps, len(model.bands)), model.noise_mode, np.float32)
    rest = {"templates": np.asarray(templates), "noise": noise, "room": np.int32(0)}
    rest |= kit_sites(model.kit_of(data))
    for decision in decide(model, evidence, cut_sections(evidence.num_steps, whole=True)):
        chunk, fit = decision.section.chunk, decision.section.fit
        noise[: chunk.last] = fit.noise[chunk.own]
        rest |= _kit_in_places(fit.kit, data)
        return rest | _in_places(decision, data) | {"templates": fit.templates, "room": fit.room}
    return rest | _empty_places(data.places)


def decide(model: Model, evidence: Evidence, chunks: Sequence[Chunk]) -> Iterator[Decision]:
    """For each of the chunks that has a candidate."""
    if evidence.proposal is None:
        for chunk in chunks:
            for last in search_residual(model, evidence, chunk)[-1:]:
                yield _at_attacks(model, last)
        return
    for section in fit_sections(model, evidence, Hypothesis.proposed(model, evidence), chunks):
        found = section.candidates
        heard = rescoring.proposed_log_odds(found)
        tested = rescoring.features(found, section.trial) @ np.asarray(model.rescoring) - heard
        log_odds = (1 + model.network_weight - FITTED_NETWORK_WEIGHT) * heard
        log_odds += _tempered(model, model.confidence.limited(found, tested))
        log_odds += model.note_bonus - FITTED_NOTE_BONUS + _prior_nats(model, section)
        yield _decided(model, section, log_odds, partial(model.confidence.of, found))


def search_residual(model: Model, evidence: Evidence, chunk: Chunk) -> list[Decision]:
    """Each round's decision. A round adds candidates where the last one's notes fall short."""
    (spectrogram,) = evidence.spectrograms([chunk])
    hypothesis, decisions = Hypothesis.proposed(model, evidence), list[Decision]()
    if not spectrogram[1].any():
        return decisions

    def first_levels(held_share: np.ndarray) -> tuple[Any, ...]:
        data = hypothesis.as_data(evidence._replace(held_share=held_share), chunk, *spectrogram)
        silence = np.zeros((chunk.size, len(model.bands)), np.float32)
        acoustics = model.acoustics(model.template_prior(data).mode, silence, 0, data.contour())
        nothing = pack([], [], [], [], [], data.places)
        return *jax.device_get(residual.free_levels(model.residual, data, nothing, acoustics)), data

    struck_or_held = np.zeros(NUM_KEYS), np.ones(NUM_KEYS)
    shares = struck_or_held if evidence.held_share is None else [evidence.held_share]
    whole_levels, _, data = max(map(first_levels, shares), key=lambda each: each[1])
    evidence, levels = evidence._replace(held_share=data.held_share), whole_levels
    for weights in np.asarray(model.residual.rescoring):
        if decisions:
            section, fit = decisions[-1].section, decisions[-1].section.fit
            acoustics = model.acoustics(fit.templates, fit.noise, fit.room, data.contour())
            levels = residual.free_levels(model.residual, data, section.notes, acoustics)[0]
        start_s = chunk.start * STEP_S
        found, alive, ends_s = residual.with_births(
            model.residual, hypothesis, np.asarray(levels), whole_levels, data, start_s
        )
        found = found._replace(held=data.held_share[found.key])
        alive = alive if decisions else alive | (found.mass > model.candidates.first_mass)
        hypothesis = Hypothesis(found, alive, ends_s).within(chunk, places_for(chunk.size))
        for section in fit_sections(model, evidence, hypothesis, [chunk]):
            heard = rescoring.proposed_log_odds(section.candidates)
            tested = rescoring.features(section.candidates, section.trial) @ weights - heard
            log_odds = heard + _tempered(model, tested) + _prior_nats(model, section)
            decisions.append(_decided(model, section, log_odds, sigmoid))
            found, _, ends_s = hypothesis.at(section.own)
            found = found._replace(mass=decisions[-1].confidence)
            hypothesis = Hypothesis(found, found.mass > model.candidates.first_mass, ends_s)
    return decisions


def _at_attacks(model: Model, decision: Decision) -> Decision:
    """With each struck note's onset at its attack, which the network would otherwise have timed."""
    section, notes = decision.section, decision.notes
    placed = section.notes.at(section.own)
    attacks_s = residual.attack_times_s(model.residual, placed, section.data, section.fit.templates)
    shifts_s = (attacks_s - placed.onset_s) * (1 - notes.held) * ~section.candidates.given
    onset_s = np.maximum(notes.onset_s + shifts_s, EDGE_S)
    offset_s = np.where(shifts_s, np.maximum(notes.offset_s, onset_s + STEP_S), notes.offset_s)
    return decision._replace(notes=notes._replace(onset_s=onset_s, offset_s=offset_s))


def _tempered(model: Model, nats: Float[np.ndarray, " own"]) -> Float[np.ndarray, " own"]:
    return float(model.inverse_temperature) / FITTED_INVERSE_TEMPERATURE * nats


def _prior_nats(model: Model, section: Section) -> Float[np.ndarray, " own"]:
    """How far the model's prior departs from the one under which the weights were fitted."""
    notes = section.notes.at(section.own)
    ours, usual = (
        prior.log_rate(notes.key, notes.offset_s - notes.onset_s, np)
        for prior in (model.note_prior, NotePrior())
    )
    return ours - usual


def _decided(
    model: Model,
    section: Section,
    log_odds: Float[np.ndarray, " own"],
    as_chance: Callable[[np.ndarray], np.ndarray],
) -> Decision:
    """A birth inside a sounding note splits it, and a death merges two."""
    found, notes = section.candidates, section.notes.at(section.own)
    confidence = np.where(found.given, 1.0, as_chance(log_odds))
    surer, weaker = _repeats(found, confidence, model.least_confidence)
    cost = model.repeat_cost * np.isin(np.arange(len(log_odds)), weaker)
    after = np.where(found.given, 1.0, as_chance(log_odds - cost))
    # Where two onsets turn out to be one note's, it starts between them.
    onset_s, lost = found.onset_s + _onset_shifts_s(model, section), (confidence - after)[weaker]
    share = lost / (lost + confidence[surer] + 1e-9) * ~found.given[surer]
    onset_s[surer] += share * (onset_s[weaker] - onset_s[surer])
    onset_s, start_s, confidence = np.maximum(onset_s, EDGE_S), section.chunk.start * STEP_S, after
    offset_s = np.maximum(start_s + notes.offset_s.astype(float), onset_s + model.fit.shortest_s)
    length_s = np.where(found.given, found.given_offset_s, offset_s) - onset_s
    amplitude = np.where(notes.alive[:, None], notes.amplitude, section.trial.amplitude)
    notes = notes._replace(
        onset_s=onset_s,
        offset_s=onset_s + length_s,  # as it is when it comes back from the sites
        amplitude=np.maximum(amplitude, _LEAST_AMPLITUDE),
        alive=confidence >= model.least_confidence,
    )
    return Decision(section, notes, confidence)


def _repeats(
    found: Candidates, confidence: Float[np.ndarray, " own"], least: float
) -> Int[np.ndarray, "2 pair"]:
    """The surer and the weaker of two that start within a ramp on one key, if the surer is kept."""
    first = np.flatnonzero((np.diff(found.key) == 0) & (np.diff(found.onset_s) < RAMP_S))
    later_is_surer = confidence[first + 1] > confidence[first]
    pairs = np.stack([first + later_is_surer, first + ~later_is_surer])
    return pairs[:, confidence[pairs[0]] >= least]


def _onset_shifts_s(model: Model, section: Section) -> Float[np.ndarray, " own"]:
    """The likelihood is taken per count of the note, so loud notes move no more than soft ones."""
    found, level = section.candidates, section.trial.level[:, 1:4].mean(axis=1)
    weight = model.fit.onset_weight * found.held * (found.vocal < 0.5) / (level + 1)
    likelihood = weight[:, None] * (section.fit.onsets[section.own] @ _INTERPOLATION.T)
    prior = -0.5 * (_FINE_SHIFTS_S / model.fit.onset_spread_s) ** 2
    return _FINE_SHIFTS_S[np.argmax(likelihood + prior, axis=1)]


def _empty_places(count: int) -> dict[str, np.ndarray]:
    sites = as_sites(pack([], [], [], [], [], count)) | {"confidence": np.zeros(count)}
    return {name: x.astype(float) if name.endswith("_s") else x for name, x in sites.items()}


def _kit_in_places(sites: dict[str, Any], data: Data) -> dict[str, np.ndarray]:
    """A section has the data's strokes in their order, without the empty places between."""
    if not (sites and data.strokes):
        return {}
    amplitude = np.full(len(data.strokes.key), _LEAST_AMPLITUDE, np.float32)
    places = np.flatnonzero(data.strokes.key)[: len(sites["stroke_amplitude"])]
    amplitude[places] = sites["stroke_amplitude"][: len(places)]
    return sites | {"stroke_amplitude": amplitude}


def _in_places(decision: Decision, data: Data) -> dict[str, np.ndarray]:
    """The kept notes among the data's places, with each given note in its own."""
    alive = decision.notes.alive
    kept = as_sites(decision.notes.at(alive)) | {"confidence": decision.confidence[alive]}
    given = decision.section.candidates.given[alive]
    known = extended(np.asarray(data.known()), max(data.places, len(given)))
    start, own_places = jax.device_get(data.start), np.flatnonzero(known)
    if start and len(own_places):
        own_places = own_places[np.lexsort((start.onset_s[own_places], start.key[own_places]))]
    places: Int[np.ndarray, " note"] = np.zeros(len(given), int)
    places[given], places[~given] = own_places, np.flatnonzero(~known)[: np.sum(~given)]
    sites = _empty_places(len(known))
    for name, values in kept.items():
        sites[name][places] = values
    return sites
