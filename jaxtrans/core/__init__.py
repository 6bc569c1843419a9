"""Notes, transcriptions, units and errors."""
