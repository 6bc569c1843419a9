"""Score following: the timer with a known score.

``from_notes`` and ``from_audio`` move a beam of guesses at the ``pointer``, and ``positions`` reads
the place, the tempo and a confidence from that beam.
"""
