"""Each part's colour, the same in every picture."""

from jaxtrans.core.results.transcription import Transcription

# Okabe and Ito's palette for colour-blind readers, without its red, and then darker tones.
PALETTE = (
    "#0072b2", "#e69f00", "#cc79a7", "#009e73", "#56b4e9", "#5e3c99",
    "#8c510a", "#444444", "#b5a800", "#003c5f", "#9a8fd1", "#80cdc1",
)  # fmt: skip


def part_colours(transcription: Transcription) -> dict[str, str]:
    names = sorted({note.instrument for note in transcription})
    return {name: PALETTE[index % len(PALETTE)] for index, name in enumerate(names)}
