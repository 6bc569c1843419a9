"""From a recording to what the model observes: its spectrogram, and the network's output."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtrans.audio import loudness
from jaxtrans.audio.chunks import Chunk
from jaxtrans.audio.recording import Recording
from jaxtrans.core.arrays import AnyArray
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.music.note import Note
from jaxtrans.core.music.pitch import NUM_KEYS
from jaxtrans.core.runtime.devices import map_batched
from jaxtrans.core.runtime.executables import kept
from jaxtrans.core.runtime.kernels import precise
from jaxtrans.models.events.data import EDGE_S, Data, places_for
from jaxtrans.models.events.decode.candidates import find_candidates
from jaxtrans.models.events.decode.evidence import Evidence, Spectrogram
from jaxtrans.models.events.decode.hypothesis import Hypothesis, ProposingModel, cut_sections
from jaxtrans.models.events.decode.known import GivenRules
from jaxtrans.models.events.decode.speech import SpeechRules, silence_speech
from jaxtrans.models.events.network.architecture import Network
from jaxtrans.models.events.network.features import FRAMES_PER_STEP, HOP_S
from jaxtrans.models.events.network.proposal import Proposal, propose
from jaxtrans.models.events.reading.intonation import PitchRules
from jaxtrans.models.events.reading.timing import TimingRules
from jaxtrans.models.events.sound import STEP
from jaxtrans.models.family import on_keyboard

_LONGEST_S = 300  # of one ``Data``, whose program compares every pair of places
_MORE_LIKELY_THAN_NOT = 0.5
_SMOOTHING_STEPS = 2  # on each side, in the filter of a contour
_NUM_FREQUENCIES = 64  # at which that filter's response is worked out


class PreparingModel(ProposingModel, Protocol):
    """The fields of the ``Model`` that act before inference starts."""

    network: Network
    bend_spread: float
    bend_correlation: float
    speech: SpeechRules
    given: GivenRules
    timing: TimingRules
    pitch: PitchRules


def gather_evidence(
    model: PreparingModel,
    recording: Recording,
    given: Sequence[Note] = (),
    ruled_out: Sequence[Note] = (),
) -> Evidence:
    proposal, latency_s = propose(model.network, recording), 0.0
    proposal.filter_bends(_contour_filter(model))
    silence_speech(model.speech, proposal)
    if recording.gaps:
        whole = Chunk(0, proposal.num_steps, 0, proposal.num_steps)
        observed = loudness.observed_frames(recording, whole, STEP)
        _bridge_gaps(proposal, observed, model.offsets.longest_bridge_s)
    given = [n for n in on_keyboard(given) if n.onset_s < recording.duration_s and n.offset_s > 0]
    if given:
        found = find_candidates(model.candidates, proposal)
        sure = found.at(found.mass > _MORE_LIKELY_THAN_NOT)
        heard_s = sure.onset_s + model.timing.onset_shifts_s(sure)
        latency_s = model.given.latency_s(sure._replace(onset_s=heard_s), given)
    model.given.bar(proposal, given, on_keyboard(ruled_out))

    def spectrograms(chunks: Sequence[Chunk]) -> Iterator[Spectrogram]:
        tuning_cents = np.float32(recording.tuning_cents)
        items = ((loudness.samples_under(recording, each, STEP), tuning_cents) for each in chunks)
        for chunk, counts in zip(chunks, map_batched(kept(analyse), None, items), strict=True):
            observed = loudness.observed_frames(recording, chunk, STEP)
            yield counts * observed[:, None], observed

    return Evidence(
        recording.duration_s,
        recording.tuning_cents,
        spectrograms,
        recording.read,
        proposal,
        lambda chunk: proposal.bend(chunk.start, chunk.size),
        given,
        latency_s,
    )


def as_data(
    model: PreparingModel,
    recording: Recording,
    given: Sequence[Note],
    ruled_out: Sequence[Note],
    strokes: Sequence[Note] = (),
) -> Data:
    if recording.duration_s > _LONGEST_S:
        raise JaxtransError(
            f"prepare holds every variable at once, so give it {_LONGEST_S} s at most; "
            "transcribe takes a recording of any length"
        )
    evidence = gather_evidence(model, recording, given, ruled_out)._replace(strokes=strokes)
    assert evidence.proposal
    steps, sections = evidence.num_steps, cut_sections(evidence.num_steps)
    pieces = zip(sections, evidence.spectrograms(sections), strict=True)
    rows = [(counts[chunk.own], observed[chunk.own]) for chunk, (counts, observed) in pieces]
    counts, observed = map(np.concatenate, zip(*rows, strict=True))
    whole, hypothesis = Chunk(0, steps, 0, steps), Hypothesis.proposed(model, evidence)
    likely = hypothesis.revised(model, evidence, hypothesis.candidates.mass > _MORE_LIKELY_THAN_NOT)
    data = likely.within(whole, places_for(steps)).as_data(evidence, whole, counts, observed)
    start = data.start or data.first_notes()
    return data.replace(
        start=start._replace(onset_s=start.onset_s.clip(EDGE_S, data.duration_s - EDGE_S)),
        tuning_cents=evidence.tuning_cents,
        proposal=evidence.proposal.output(0, steps),
        end_s=evidence.duration_s,
        audio=recording.read(0, steps * STEP),
        latency_s=evidence.latency_s,
    )


@precise()
def analyse(
    _: None, audio: tuple[Float[AnyArray, " sample"], AnyArray]
) -> Float[Array, "step bin"]:
    """``audio`` is the samples, and their tuning in cents."""
    samples, tuning_cents = audio
    return loudness.counts(samples, loudness.filters(tuning_cents), STEP, None)


def _contour_filter(model: PreparingModel) -> Float[np.ndarray, " tap"]:
    """Wiener's, for the posterior mean of the model's autoregression under the network's error."""
    turns, memory = np.linspace(0, np.pi, _NUM_FREQUENCIES), min(model.bend_correlation, 1 - 1e-6)
    power = model.bend_spread**2 * (1 - memory**2) / (1 + memory**2 - 2 * memory * np.cos(turns))
    response = power / (power + model.pitch.contour_noise**2)
    taps = np.fft.irfft(response)[np.arange(-_SMOOTHING_STEPS, _SMOOTHING_STEPS + 1)].clip(1e-12)
    return taps * response[0] / taps.sum()


def _bridge_gaps(proposal: Proposal, observed: Bool[np.ndarray, " step"], longest_s: float) -> None:
    """The network takes a gap for silence. A key that sounds on both sides sounds through it."""
    edges = np.flatnonzero(np.diff(observed, prepend=True, append=True)).reshape(-1, 2)
    for first, last in FRAMES_PER_STEP * edges:
        if (last - first) * HOP_S <= longest_s:
            sides = proposal.values(
                "sounding", np.arange(NUM_KEYS), np.array([[first - 1], [last]])
            )
            proposal.sustain(np.flatnonzero(sides.min(axis=0) > 0), first, last)
