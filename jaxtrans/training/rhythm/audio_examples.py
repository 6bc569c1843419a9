"""Training examples for the network that reads audio: simulated songs, played by ``fluidsynth``."""

import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import mido
import numpy as np
import soundfile
from jaxtyping import Float
from numpy.random import Generator
from scipy import fft

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.rhythm.beats.audio_features import HOP, HOP_S, audio_features
from jaxtrans.training.rhythm import bands
from jaxtrans.training.rhythm.labels import UNKNOWN, BeatExample, labels
from jaxtrans.training.rhythm.note_examples import PerformedScores
from jaxtrans.training.rhythm.performing import SimulatedPerformance, perform

Samples = Float[np.ndarray, " sample"]
TimedMessage = tuple[float, list[int]]  # a time in seconds, and MIDI bytes

_CLIP_S, _SLOT_S = 20, 21  # the rest of a slot keeps one clip's sound out of the next
_SAMPLES = _CLIP_S * RATE_HZ
CLIPS_A_RUN = 40  # of the synthesiser, which takes a while to start
_CLASSICAL = 0.22
_ON_BEAT_S = 0.03  # a frame this near a beat is labelled as on it
_DRUM_CHANNEL, _KITS = 9, (0, 0, 8, 16, 24, 25, 32, 40)
_PROGRAMS = {  # General MIDI
    bands.BASS: (32, 32, 33, 33, 34, 35, 36, 38, 39, 58),
    bands.CHORDS: (0, 0, 4, 7, 16, 21, 24, 25, 25, 26, 27, 27, 28, 29, 30, 30, 30, 61, 90, 105),
    bands.PAD: (0, 4, 16, 18, 29, 30, 48, 49, 50, 52, 89),
    bands.TUNE: (0, 11, 22, 26, 29, 40, 52, 53, 53, 54, 56, 65, 66, 73, 80, 81, 85),
}
_ENSEMBLES = ((0,), (0,), (6,), (24,), (48,), (48, 49, 45), (40, 41, 42), (68, 71, 73, 60, 48))
_REAL_DRUMS = {
    35: "kick", 36: "kick", 38: "snare", 40: "snare", 42: "hat_closed", 46: "hat_open", 51: "ride",
    49: "crash1", 41: "tom4", 45: "tom3", 47: "tom2", 48: "tom1",
}  # fmt: skip


