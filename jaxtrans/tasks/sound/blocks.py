"""A recording and its notes, a block at a time, for ``separate`` and ``edit``."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxtrans.audio.chunks import Chunk, chunks
from jaxtrans.audio.recording import Recording
from jaxtrans.audio.samples import Samples
from jaxtrans.audio.sources.files import seekable
from jaxtrans.audio.sources.source import Source, decode, describe, excerpt
from jaxtrans.audio.stft import window_size
from jaxtrans.core.errors import JaxtransError, naming
from jaxtrans.core.music.note import Note
from jaxtrans.models.separation.model import Model

_BLOCK_WINDOWS, _MARGIN_WINDOWS = 96, 6  # about twelve seconds, in which a part has several notes


def sound_model(model: Model | None) -> Model:
    if not isinstance(model, Model | None):
        raise JaxtransError(f"sound must be a separation.Model, not {model!r:.40}")
    return model or Model()


def opened(
    audio: Source, rate: float | None, stack: ExitStack, **reading: Any
) -> tuple[Recording, Samples, Callable[[], Source]]:
    """The audio as models hear it and as it is, and a function that gives it for a further read."""
    name, source = describe(audio), audio
    is_pipe = isinstance(audio, str | os.PathLike) and not Path(audio).is_file()

    def again() -> Source:
        if hasattr(source, "seek"):
            source.seek(0)
        return source

    with naming(name):
        if is_pipe or hasattr(audio, "read"):
            source = seekable(audio, stack)
    recording = stack.enter_context(Recording(source, rate, name=name, **reading))
    with naming(name):
        blocks = decode(again(), rate, quiet=True)  # any damage was reported the first time
        samples = Samples(excerpt(blocks, recording.start_s, reading.get("end_s")))
    return recording, stack.enter_context(samples), again


def note_blocks(
    model: Model, samples: Samples, notes: Sequence[Note]
) -> Iterator[tuple[Chunk, Int[np.ndarray, " _note"], list[Note]]]:
    """Each block, the numbers of the notes that sound in it, and those notes on its own clock."""
    window, rate = window_size(model.window_s, samples.rate), samples.rate
    onsets_s, offsets_s = np.reshape([(n.onset_s, n.offset_s) for n in notes], (-1, 2)).T
    for block in chunks(samples.length, _BLOCK_WINDOWS * window, _MARGIN_WINDOWS * window):
        first_s, last_s = block.start / rate, (block.start + block.size - window) / rate
        chosen = np.flatnonzero((onsets_s < last_s) & (offsets_s > first_s))
        yield block, chosen, [notes[n].shifted(-first_s) for n in chosen.tolist()]
