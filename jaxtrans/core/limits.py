"""Sizes past which an input is refused before it is read. All are well above real use."""

from numbers import Real

from jaxtrans.core.errors import JaxtransError

LONGEST_S = 24 * 3600
RATES_HZ = (1_000, 768_000)
A4_HZ = (370, 500)  # historical pitch standards run from 380 to 480
MOST_CHANNELS = 64
LARGEST_NOTES_BYTES = 512 * 2**20  # JSON, and its posterior unpacked
LARGEST_PROFILE_BYTES = 256 * 2**20  # unpacked
LARGEST_SCORE_BYTES = 64 * 2**20  # MIDI, CSV, or MusicXML unpacked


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
    if a4 is not None and not (isinstance(a4, Real) and A4_HZ[0] <= float(a4) <= A4_HZ[1]):
        raise JaxtransError("a4 is a pitch from {} to {} Hz, not {!r}".format(*A4_HZ, a4))
