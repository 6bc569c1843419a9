"""Sizes past which a file is refused before it is read. All are well above real use."""

LARGEST_NOTES_BYTES = 512 * 2**20  # JSON with a day's posterior
LARGEST_PROFILE_BYTES = 256 * 2**20  # unpacked
LARGEST_SCORE_BYTES = 64 * 2**20  # MIDI, CSV, or MusicXML unpacked
