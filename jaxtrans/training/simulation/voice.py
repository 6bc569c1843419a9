"""A singer or a speaker: one unbroken pitch contour, through changing vowels and consonants."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import soxr
from jaxtyping import Float
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.signal import istft, stft

from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.music.pitch import pitch_to_hz
from jaxtrans.models.events.network.supervision import Label
from jaxtrans.training.simulation import phonemes
from jaxtrans.training.simulation.phonemes import HOP, HOP_S, HZ, TIME_S, Speech
from jaxtrans.training.simulation.scores import CLIP_S, Cue
from jaxtrans.training.simulation.takes import (
    CLIP_SAMPLES,
    Curve,
    Sound,
    Take,
    add,
    log_uniform,
    shake,
    wander,
)

_FRICATION = np.clip(HZ / 2000, 0.15, 0.8)[:, None]  # an unvoiced sound is weak in the bass


class Syllable(NamedTuple):
    """A note's vowel, and how long the consonant before it is; zero if the last vowel runs on."""

    event: Cue
    consonant_s: float


class Mouth(NamedTuple):
    """The gains on the glottal pulses and on noise, and where each syllable's voicing ends."""

    voiced: Float[np.ndarray, "bin frame"]
    noisy: Float[np.ndarray, "bin frame"]
    offsets_s: list[float]


def sing(rng: Generator, events: Sequence[Cue], speech: Speech | None, voices: int = 1) -> Take:
    """One line, by one singer or a section. With ``speech`` it takes real syllables from that."""
    heard = [e for e in events if e.offset_s > max(0.05, e.onset_s + 0.03) and e.onset_s < CLIP_S]
    syllables = _syllables(rng, heard)
    trained = voices > 1 or rng.random() < 0.35
    contours = [_contour(rng, syllables, trained) for _ in range(voices)]
    mouth = _borrowed(rng, syllables, speech) if speech else _invented(rng, syllables)
    pitch, sung = np.mean(contours, axis=0), []
    for (event, _), offset_s in zip(syllables, mouth.offsets_s, strict=True):
        # The label follows the singer, not the score.
        centre = np.median(np.interp(np.linspace(event.onset_s, offset_s, 25), TIME_S, pitch))
        sung.append(Label(event.onset_s, offset_s, round(centre), event.force, (TIME_S, pitch)))
    sound = _voiced(rng, contours, mouth.voiced * _throat(rng), mouth.noisy)
    if voices == 1 and rng.random() < 0.3:
        _whistle_consonants(rng, sound, syllables)
    return Take(sound, sung, True, "voice")


def _throat(rng: Generator) -> Float[np.ndarray, "bin 1"]:
    """From a head voice, almost a sine, to a belt. A narrow ring may lift one high partial."""
    hz = HZ[:, None]
    tilt_db = rng.choice([0, 0, rng.uniform(-9, 5)]) * np.log2(1 + hz / 400)
    centre_hz, width_hz = rng.uniform(1800, 3800), rng.uniform(60, 400)
    lift_db = rng.uniform(0, 24) * (rng.random() < 0.4)
    return 10 ** ((tilt_db + lift_db * np.exp(-0.5 * ((hz - centre_hz) / width_hz) ** 2)) / 20)


def _whistle_consonants(rng: Generator, sound: Sound, syllables: Sequence[Syllable]) -> None:
    """An s, or a breath drawn through the lips, may whistle. That is no note."""
    usual, level = rng.uniform(92, 108), sound.std()
    for event, consonant_s in syllables:
        if consonant_s and rng.random() < 0.25:
            time_s = np.arange(round(rng.uniform(1, 2) * consonant_s * RATE_HZ) + 2) / RATE_HZ
            pitch = usual + rng.normal(0, 1) + wander(rng, time_s, 40, rng.uniform(0.05, 0.5))
            tone = np.sin(2 * np.pi * np.cumsum(pitch_to_hz(pitch)) / RATE_HZ)
            gain = level * 10 ** rng.uniform(-1.5, -0.2) * np.hanning(len(tone))
            add(sound, gain * tone, event.onset_s - time_s[-1])


