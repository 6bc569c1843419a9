"""Sizes past which an input is refused before it is read. All are well above real use."""

LONGEST_S = 24 * 3600
RATES_HZ = (1_000, 768_000)
MOST_CHANNELS = 64
LARGEST_NOTES_BYTES = 512 * 2**20  # JSON, and its posterior unpacked
LARGEST_PROFILE_BYTES = 256 * 2**20  # unpacked
LARGEST_SCORE_BYTES = 64 * 2**20  # MIDI, CSV, or MusicXML unpacked
