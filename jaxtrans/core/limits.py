"""Sizes past which an input is refused before it is read. All are well above real use."""

import math
from numbers import Integral, Real

from jaxtrans.core.errors import JaxtransError

LONGEST_S = 24 * 3600
RATES_HZ = (1_000, 768_000)
A4_HZ = (370, 500)  # historical pitch standards run from 380 to 480
MOST_CHANNELS = 64
LARGEST_NOTES_BYTES = 512 * 2**20  # JSON, and its posterior unpacked
LARGEST_PROFILE_BYTES = 256 * 2**20  # unpacked
LARGEST_SCORE_BYTES = 64 * 2**20  # MIDI, CSV, or MusicXML unpacked
MOST_BARS = 100_000  # of a score with its repeats played; a day of music has about 40,000
MOST_NOTES = 1_000_000  # likewise; a symphony has under 100,000
MOST_DRAWS = 100_000  # from a posterior, for each chain
MOST_BENDS = 10_000_000  # points, over all the notes of a MIDI file


def check_count(name: str, count: int, least: int, most: int) -> None:
    if not (isinstance(count, Integral) and least <= count <= most):
        raise JaxtransError(f"{name} must be a whole number from {least} to {most:,}, not {count}")


def check_span(span_s: float) -> None:
    if not span_s <= LONGEST_S:
        raise JaxtransError(f"the notes last longer than the limit of {LONGEST_S // 3600} hours")


def check_audio(rate: float, channels: int, duration_s: float) -> None:
    check_rate(rate)
    if channels > MOST_CHANNELS:
        raise JaxtransError(f"{channels} channels are more than the limit of {MOST_CHANNELS}")
    if duration_s > LONGEST_S:
        raise JaxtransError(f"the audio is longer than the limit of {LONGEST_S // 3600} hours")


def check_rate(rate: float) -> None:
    if not RATES_HZ[0] <= rate <= RATES_HZ[1]:
        raise JaxtransError("the sample rate {} Hz is not from {} to {}".format(rate, *RATES_HZ))


def check_a4(a4: float | None) -> None:
    if a4 is not None and not (isinstance(a4, Real) and A4_HZ[0] <= a4 <= A4_HZ[1]):
        raise JaxtransError("a4 is a pitch from {} to {} Hz, not {!r}".format(*A4_HZ, a4))


def check_excerpt(start_s: float, end_s: float | None) -> None:
    if not 0 <= start_s <= LONGEST_S:
        raise JaxtransError(f"an excerpt cannot start at {start_s} s")
    if end_s is not None and not start_s < end_s < math.inf:
        raise JaxtransError(f"an excerpt that starts at {start_s:g} s cannot end at {end_s} s")
