"""Notes, pitches, keys and instruments."""
