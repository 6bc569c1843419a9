"""The sound of each note, given the notes: for ``separate`` and ``edit``."""
