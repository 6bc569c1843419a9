"""The ``performance`` model, as the tasks see it."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxtrans.audio.chunks import Chunk, chunks
from jaxtrans.audio.level import velocity
from jaxtrans.audio.recording import Recording
from jaxtrans.core.note import Note
from jaxtrans.core.pitch import pitch_to_hz
from jaxtrans.core.progress import track
from jaxtrans.core.transcription import Transcription
from jaxtrans.models.family import Arrays, Family, Options
from jaxtrans.models.performance import playing
from jaxtrans.models.performance.lineage import best_lineage, spans
from jaxtrans.models.performance.particles import UNKNOWN, Heard
from jaxtrans.models.performance.timer import Timer
from jaxtrans.models.performance.voices import Sound
from jaxtrans.models.program import Program
from jaxtrans.priors.generators import Allowance, Instrument
from jaxtrans.priors.scoring import Scoring

_RATE_HZ, _BLOCK, _CHUNK = 4000, 40, 100
_STEP_S = _BLOCK / _RATE_HZ
_TIMER = Timer(_STEP_S)
_PITCHES = np.arange(33, 93)
_SIZE = (96, 2)  # particles and voices
_SCORING = Scoring(floor=0.01, weight=0.25)
_TRANSIENT = 1.0  # as loud as a note, for an attack can fall anywhere in its block
_ALLOWANCE = Allowance(6, width_hz=2, width_ratio=0.003, corner_hz=2000, noise=0.01)
_AHEAD = 320  # samples from which a pitch is guessed, and the level is taken
_QUIET = 3e-3  # of the recording's power; the gain stops rising here
_SHORTEST_S = 0.06


class Performance(Family):
    name = "performance"
    choices = {"onsets": ()}

    def transcribe(self, recording: Recording, arrays: Arrays, options: Options) -> Transcription:
        pitches = _PITCHES + recording.tuning_cents / 100
        blocks = int(np.ceil(recording.duration_s / _STEP_S))
        known = _onset_blocks(options.onsets, recording.duration_s, blocks + _CHUNK)
        pieces, levels = chunks(blocks, _CHUNK), []

        def hear(chunk: Chunk) -> Heard:
            audio, level, hint = _prepare(recording, chunk, pitches)
            levels.append(level)
            return Heard(audio, known[chunk.start :][:_CHUNK], hint)

        heard = map(hear, track(pieces, "Transcribing"))
        lineage = best_lineage(options.seed, _TIMER, _sound(pitches), _SCORING, _SIZE, heard)
        voices = (lineage.sound * np.concatenate(levels)[..., None])[:blocks]
        notes = [
            Note(
                start * _STEP_S,
                stop * _STEP_S,
                _PITCHES[lineage.pitch[start, voice]],
                velocity(float((voices[start:stop, :, voice] ** 2).mean(axis=1).max())),
            )
            for voice, start, stop in spans(lineage)
            if start < blocks
            and (options.onsets is not None or (stop - start) * _STEP_S >= _SHORTEST_S)
        ]
        posterior = {
            "hop_s": np.array(_STEP_S),
            "bpm": 60 / 2 ** lineage.period[:blocks],
            "rate_hz": np.array(_RATE_HZ),
            "voices": (recording.level * voices.reshape(-1, _SIZE[1]).T).astype(np.float32),
        }
        return Transcription(notes, tuning_cents=recording.tuning_cents, posterior=posterior)

    def program(self, recording: Recording, notes: Sequence[Note], arrays: Arrays) -> Program:
        from jaxtrans.models.performance.model import performance

        blocks = int(np.ceil(recording.duration_s / _STEP_S))
        pitches = _PITCHES + recording.tuning_cents / 100
        onset = _onset_blocks(
            [note.onset_s for note in notes], recording.duration_s, blocks + len(notes)
        )
        places, beat_s = np.flatnonzero(onset), 2 ** _TIMER.first_period[0]
        beats = np.diff(places, prepend=0, append=places[-1] + beat_s / _STEP_S) * _STEP_S / beat_s
        gaps = np.abs(beats[:, None] - _TIMER.gaps).argmin(axis=1)
        each = np.zeros((3, len(onset)), int)
        each[:, places] = (
            onset[places],
            gaps[1:],
            [np.abs(_PITCHES - n.pitch).argmin() for n in notes],
        )
        given = dict(
            zip(("onset", "gap", "pitch"), each[:, :blocks], strict=True), first_gap=gaps[0]
        )
        arguments = {"parameters": (_TIMER, _sound(pitches)), "length": blocks, "block": _BLOCK}
        audio = _prepare(recording, chunks(blocks, blocks)[0], pitches)[0]
        return Program(performance, arguments, {"audio": audio}, given)

    def draw_notes(self, arrays: Arrays, duration_s: float, seed: int) -> Sequence[Note]:
        """A score at the timer's first tempo."""
        rng, beat_s = np.random.default_rng(seed), 2 ** _TIMER.first_period[0]
        count = int(8 * duration_s / beat_s) + 1
        onsets_s = beat_s * rng.choice(_TIMER.gaps, count, p=_TIMER.gap_chances).cumsum()
        offsets_s = onsets_s + beat_s * rng.gamma(2, _TIMER.mean_duration / 2, count)
        drawn = zip(
            onsets_s, offsets_s.clip(max=duration_s), rng.choice(_PITCHES, count), strict=True
        )
        return [Note(*each) for each in drawn if each[0] < duration_s]

    def perform(self, score: Transcription, seed: int) -> Transcription:
        return playing.perform(np.random.default_rng([seed, 1]), _TIMER, score)

    def synth(
        self, score: Transcription, arrays: Arrays, seed: int
    ) -> Float[np.ndarray, " sample"]:
        return playing.sound(np.random.default_rng(seed), Instrument.generic(), score)


