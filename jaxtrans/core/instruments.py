"""Instrument names, and their General MIDI programs."""

PROGRAMS = {
    "piano": 0, "electric_piano": 4, "harpsichord": 6, "vibraphone": 11, "marimba": 12,
    "organ": 19, "accordion": 21, "guitar": 24, "electric_guitar": 27, "electric_bass": 33,
    "violin": 40, "viola": 41, "cello": 42, "double_bass": 43, "harp": 46, "strings": 48,
    "voice": 53, "trumpet": 56, "trombone": 57, "tuba": 58, "horn": 60, "saxophone": 65,
    "oboe": 68, "english_horn": 69, "bassoon": 70, "clarinet": 71, "piccolo": 72, "flute": 73,
    "recorder": 74,
}  # fmt: skip
