"""The decoders for files of audio."""

import io
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any, cast

import soundfile

from jaxtrans.audio.blocks import BLOCK, Block, BrokenError
from jaxtrans.audio.sources.headers import cut_short, mended_wave, ogg_links
from jaxtrans.audio.sources.spliced import Spliced
from jaxtrans.core.errors import JaxtransError
from jaxtrans.core.limits import check_audio
from jaxtrans.core.runtime.interrupts import interruptible


def seekable(source: Any, stack: ExitStack) -> IO[bytes]:
    """The source as a binary file at its start. Pipes are copied, since decoders seek."""
    file = source if hasattr(source, "read") else stack.enter_context(Path(source).open("rb"))  # noqa: SIM115
    if isinstance(file, io.TextIOBase):
        raise JaxtransError("the file is open as text; open it with mode 'rb'")
    if hasattr(file, "seekable") and file.seekable() and file.tell() == 0:
        return file
    return _copied(file, stack)


def _copied(file: IO[bytes], stack: ExitStack) -> IO[bytes]:
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(file, copy)
    copy.seek(0)
    return copy


def read_file(source: Any, stack: ExitStack) -> Iterator[Block]:
    """From a path or a file object. ``stack`` closes whatever is opened."""
    return interruptible(_decoded(seekable(source, stack)))


def _spliced(file: IO[bytes], pieces: Sequence[bytes | range]) -> IO[bytes]:
    return cast(IO[bytes], Spliced(file, pieces))


def _decoded(file: IO[bytes]) -> Iterator[Block]:
    if not (magic := file.read(4)):
        raise JaxtransError("the file is empty")
    broken, done = cut_short(file), 0
    if magic == b"RIFF" and (pieces := mended_wave(file)):
        file = _spliced(file, pieces)
    # libsndfile returns wrong samples for a variable-rate MP3 read in blocks, so it gets only
    # the lossless formats. FFmpeg, which is slower to load, takes the rest, and takes over
    # wherever libsndfile gives up.
    finished = False
    if magic in (b"RIFF", b"RF64", b"fLaC", b"FORM"):
        with suppress(soundfile.SoundFileError):
            for block, rate in _from_libsndfile(file):
                done += len(block)
                yield block, rate
            finished = True
    for block, rate in () if finished else _from_ffmpeg(file, magic):
        if done < len(block):
            yield block[max(done, 0) :], rate
        done -= len(block)
    if broken:
        raise BrokenError


def _from_libsndfile(file: IO[bytes]) -> Iterator[Block]:
    file.seek(0)
    with soundfile.SoundFile(file) as sound:
        if sound.subtype.startswith("MPEG"):  # in a WAV file; its length is only an estimate too
            raise soundfile.SoundFileError
        promised = sound.frames if sound.frames < 2**62 else 0  # a streamed FLAC does not say
        check_audio(sound.samplerate, sound.channels, promised / sound.samplerate)
        while len(block := sound.read(BLOCK, "float32", always_2d=True)):
            promised -= len(block)
            yield block, sound.samplerate
        if promised > 0:
            raise soundfile.SoundFileError


def _from_ffmpeg(file: IO[bytes], magic: bytes) -> Iterator[Block]:
    from jaxtrans.audio.sources.containers import decode_files

    links = ogg_links(file) if magic == b"OggS" else []  # FFmpeg stops where their formats differ
    return decode_files([_spliced(file, [link]) for link in links] if links[1:] else [file])