def speak(rng: Generator, speech: Speech | None) -> Take:
    """Recorded speech at another speed, or at another pitch, or babble from invented vowels."""
    kind, usual = rng.random(), rng.uniform(40, 60)
    if speech and kind < 0.25:
        start, speed = rng.integers(len(speech.sound)), rng.uniform(0.7, 1.1)
        source = speech.sound.take(start + np.arange(2 * CLIP_SAMPLES), mode="wrap")
        sound = soxr.resample(source, RATE_HZ * speed, RATE_HZ)[:CLIP_SAMPLES]
    elif speech and kind < 0.8:
        frames = rng.integers(len(speech.pitch)) + rng.uniform(0.7, 1.25) * np.arange(len(TIME_S))
        melody = speech.pitch.take(frames.astype(int), mode="wrap")
        pitch = usual + rng.uniform(0.3, 1.1) * gaussian_filter1d(melody - np.median(melody), 1.5)
        envelope, voicing = speech.mouth(rng, frames)
        sound = _voiced(rng, [pitch], envelope * voicing, envelope * (1 - voicing) * _FRICATION)
    else:
        edges_s = np.cumsum(rng.lognormal(np.log(rng.uniform(0.15, 0.22)), 0.4, 80))
        pairs = zip(edges_s, edges_s[1:][edges_s[1:] < CLIP_S], strict=False)
        events = [Cue(a, b, 0, rng.uniform(0.5, 0.9)) for a, b in pairs if rng.random() < 0.85]
        mouth = _invented(rng, _syllables(rng, events))
        pitch = usual + wander(rng, TIME_S, 5, rng.uniform(0.6, 2.5)) + wander(rng, TIME_S, 1, 1.5)
        sound = _voiced(rng, [pitch], mouth.voiced, mouth.noisy)
    return Take(sound, [], True, "speech")


def _syllables(rng: Generator, events: Sequence[Cue]) -> list[Syllable]:
    syllables, melismas = [], rng.choice([0.05, 0.3, 0.8], p=[0.45, 0.45, 0.1])
    for before, event in zip([None, *events], events, strict=False):
        joined = before and event.onset_s - before.offset_s < 0.03 and before.pitch != event.pitch
        room_s = 0.4 * (event.onset_s - before.onset_s) if before else 1.0
        runs_on = joined and rng.random() < melismas
        syllables.append(Syllable(event, 0.0 if runs_on else min(rng.uniform(0.03, 0.13), room_s)))
    return syllables


def _contour(rng: Generator, syllables: Sequence[Syllable], trained: bool) -> Curve:
    """Scoops, falls, glides, drift and vibrato. An amateur also sings between the keys."""
    pitch = np.full_like(TIME_S, syllables[0].event.pitch if syllables else 60)
    vibrato = rng.choice([0.1, 0.3, 0.6, 1.1] if trained else [0.03, 0.05, 0.15, 0.4])
    loose, last_s = rng.uniform(0.25, 0.6) if trained else rng.uniform(0.5, 1.3), -1.0
    for event, consonant_s in syllables:
        age_s = np.maximum(TIME_S - event.onset_s, 0)
        length_s = event.offset_s - event.onset_s
        contour = event.pitch + rng.normal(0, 0.3 * loose) + vibrato * shake(rng, age_s + 1e-3)
        contour += loose * rng.normal(0, 0.4) * (np.minimum(age_s / length_s, 1) - 0.5)
        scoop_s = min(rng.lognormal(np.log(0.05), 0.6), length_s / 4)
        contour += loose * rng.normal(-0.8 if consonant_s else -0.1, 0.9) * np.exp(-age_s / scoop_s)
        fall = np.exp(np.minimum(TIME_S - event.offset_s, 0) / rng.uniform(0.02, 0.06))
        contour += loose * rng.normal(-0.5, 0.8) * fall
        lead_s = 0.08 if event.onset_s - last_s > 0.03 else consonant_s * rng.uniform(0, 0.7)
        moves = event.onset_s - lead_s <= TIME_S
        pitch[moves], last_s = contour[moves], event.offset_s
    pitch = gaussian_filter1d(pitch, rng.uniform(1.5, 2.5 if trained else 5))
    drift, jitter = loose * log_uniform(rng, 0.04, 0.2), log_uniform(rng, 0.012, 0.08)
    return pitch + wander(rng, TIME_S, 7, drift) + wander(rng, TIME_S, 50, jitter)


def _loudness(rng: Generator, event: Cue) -> Curve:
    age_s = np.maximum(TIME_S - event.onset_s, 0)
    fall = np.exp(np.minimum(TIME_S - event.offset_s, 0) / 0.05)
    swell = rng.normal(-0.3, 0.6) * np.minimum(age_s, 1) - rng.uniform(0, 1) * fall
    return 10 ** (1.3 * (event.force - 1) + rng.normal(0, 0.1)) * np.exp(swell)


