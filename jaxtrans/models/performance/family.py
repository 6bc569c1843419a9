"""The ``performance`` model, as the tasks see it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from jaxtrans.audio.chunks import chunks
from jaxtrans.audio.recording import Recording
from jaxtrans.core.music.note import Note
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.core.runtime.progress import track
from jaxtrans.core.runtime.threads import one_blas_thread
from jaxtrans.models.family import Family, Options
from jaxtrans.models.performance import playing
from jaxtrans.models.performance.data import Data, onset_blocks
from jaxtrans.models.performance.dynamics import REACH, Dynamics
from jaxtrans.models.performance.lineage import ancestry, as_latents, separate
from jaxtrans.models.performance.model import Model
from jaxtrans.models.performance.particles import Observed, Trace, advance, scatter
from jaxtrans.models.performance.proposals import AHEAD, propose_pitches
from jaxtrans.models.program import Program

_CHUNK = 100  # blocks
_MARGIN = max(AHEAD, REACH)


class Performance(Family):
    name = "performance"
    choices = {"onsets": ()}

    def default_model(self) -> Model:
        return Model()

    def configure(self, model: Model, options: Options) -> Model:
        if options.onsets is not None:
            model = model.replace(attack_s=0.0, least_confidence=0.0)
        if options.least_confidence is not None:
            model = model.replace(least_confidence=options.least_confidence)
        return model

    @one_blas_thread()
    def transcribe(self, recording: Recording, model: Model, options: Options) -> Transcription:
        blocks, sound = _num_blocks(recording, model), model.sound(recording.tuning_cents)
        belief, pieces = sound.silence(model.voices), []
        for lineage, audio in _settled_chunks(recording, model, options):
            belief, sounds = separate(sound, belief, lineage.voices, audio)
            pieces.append(jax.device_get(as_latents(lineage, sounds)))
        latents = jax.tree.map(lambda *each: np.concatenate(each)[:blocks], *pieces)
        data = Data.read(recording, 0, blocks * model.block, model.rate_hz)
        found = model.notes(latents, data)
        voices = (
            recording.level * np.asarray(data.level) * latents["voices"].reshape(-1, model.voices).T
        )
        posterior = {
            "hop_s": np.array(model.step_s),
            "bpm": 60 / 2 ** latents["period"],
            "rate_hz": np.array(model.rate_hz),
            "voices": voices.astype(np.float32),
        }
        return replace(found, posterior=posterior)

    def program(self, recording: Recording, notes: Sequence[Note], model: Model) -> Program:
        from jaxtrans.models.performance.programs import performance

        blocks, timer = _num_blocks(recording, model), model.timer
        onset = onset_blocks([note.onset_s for note in notes], model.step_s, blocks + len(notes))
        places, beat = np.flatnonzero(onset), 2 ** timer.first_period[0] / model.step_s
        beats = np.diff(places, prepend=0, append=places[-1] + beat) / beat
        gaps = np.abs(beats[:, None] - timer.gaps).argmin(axis=1)
        pitches = [np.abs(model.keys - note.pitch).argmin() for note in notes]
        each = np.zeros((4, len(onset)), int)  # never legato: the durations end the notes
        each[:3, places] = onset[places], gaps[1:], pitches
        given = dict(zip(("onset", "gap", "pitch", "legato"), each[:, :blocks], strict=True))
        data = Data.read(recording, 0, blocks * model.block, model.rate_hz)
        arguments = {"model": model, "length": blocks, "tuning_cents": data.tuning_cents}
        arguments["dynamics"] = model.dynamics(data)
        observed = {"audio": data.audio.reshape(blocks, -1)}
        return Program(performance, arguments, observed, given | {"first_gap": gaps[0]})

    def draw_notes(self, model: Model, duration_s: float, seed: int) -> Sequence[Note]:
        """A score at the timer's first tempo."""
        rng, timer = np.random.default_rng(seed), model.timer
        beat_s = 2 ** timer.first_period[0]
        count = int(8 * duration_s / beat_s) + 1
        onsets_s = beat_s * rng.choice(timer.gaps, count, p=timer.gap_chances).cumsum()
        offsets_s = onsets_s + beat_s * rng.gamma(2, timer.mean_duration / 2, count)
        pitches = rng.choice(model.keys, count)
        for later in np.flatnonzero(rng.random(count) < model.legato):
            ended = onsets_s < onsets_s[later]
            offsets_s[ended] = offsets_s[ended].clip(max=onsets_s[later])
        drawn = zip(onsets_s, offsets_s.clip(max=duration_s), pitches, strict=True)
        return [Note(*each) for each in drawn if each[0] < duration_s]

    def perform(self, score: Transcription, model: Model, seed: int) -> Transcription:
        return playing.perform(np.random.default_rng([seed, 1]), model.timer, score)

    def synth(self, score: Transcription, model: Model, seed: int) -> Float[np.ndarray, " sample"]:
        return playing.sound(np.random.default_rng(seed), model.instrument, score)


def _num_blocks(recording: Recording, model: Model) -> int:
    return int(np.ceil(recording.duration_s / model.step_s))


def _settled_chunks(
    recording: Recording, model: Model, options: Options
) -> Iterator[tuple[Trace, Float[np.ndarray, "block sample"]]]:
    """Each chunk's audio, with the ancestry in it of the particle that is best a chunk later."""
    blocks, block = _num_blocks(recording, model), model.block
    known = None
    if options.onsets is not None:
        inside = [each for each in options.onsets if each < recording.duration_s]
        known = onset_blocks(inside, model.step_s, blocks + _CHUNK)
    first_key, key = jax.random.split(jax.random.key(options.seed))
    particles, sound = (
        scatter(first_key, model, model.num_particles),
        model.sound(recording.tuning_cents),
    )
    waiting = None
    for chunk in track(chunks(blocks, _CHUNK + 2 * _MARGIN, _MARGIN), "Transcribing"):
        data = Data.read(recording, chunk.start * block, chunk.size * block, model.rate_hz)
        audio, own = data.audio.reshape(-1, block), slice(_MARGIN, -_MARGIN)
        proposal = np.asarray(propose_pitches(model, audio, data.tuning_cents))
        onset = None if known is None else known[chunk.first :][:_CHUNK]
        dynamics = Dynamics(*(np.asarray(each)[own] for each in model.dynamics(data)))
        observed = Observed(audio[own], proposal[own], dynamics, onset)
        chunk_key = jax.random.fold_in(key, chunk.first)
        particles, trace, _ = advance(chunk_key, model, sound, particles, observed)
        newest = ancestry(trace, particles.log_weight.argmax())
        if waiting is not None:
            yield ancestry(waiting[0], newest.parent[0]), waiting[1]
        waiting = trace, audio[own]
    yield newest, audio[own]


PERFORMANCE = Performance()