class BandStudio:
    """Real drums, rooms and voices from the corpus, to make synthesised songs less clean."""

    def __init__(self, corpus: Path) -> None:
        def read(pattern: str) -> list[Samples]:
            return [soundfile.read(p, dtype="float32")[0] for p in sorted(corpus.glob(pattern))]

        self.drums = {
            pitch: read(f"samples/drums.muldjord/{name}_?.*") for pitch, name in _REAL_DRUMS.items()
        }
        self.rooms = read("recordings/rooms/*.flac")
        self.voices = read("recordings/voice/*") + read("recordings/speech/*")

    def play_drums(self, rng: Generator, strokes: Sequence[TimedMessage]) -> Samples:
        sound, longest = np.zeros(_SAMPLES + RATE_HZ, np.float32), rng.integers(3000, RATE_HZ)
        gains, fade = rng.lognormal(0, 0.5, 128), np.linspace(1, 0, longest, dtype=np.float32)
        for time_s, (_, pitch, velocity) in strokes:
            stroke = self.drums[pitch][min(velocity // 28, 3)][:longest]
            stroke = stroke[np.argmax(np.abs(stroke) > 0.05 * np.abs(stroke).max()) :]
            start = round(time_s * RATE_HZ)
            sound[start : start + len(stroke)] += gains[pitch] * stroke * fade[: len(stroke)]
        return sound[:_SAMPLES]

    def mix(self, rng: Generator, band: Samples, drums: Samples) -> Samples:
        """With a voice that keeps no time, a room, an equaliser, noise and a limiter."""
        sound = _levelled(band) + _levelled(drums) * rng.lognormal(-0.5, 0.6)
        if rng.random() < 0.5:
            voice = self.voices[rng.integers(len(self.voices))]
            voice = np.resize(np.roll(voice, rng.integers(len(voice))), _SAMPLES)
            sound += _levelled(voice) * rng.lognormal(-0.5, 0.5)
        size = _SAMPLES + 4 * RATE_HZ
        room = self.rooms[rng.integers(len(self.rooms))]
        room = room[np.abs(room).argmax() :][: 2 * RATE_HZ]
        room = room / np.linalg.norm(room) * np.float32(rng.lognormal(-1, 0.8))
        room[0] += 1
        octaves = np.log2(fft.rfftfreq(size, 1 / RATE_HZ).clip(30) / 30)
        gain_db = np.interp(
            octaves, np.arange(9), rng.normal(0, 4, 9) + rng.normal(0.5) * np.arange(9)
        )
        spectrum = fft.rfft(sound.astype("f"), size) * fft.rfft(room, size)
        sound = _levelled(fft.irfft(spectrum * (10 ** (gain_db / 20)).astype("f"))[:_SAMPLES])
        sound += rng.standard_normal(_SAMPLES, np.float32) * 10 ** rng.uniform(-3, -1)
        return 0.8 * _levelled(np.tanh(sound * rng.lognormal(-1.3, 0.8)))


def draw_examples(
    rng: Generator, repertoire: PerformedScores, studio: BandStudio, soundfont: Path
) -> Iterator[BeatExample]:
    """``CLIPS_A_RUN`` examples."""
    clips, messages = [], []
    for slot in range(CLIPS_A_RUN):
        performance, start_s, own = _draw_clip(rng, repertoire)
        real = rng.random() < 0.35
        strokes = [m for m in own if real and m[1][0] == 0x99 and m[1][1] in _REAL_DRUMS]
        own = [m for m in own if not (real and m[1][0] == 0x99 and m[1][1] in _REAL_DRUMS)]
        own += [(_CLIP_S + 0.1, [0xB0 + channel, 120, 0]) for channel in range(16)]  # all off
        messages += [(slot * _SLOT_S + time_s, message) for time_s, message in own]
        clips.append((performance, start_s, strokes))
    sounds = _synthesise(messages, soundfont)
    for slot, (performance, start_s, strokes) in enumerate(clips):
        band = sounds[slot * _SLOT_S * RATE_HZ :][:_SAMPLES]
        sound = np.pad(studio.mix(rng, band, studio.play_drums(rng, strokes)), RATE_HZ).astype("f")
        features = audio_features(partial(_read, sound), _SAMPLES - HOP)
        time_s, beats = start_s + HOP_S * np.arange(len(features)), performance.beat_s
        position = np.interp(time_s, beats, np.arange(len(beats)))
        on_beat = np.abs(time_s - beats[position.round().astype(int)]) < _ON_BEAT_S
        classes = labels(performance, position, on_beat)
        first_s, last_s = performance.notes.onset_s[[0, -1]]
        classes[(time_s < first_s - _ON_BEAT_S) | (time_s > last_s + _ON_BEAT_S)] = UNKNOWN
        yield features.astype(np.float16), classes


def _draw_clip(
    rng: Generator, repertoire: PerformedScores
) -> tuple[SimulatedPerformance, float, list[TimedMessage]]:
    """A performance, where in it the clip starts, and the clip's messages."""
    if rng.random() < _CLASSICAL:
        scores = repertoire.songs if rng.random() < 0.5 else repertoire.quartets
        performance = repertoire.draw_classical(rng, scores)
        ensemble = _ENSEMBLES[rng.integers(len(_ENSEMBLES))]
        voices = {part: (part % 8, rng.choice(ensemble), 1.0) for part in set(performance.part)}
    else:
        song, swing = bands.draw_song(rng, _CLIP_S + 10)
        freedom = rng.choice([0, 0.05, 0.12])
        performance = perform(rng, song, repertoire.rubatos, freedom=freedom, swing=swing)
        lineup = rng.choice(["band", "no drums", "drums"], p=[0.78, 0.16, 0.06])
        voices = {
            part: (part, rng.choice(programs), rng.uniform(0.7, 1.25))
            for part, programs in _PROGRAMS.items()
            if lineup != "drums" and (rng.random() < 0.8 or part == bands.CHORDS)
        }
        if lineup != "no drums":
            kit, force = rng.choice(_KITS), rng.uniform(0.9, 1.6)
            voices[bands.DRUMS] = _DRUM_CHANNEL, kit, force
            voices[bands.GHOSTS] = _DRUM_CHANNEL, kit, force * rng.uniform(0.55, 0.9)
    start_s = rng.uniform(-0.5, max(0.0, performance.notes.onset_s[-1] - _CLIP_S))
    messages = [(0.0, [0xC0 + channel, program]) for channel, program, _ in voices.values()]
    for part, onset_s, release_s, pitch, velocity in zip(
        performance.part, *performance.notes, strict=True
    ):
        if part in voices and 0 < onset_s - start_s < _CLIP_S:
            channel, _, force = voices[part]
            struck = [0x90 + channel, pitch, int(min(velocity * force, 127))]
            messages.append((onset_s - start_s, struck))
            if channel != _DRUM_CHANNEL:
                end_s = min(release_s - start_s - 0.02, _CLIP_S)
                messages.append((end_s, [0x80 + channel, pitch, 0]))
    return performance, start_s, messages


def _synthesise(messages: Sequence[TimedMessage], soundfont: Path) -> Samples:
    track, now = mido.MidiTrack(), 0
    for time_s, message in sorted(messages, key=lambda each: each[0]):
        tick = round(1000 * time_s)
        track.append(mido.Message.from_bytes(list(map(int, message)), time=tick - now))
        now = tick
    count = CLIPS_A_RUN * _SLOT_S * RATE_HZ
    with tempfile.TemporaryDirectory() as folder:
        score = Path(folder, "songs.mid")
        mido.MidiFile(tracks=[track], ticks_per_beat=500).save(score)  # a tick is 1 ms
        flags = ["-niq", "-R0", "-C0", "-O", "float", "-T", "raw", "-r", str(RATE_HZ), "-F", "-"]
        flags += ["-o", "synth.polyphony=40", "-o", "synth.default-soundfont=", "-z", "4096"]
        # It renders for as long as any voice sounds, which may be for ever: so never to a file.
        with subprocess.Popen(
            ["fluidsynth", *flags, soundfont, score],
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        ) as synthesiser:
            assert synthesiser.stdout is not None
            stereo = np.frombuffer(synthesiser.stdout.read(8 * count), np.float32)
            synthesiser.kill()
    if len(stereo) < 2 * (count - _SLOT_S * RATE_HZ):
        raise RuntimeError(f"fluidsynth could not play {soundfont}")
    return np.pad(stereo[::2] + stereo[1::2], (0, count - len(stereo) // 2))


def _read(padded: Samples, start: int, count: int) -> Samples:
    return padded[RATE_HZ + start :][:count]


def _levelled(sound: Samples) -> Samples:
    return sound / (sound.std() + 1e-5)
