"""Compressed audio and video, through FFmpeg, on the clock that a player would show."""

from collections.abc import Iterable, Iterator
from typing import IO, Any

import av
import numpy as np

from jaxtrans.audio.blocks import BLOCK, Block, BrokenError
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.limits import RATES_HZ, check_audio

# Bare runs of frames, whose length and timestamps FFmpeg only guesses from the first few.
_UNMEASURED = {"aac", "ac3", "amr", "dts", "eac3", "loas", "mp3", "wav"}
# Broadcast formats, whose clocks may jump at a splice. A longer jump than this is not a silence.
_SPLICED, _LONGEST_DROPOUT_S = {"mpeg", "mpegts", "ogg"}, 10.0
_JITTER_S = 0.04  # timestamps are rounded, and Vorbis's wander by part of a frame
_TAGS = (b"ID3", b"TAG", b"APETAGEX")  # found between the frames of files that were joined


def decode_files(files: Iterable[IO[bytes]]) -> Iterator[Block]:
    """One after another, all at the rate and with the channels that the first begins with."""
    converter, broken = _Converter(), False
    for file in files:
        try:
            for frame, gap_s in _frames(file):
                if gap_s:
                    yield from converter.silence(frame, gap_s)
                yield from converter.convert(frame)
        except BrokenError:
            broken = True
    yield from converter.flush()
    if broken:
        raise BrokenError


class _Converter:
    def __init__(self) -> None:
        self._output: tuple[Any, int] | None = None  # the layout and the rate
        self._input: tuple[str, str, int] | None = None
        self._resampler: av.AudioResampler | None = None

    def convert(self, frame: av.AudioFrame) -> Iterator[Block]:
        layout, rate = self._output = self._output or (frame.layout, frame.sample_rate)
        if (form := (frame.format.name, frame.layout.name, frame.sample_rate)) != self._input:
            yield from self.flush()
            self._input, self._resampler = form, av.AudioResampler("fltp", layout, rate, BLOCK)
        frame.pts = None
        yield from self._blocks(frame)

    def silence(self, before: av.AudioFrame, length_s: float) -> Iterator[Block]:
        layout, rate = self._output = self._output or (before.layout, before.sample_rate)
        yield from self.flush()
        for left in range(round(length_s * rate), 0, -BLOCK):
            yield np.zeros((min(left, BLOCK), len(layout.channels)), np.float32), rate

    def flush(self) -> Iterator[Block]:
        yield from self._blocks(None)
        self._input = self._resampler = None

    def _blocks(self, frame: av.AudioFrame | None) -> Iterator[Block]:
        try:
            made = self._resampler.resample(frame) if self._resampler else []
        except (av.FFmpegError, ValueError):
            self._resampler = None
            raise BrokenError from None
        return ((each.to_ndarray().T, each.sample_rate) for each in made)


def _open(file: IO[bytes]) -> Any:
    file.seek(0)
    # Before version 19, PyAV fails on a tag that is not UTF-8 unless it is told not to.
    lenient: Any = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
    try:
        # With no protocol allowed, a playlist cannot make the decoder open anything else.
        return av.open(file, "r", options={"protocol_whitelist": "none"}, **lenient)
    except (av.FFmpegError, ValueError, OSError):
        raise BrokenError from None


def _sound_track(container: Any) -> Any:
    """The one marked as the default, or else the first."""
    if not (tracks := container.streams.audio):
        raise JaxtransError("not audio: the file has no sound track")
    default = av.stream.Disposition.default.value
    marked = [t for t in tracks if getattr(t.disposition, "value", t.disposition) & default]
    if (track := (marked or tracks)[0]).codec_context is None:
        raise JaxtransError("the sound track is in a codec that cannot be decoded")
    return track


def _frames(file: IO[bytes]) -> Iterator[tuple[av.AudioFrame, float]]:
    """Each frame, with the seconds of silence that its timestamp puts before it."""
    with _open(file) as container:
        track, alone = _sound_track(container), len(container.streams) == 1
        whole_s = (container.duration or 0) / av.time_base
        # A video's pictures may outlast its sound, so its length promises nothing.
        promised_s = float((track.duration or 0) * (track.time_base or 0)) or alone * whole_s
        bare = container.format.name in _UNMEASURED
        if bare or (container.format.name == "w64" and track.codec_context.name[:3] != "pcm"):
            promised_s = whole_s = 0.0
        rate, channels = track.codec_context.sample_rate, track.codec_context.channels
        check_audio(rate or RATES_HZ[0], channels, promised_s)
        origin_s = None if alone else max(0, container.start_time or 0) / av.time_base
        spliced = container.format.name in _SPLICED
        clock, damaged = _Playhead(origin_s, _LONGEST_DROPOUT_S if spliced else whole_s), False
        frame_s = lost_s = 0.0
        try:
            for packet in container.demux(track):
                try:
                    frames = packet.decode()
                except av.InvalidDataError:
                    frames = []
                    if not bytes(packet).startswith(_TAGS):
                        damaged, lost_s = True, lost_s + frame_s
                for frame in frames:
                    frame_s = frame.samples / max(1, frame.sample_rate)
                    gap_s = clock.advance(frame_s, clock.now_s + lost_s if bare else frame.time)
                    lost_s = 0.0 if gap_s else lost_s
                    check_audio(frame.sample_rate, len(frame.layout.channels), clock.now_s)
                    yield frame, gap_s
        except (av.FFmpegError, ValueError, IndexError):
            damaged = True
    # Given any bytes, FFmpeg may take them for the format that the file's name suggests.
    if damaged or not clock.now_s or promised_s - clock.now_s > 0.25 + 0.02 * promised_s:
        raise BrokenError


class _Playhead:
    """Counts the sound so far, and compares it with the file's timestamps.

    ``origin_s`` is the timestamp of time zero; None for the first frame's. A jump of more than
    ``longest_gap_s``, if that is not zero, is a new clock rather than a silence.
    """

    def __init__(self, origin_s: float | None, longest_gap_s: float) -> None:
        self.now_s, self._origin_s, self._longest_gap_s = 0.0, origin_s, longest_gap_s

    def advance(self, length_s: float, time_s: float | None) -> float:
        """Count a frame that is stamped ``time_s``, and give the silence before it."""
        gap_s = 0.0
        if time_s is not None:
            if self._origin_s is None:
                self._origin_s = time_s - self.now_s
            gap_s = time_s - self._origin_s - self.now_s
            if gap_s < -1 or 0 < self._longest_gap_s < gap_s:
                self._origin_s, gap_s = self._origin_s + gap_s, 0.0
            if gap_s < (_JITTER_S if self.now_s else 0):
                gap_s = 0.0
        self.now_s += gap_s + length_s
        return gap_s
