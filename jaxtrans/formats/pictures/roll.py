"""A piano roll as a picture, with the pedal, bends and beats where there are any."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxtrans.core.music.note import Note
from jaxtrans.core.results.beats import Beats
from jaxtrans.core.results.charts import axes_or_new
from jaxtrans.core.results.colours import PALETTE, part_colours
from jaxtrans.core.results.transcription import Transcription

_BLACK_KEYS = (1, 3, 6, 8, 10)
_MARGIN = 4  # semitones above and below the notes
_HELD_HEIGHT = 0.3  # of a note that only the pedal holds, where a pressed key's is 0.9
_PEDAL_COLOUR = "0.45"
_TRUTH_STYLE: dict[str, Any] = {"edgecolor": "#d55e00", "linewidth": 1.0}  # no part has this colour
_SAMPLE_COLUMNS = 2000  # about as many as a picture has
_MOST_LINES = 400  # more beats than this would be a grey wash, so only bars are drawn


def encode_png(transcription: Transcription) -> bytes:
    figure = Figure(figure_size(transcription), layout="constrained")
    draw(transcription, figure.subplots())
    data = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a title in a script that the font lacks
        figure.savefig(data, format="png", dpi=110)
    return data.getvalue()


def plot_transcription(
    transcription: Transcription, axes: Axes | None, truth: Sequence[Note], samples: bool
) -> Axes:
    draw(transcription, axes := axes_or_new(axes, figure_size(transcription)), truth, samples)
    return axes


def figure_size(transcription: Transcription) -> tuple[float, float]:
    """In inches: wider for a longer piece, up to a point."""
    return min(40.0, max(9.0, (transcription.duration_s - transcription.start_s) / 3)), 4.5


def draw(
    transcription: Transcription, axes: Axes, truth: Sequence[Note] = (), samples: bool = False
) -> None:
    """Notes are coloured by part, and paler the less certain they are."""
    drawn = [note for each in transcription.samples for note in each] if samples else []
    shown = [*transcription, *truth, *drawn]
    pitches = [note.pitch + cents / 100 for note in shown for _, cents in _curve(note)]
    low, high = int(min(pitches, default=60)) - _MARGIN, int(max(pitches, default=60)) + _MARGIN
    _draw_keyboard(axes, low, high)
    if transcription.beats is not None:
        _draw_beats(axes, transcription.beats)
    colours = part_colours(transcription)
    if samples:
        _draw_samples(axes, transcription)
    else:
        _draw_notes(axes, transcription, colours)
    keys = [
        Patch(color=colour, label=_plain(name) or "unnamed") for name, colour in colours.items()
    ]
    keys = keys if any(colours) and not samples else []
    if truth:
        boxes = [_box(note.onset_s, note.offset_s, note.pitch, 1.0) for note in truth]
        axes.add_collection(PolyCollection(boxes, facecolors="none", **_TRUTH_STYLE))
        keys.append(Patch(fill=False, label="truth", **_TRUTH_STYLE))
    if transcription.pedal:
        spans = [(down_s, up_s - down_s) for down_s, up_s in transcription.pedal]
        axes.broken_barh(spans, (low + 0.3, 0.9), facecolor=_PEDAL_COLOUR, edgecolor="white")
        keys.append(Patch(color=_PEDAL_COLOUR, label="pedal"))
    if keys:
        axes.legend(handles=keys, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    start_s = transcription.start_s
    end_s = transcription.duration_s if transcription.duration_s > start_s else start_s + 1
    axes.set(xlim=(start_s, end_s), ylim=(low, high), xlabel="time (s)", ylabel="pitch")
    axes.set_title(_plain(transcription.heading), loc="left")


def _plain(text: str) -> str:
    """Matplotlib would read what lies between dollar signs as mathematics."""
    return text.replace("$", r"\$")


def _draw_keyboard(axes: Axes, low: int, high: int) -> None:
    keys = range(low, high + 1)
    for pitch in (pitch for pitch in keys if pitch % 12 in _BLACK_KEYS):
        axes.axhspan(pitch - 0.5, pitch + 0.5, color="0.95", linewidth=0, zorder=0)
    names = {0: "C"} if len(keys) > 36 else {0: "C", 4: "E", 7: "G"}
    marked = [pitch for pitch in keys if pitch % 12 in names]
    axes.set_yticks(marked, [f"{names[pitch % 12]}{pitch // 12 - 1}" for pitch in marked])


def _draw_beats(axes: Axes, beats: Beats) -> None:
    downbeat = beats.downbeat.astype(bool)
    for chosen, shade, width in ((~downbeat, "0.82", 0.6), (downbeat, "0.5", 0.9)):
        if chosen.sum() <= _MOST_LINES:
            whole_height = axes.get_xaxis_transform()
            times_s = beats.time_s[chosen]
            axes.vlines(times_s, 0, 1, shade, linewidth=width, transform=whole_height, zorder=0.5)


def _draw_notes(axes: Axes, notes: Transcription, colours: dict[str, str]) -> None:
    shapes, fills = [], []
    for note in notes:
        fill = to_rgba(colours[note.instrument], 0.15 + 0.85 * note.confidence**2)
        spans = (note.onset_s, note.key_up_s, 0.9), (note.key_up_s, note.offset_s, _HELD_HEIGHT)
        for left, right, height in spans[: 1 + (note.release_s is not None)]:
            shapes.append(_box(left, right, note.pitch, height))
            fills.append(fill)
    axes.add_collection(PolyCollection(shapes, facecolors=fills, edgecolors="0.2", linewidths=0.4))
    curves = [
        np.array(_curve(note)) / [1, 100] + [note.onset_s, note.pitch]
        for note in notes
        if note.bends
    ]
    axes.add_collection(LineCollection(curves, colors="black", linewidths=0.9))


def _draw_samples(axes: Axes, transcription: Transcription) -> None:
    """Each pitch at each moment is shaded by the share of the samples in which it sounds."""
    hop_s = max(transcription.duration_s, 1.0) / _SAMPLE_COLUMNS
    rolls = (
        Transcription(each, duration_s=transcription.duration_s).piano_roll(hop_s=hop_s)
        for each in transcription.samples
    )
    frames = round(transcription.duration_s / hop_s)
    shares = np.mean([roll[:frames] > 0 for roll in rolls], axis=0)
    shade = np.zeros((*shares.T.shape, 4))
    shade[..., :3], shade[..., 3] = to_rgba(PALETTE[0])[:3], shares.T
    extent = (0, frames * hop_s, -0.5, shares.shape[1] - 0.5)
    axes.imshow(
        shade, aspect="auto", origin="lower", interpolation="nearest", extent=extent, zorder=1
    )


def _box(left: float, right: float, pitch: int, height: float) -> list[tuple[float, float]]:
    bottom, top = pitch - height / 2, pitch + height / 2
    return [(left, bottom), (left, top), (right, top), (right, bottom)]


def _curve(note: Note) -> list[tuple[float, float]]:
    """The note's bends, with the last one held to its end."""
    return [*note.bends, (note.duration_s, note.bends[-1][1] if note.bends else 0.0)]
