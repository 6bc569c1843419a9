"""Sizes past which an input is refused before it is read. All are well above real use."""

from jaxtrans.core.errors import JaxtransError

LONGEST_S = 24 * 3600
RATES_HZ = (1_000, 768_000)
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
