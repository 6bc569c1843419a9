"""What the proposal network learns from: spectra, and what it should say of them."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from numpy.random import Generator

from jaxtrans.audio.level import block_levels, loud_level
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import RATE_HZ
from jaxtrans.core.music.pitch import LOWEST_KEY, NUM_KEYS
from jaxtrans.formats.dispatch import load
from jaxtrans.models.events.network.architecture import Planes
from jaxtrans.models.events.network.features import HOP, HOP_S, PADDING, Spectra, analyse
from jaxtrans.models.events.network.supervision import Example, Label, Targets, blank_targets, mark
from jaxtrans.training.simulation.clips import Clip
from jaxtrans.training.simulation.takes import CLIP_SAMPLES, Doubt, Take

_MISTUNING_CENTS = 9.0  # the standard deviation of the error in the tuning that a clip is heard at

# The timbre of each folder of unlabelled recordings that holds one kind of sound.
_FOLDER_TIMBRES = {"choir": "voice", "voice": "voice", "piano": "piano", "winds": "trumpet"}


class RealRecording(NamedTuple):
    """``notes`` is None where only the timbre is known."""

    sound: np.ndarray
    tuning_cents: float
    timbre: str
    notes: Sequence[Label] | None


def real_recordings(material: Path) -> list[RealRecording]:
    timbres = {f"recordings/{name}": timbre for name, timbre in _FOLDER_TIMBRES.items()}
    found = []
    for folder, timbre in (timbres | {"violin_training": "violin"}).items():
        for path in sorted((material / folder).glob("*.ogg")):
            sound, labels = soundfile.read(path, dtype="float32")[0], path.with_suffix(".notes.csv")
            played = labels.exists() and [
                Label(n.onset_s, n.offset_s, n.pitch, np.nan) for n in load(labels)
            ]
            with Recording(sound, RATE_HZ) as recording:
                found.append(RealRecording(sound, recording.tuning_cents, timbre, played or None))
    return found


def from_recording(rng: Generator, recording: RealRecording) -> Example:
    start = rng.integers(max(1, len(recording.sound) - CLIP_SAMPLES))
    sound, start_s = np.resize(recording.sound[start:], CLIP_SAMPLES), start / RATE_HZ
    notes = [
        note._replace(onset_s=note.onset_s - start_s, offset_s=note.offset_s - start_s)
        for note in recording.notes or ()
    ]
    take = Take(sound, notes, recording.timbre != "piano", recording.timbre)
    targets = _targets([take], 0.0, labelled=recording.notes is not None)
    return Example(_spectra(sound, recording.tuning_cents), targets, np.array(0))


def from_clip(rng: Generator, clip: Clip) -> Example:
    """The clip, heard through slightly mistuned filters."""
    tuning_cents = rng.normal(0, _MISTUNING_CENTS)
    targets = _targets(clip.takes, tuning_cents, labelled=clip.ensemble != "speech")
    return Example(_spectra(clip.sound, tuning_cents), targets, np.array(0))


def _spectra(sound: np.ndarray, tuning_cents: float) -> Spectra:
    gain = 1 / max(loud_level(block_levels(sound)), 1e-9)
    spectra = analyse(np.pad(sound * np.float32(gain), PADDING), tuning_cents)
    return Spectra(*(np.asarray(each).astype(np.float16) for each in spectra))


def _targets(takes: Sequence[Take], tuning_cents: float, *, labelled: bool) -> Targets:
    targets = blank_targets(CLIP_SAMPLES // HOP, None if labelled else takes[0].timbre)
    for take in takes:
        for note in take.notes:
            contour = note.contour and (note.contour[0], note.contour[1] - tuning_cents / 100)
            mark(targets, note._replace(contour=contour), take.held, take.timbre)
        for doubt in take.doubts:
            _forget(targets, doubt)
    for piano in (take for take in takes if take.timbre == "piano" and labelled):
        if piano.pedal is None:
            continue
        time_s = (
            (np.arange(len(targets.pedal)) + 0.25) * CLIP_SAMPLES / RATE_HZ / len(targets.pedal)
        )
        targets.pedal[:] = 0
        for down_s, up_s in piano.pedal:
            targets.pedal[(down_s <= time_s) & (time_s < up_s)] = 1
    return targets


def _forget(targets: Targets, doubt: Doubt) -> None:
    frames = slice(*(max(0, round(each / HOP_S)) for each in (doubt.start_s, doubt.stop_s)))
    keys = slice(None) if doubt.pitch is None else np.arange(NUM_KEYS) == doubt.pitch - LOWEST_KEY
    planes = Planes(*targets.planes)
    for plane in (planes.offset, planes.sounding, planes.pressed, *[planes.onset] * doubt.onsets):
        plane[frames, keys] = np.nan
