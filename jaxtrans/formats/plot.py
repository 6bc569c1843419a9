"""A piano roll as a picture."""

import io

from jaxtrans.core.errors import import_extra
from jaxtrans.core.transcription import Transcription


def encode_png(transcription: Transcription) -> bytes:
    """Notes coloured by instrument, and paler the less certain they are."""
    width = min(40.0, max(8.0, transcription.duration_s / 3))
    figure = import_extra("matplotlib.figure", "plot").Figure((width, 4.5), layout="constrained")
    axes = figure.subplots()
    pitches = [note.pitch for note in transcription] or [60]
    low, high = min(pitches) - 6, max(pitches) + 6
    for pitch in range(low, high + 1):
        if pitch % 12 in (1, 3, 6, 8, 10):
            axes.axhspan(pitch - 0.5, pitch + 0.5, color="0.95", linewidth=0, zorder=0)
    names = sorted({note.instrument for note in transcription})
    for index, name in enumerate(names):
        notes = [note for note in transcription if note.instrument == name]
        axes.barh(
            [note.pitch for note in notes],
            [note.duration_s for note in notes],
            left=[note.onset_s for note in notes],
            height=0.9,
            color=[(f"C{index}", 0.15 + 0.85 * note.confidence**2) for note in notes],
            edgecolor="0.2",
            linewidth=0.4,
            label=name.replace("$", r"\$") or "unnamed",
        )
    octaves = [pitch for pitch in range(low, high + 1) if pitch % 12 == 0]
    axes.set_yticks(octaves, [f"C{pitch // 12 - 1}" for pitch in octaves])
    axes.set(xlim=(0, transcription.duration_s or 1), ylim=(low, high), xlabel="time (s)")
    if len(names) > 1:
        axes.legend(loc="upper right")
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=110)
    return data.getvalue()
