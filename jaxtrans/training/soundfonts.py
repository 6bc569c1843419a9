"""Single notes from General MIDI soundfonts, rendered by the ``fluidsynth`` program."""

import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import mido
import numpy as np
import soundfile
import soxr
from jaxtyping import Float

from jaxtrans.audio.spectrogram import RATE_HZ

_GAP_S = 0.2
_RENDER_HZ = 32_000


def render_notes(
    soundfont: Path,
    program: int,
    keys: Sequence[tuple[int, int]],
    *,
    channel: int = 0,
    note_s: float = 3.0,
) -> Float[np.ndarray, "note sample"]:
    """Each (pitch, velocity) held for ``note_s``, dry and in mono. Channel 9 is the drum kit."""
    track = mido.MidiTrack([mido.Message("program_change", channel=channel, program=program)])
    for pitch, velocity in keys:
        track.append(mido.Message("note_on", channel=channel, note=pitch, velocity=velocity))
        all_sound_off = mido.Message("control_change", channel=channel, control=120)
        track.append(all_sound_off.copy(time=round((note_s + _GAP_S) * 1000)))
    with tempfile.TemporaryDirectory() as folder:
        score, sound = Path(folder, "notes.mid"), Path(folder, "notes.wav")
        mido.MidiFile(tracks=[track], ticks_per_beat=500).save(score)  # a tick is 1 ms
        flags = ["-niq", "-R0", "-C0", "-O", "float", "-r", str(_RENDER_HZ), "-F", str(sound)]
        flags += ["-o", "synth.dynamic-sample-loading=1", "-o", "synth.default-soundfont="]
        subprocess.run(["fluidsynth", *flags, soundfont, score], check=True, capture_output=True)
        left = soundfile.read(sound, dtype="float32")[0][:, 0]
    slot = round((note_s + _GAP_S) * RATE_HZ)
    samples = soxr.resample(left, _RENDER_HZ, RATE_HZ)[: len(keys) * slot]
    return samples.reshape(len(keys), slot)[:, : round(note_s * RATE_HZ)]
