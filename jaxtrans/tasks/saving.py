"""Saving a transcription in a format that needs more than its notes: its beats, or its audio."""

import os
from dataclasses import replace

from jaxtrans.core.results.transcription import Transcription
from jaxtrans.formats import dispatch
from jaxtrans.rhythm.beats.stated import stated_beats


def save(transcription: Transcription, path: str | os.PathLike[str], *, overwrite: bool) -> None:
    """The tasks are imported only when a format needs them, since they load JAX."""
    name, data = os.fspath(path).lower(), None
    if name.endswith((".musicxml", ".beats.csv")) and transcription.beats is None:
        if stated := stated_beats(transcription):
            transcription = replace(transcription, beats=stated)
        else:
            from jaxtrans.tasks.beats import beats

            transcription = beats(transcription)
    elif name.endswith(".html"):
        from jaxtrans.tasks.report import page

        data = page(transcription)
    dispatch.save(transcription, path, overwrite=overwrite, data=data)