def _sound(pitches: Float[np.ndarray, " pitch"]) -> Sound:
    bank = Instrument.generic().tolerant_bank(pitches, _RATE_HZ, 1.0, _ALLOWANCE)
    return Sound(bank, _TRANSIENT, transient_decay=0.98, drift=3e-4)


def _onset_blocks(onsets_s: Sequence[float] | None, duration_s: float, size: int) -> np.ndarray:
    """The notes of a chord take a block each."""
    known = np.full(size, UNKNOWN if onsets_s is None else 0)
    for onset_s in sorted(each for each in onsets_s or () if each < duration_s):
        first = max(0, round(onset_s / _STEP_S))
        known[first + known[first:].argmin()] = 1
    return known


def _prepare(
    recording: Recording, chunk: Chunk, pitches: Float[np.ndarray, " pitch"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Blocks at a steady level, the level taken out, and the pitches that the future suggests."""
    size, window = chunk.size * _BLOCK, np.hanning(_AHEAD + 1)
    audio = recording.read(chunk.start * _BLOCK - _AHEAD // 2, size + 2 * _AHEAD, _RATE_HZ)
    level = np.sqrt(np.convolve(audio**2, window / window.sum(), "valid")[:size] + _QUIET)
    audio = audio[_AHEAD // 2 :]
    frames = sliding_window_view(audio, _AHEAD + 1)[:size:_BLOCK]
    spectra, number = np.abs(np.fft.rfft(frames * window, 2048)) ** 0.7, np.arange(1, 7)
    bins = (pitch_to_hz(pitches)[:, None] * number * 2048 / _RATE_HZ).round().astype(int)
    salience = spectra[:, bins.clip(max=1024)] @ number**-0.5 + 1e-9
    hint = (salience / salience.max(axis=1, keepdims=True)) ** 6 + 0.002
    levels = level.reshape(-1, _BLOCK)
    return (
        audio[:size].reshape(levels.shape) / levels,
        levels,
        hint / hint.sum(axis=1, keepdims=True),
    )


PERFORMANCE = Performance()
