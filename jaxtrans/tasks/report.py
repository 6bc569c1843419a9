"""A transcription's web page, with the recording behind it if that can still be read."""

import html
import io

import numpy as np
import soundfile

from jaxtrans.audio.chunks import chunks
from jaxtrans.audio.loudness import Analyser
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.spectrogram import BINS_PER_SEMITONE, RATE_HZ, bin_pitches
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.results.transcription import Transcription
from jaxtrans.core.runtime.interrupts import interrupts_deferred
from jaxtrans.formats.pictures.page import Backdrop, encode_html

_HOP = 320
_PLAYBACK_RMS = 0.12  # of the loud passages, which leaves room for their peaks
_MOST_FRAMES = 16_000  # browsers refuse a much wider picture
_LONGEST_INLINE_S = 120


def page(transcription: Transcription) -> bytes:
    if transcription.source is None:
        return encode_html(transcription)
    start_s, end_s = transcription.start_s, transcription.duration_s
    with Recording(*transcription.source, start_s=start_s, end_s=end_s or None) as recording:
        return encode_html(transcription, _backdrop(recording))


def inline(transcription: Transcription) -> str:
    """For a notebook, in a frame of its own. A long recording is left out, for its size."""
    try:
        short = transcription.duration_s - transcription.start_s <= _LONGEST_INLINE_S
        text = page(transcription) if short else encode_html(transcription)
    except JaxtransError:
        text = encode_html(transcription)
    style, escaped = "width: 100%; height: 440px; border: 0", html.escape(text.decode())
    return f'<iframe sandbox="allow-scripts" style="{style}" srcdoc="{escaped}"></iframe>'


def _backdrop(recording: Recording) -> Backdrop:
    mp3 = io.BytesIO()
    with soundfile.SoundFile(mp3, "w", RATE_HZ, 1, format="MP3") as file:
        for chunk in chunks(recording.num_samples, RATE_HZ):
            samples = recording.read(chunk.first, chunk.last - chunk.first)
            with interrupts_deferred():
                file.write((_PLAYBACK_RMS * samples).clip(-1, 1))
    analyse, shades = Analyser(recording, _HOP), []
    pooled = -(-analyse.num_frames // _MOST_FRAMES)
    for chunk in chunks(analyse.num_frames, pooled * max(1, 256 // pooled)):
        counts = np.asarray(analyse(chunk)).reshape(-1, pooled, len(bin_pitches())).max(axis=1)
        shades.append((170 * np.log1p(counts / 4) / np.log1p(20)).clip(0, 200).astype(np.uint8))
    every, half = np.concatenate(shades), 0.5 / BINS_PER_SEMITONE
    end_s = recording.start_s + len(every) * pooled * _HOP / RATE_HZ
    return Backdrop(mp3.getvalue(), every, end_s, bin_pitches()[0] - half, bin_pitches()[-1] + half)