def _invented(rng: Generator, syllables: Sequence[Syllable]) -> Mouth:
    voicing, hiss, murmur = np.zeros((3, len(TIME_S)))
    formants_hz, offsets_s = np.tile(phonemes.vowel(rng), (len(TIME_S), 1)), list[float]()
    for event, consonant_s in syllables:
        after = event.onset_s <= TIME_S
        inside, loudness = after & (event.offset_s > TIME_S), _loudness(rng, event)
        voicing[inside] = loudness[inside]
        if consonant_s:
            formants_hz[after] = phonemes.vowel(rng)
            consonant = ~after & (event.onset_s - consonant_s <= TIME_S)
            if rng.random() < 0.55:  # voiced: m, n, l, b, d
                voicing[consonant] = loudness[0] * rng.uniform(0.12, 0.75)
                formants_hz[consonant], murmur[consonant] = phonemes.NASAL_HZ, rng.uniform(0.3, 1)
            else:
                voicing[consonant], hiss[consonant] = 0, 10 ** rng.uniform(-2.5, -0.7)
                offsets_s[-1:] = [min(s, event.onset_s - consonant_s) for s in offsets_s[-1:]]
        if rng.random() < 0.25:
            formants_hz[event.onset_s + rng.uniform(0.12, 0.5) < TIME_S] = phonemes.vowel(rng)
        offsets_s.append(event.offset_s)
    formants_hz, murmur = gaussian_filter1d(formants_hz, 2, axis=0), gaussian_filter1d(murmur, 1.2)
    voiced = phonemes.tract(rng, formants_hz, murmur) * gaussian_filter1d(
        voicing, rng.uniform(1, 2.2)
    )
    sibilance = np.exp(-0.5 * ((HZ[:, None] - rng.uniform(2500, 7000)) / 2000) ** 2)
    return Mouth(voiced, sibilance * hiss, offsets_s)


def _borrowed(rng: Generator, syllables: Sequence[Syllable], speech: Speech) -> Mouth:
    """Spoken syllables: the consonants at about their own speed, and the vowels held."""
    (frames, gain, in_vowel), offsets_s = np.zeros((3, len(TIME_S))), list[float]()
    start, peak, end = speech.syllables[0]
    for (event, consonant_s), after in zip(syllables, [*syllables[1:], None], strict=False):
        stop_s = min(event.offset_s, after.event.onset_s - after.consonant_s if after else np.inf)
        if consonant_s:
            start, peak, end = speech.syllables[rng.integers(len(speech.syllables))]
        edge_s = (stop_s - event.onset_s) * rng.uniform(0.1, 0.35)
        knots_s = [event.onset_s - consonant_s, event.onset_s, event.onset_s + edge_s]
        knots = [start - consonant_s / HOP_S, start, peak] if consonant_s else [peak] * 3
        last = peak if after and not after.consonant_s else end
        knots_s += [stop_s - edge_s, stop_s, stop_s + 0.04]
        knots += [(2 * peak + last) / 3, last, last + 5]
        inside = (knots_s[0] <= TIME_S) & (knots_s[-1] > TIME_S)
        frames[inside] = np.interp(TIME_S[inside], knots_s, knots)
        loudness = _loudness(rng, event) * np.interp(TIME_S, knots_s[-2:], [1, 0])
        sizes = np.linalg.norm(speech.envelope[frames[inside].astype(int)], axis=1)
        gain[inside] = loudness[inside] / np.maximum(sizes, np.linalg.norm(speech.envelope[peak]))
        in_vowel[(event.onset_s <= TIME_S) & (stop_s > TIME_S)] = 1
        offsets_s.append(stop_s + 0.01)
    envelope, voicing = speech.mouth(rng, frames)
    envelope, voicing = envelope * gaussian_filter1d(gain, 1.2), np.maximum(voicing, in_vowel)
    return Mouth(envelope * voicing, envelope * (1 - voicing) * _FRICATION, offsets_s)


def _voiced(
    rng: Generator,
    contours: Sequence[Curve],
    voiced: Float[np.ndarray, "bin frame"],
    noisy: Float[np.ndarray, "bin frame"],
) -> Sound:
    breath = 10 ** rng.uniform(-2.7, -0.7) * np.sqrt(HZ / 1000)[:, None]
    voiced = voiced * np.exp(wander(rng, TIME_S, 9, log_uniform(rng, 0.03, 0.2)))
    pulses, noise = (
        stft(source.astype(np.float32), nperseg=2 * HOP)[2]
        for source in (np.sum([_pulses(c) for c in contours], 0), rng.normal(size=CLIP_SAMPLES))
    )
    spectra = pulses * voiced + noise * (breath * voiced + noisy)
    return istft(spectra.astype(np.complex64), nperseg=2 * HOP)[1]


def _pulses(pitch: Curve) -> Sound:
    """A pulse train of unit power with equal partials up to 7 kHz, summed in closed form."""
    hz = np.interp(np.arange(CLIP_SAMPLES) / RATE_HZ, TIME_S, pitch_to_hz(pitch))
    cycles = np.cumsum(hz / RATE_HZ)
    half_phase = (np.pi * (cycles - np.round(cycles))).astype(np.float32) + np.float32(1e-9)
    count = np.floor(7000 / hz).astype(np.float32)
    return (np.sin((2 * count + 1) * half_phase) / np.sin(half_phase) - 1) / np.sqrt(2 * count)
