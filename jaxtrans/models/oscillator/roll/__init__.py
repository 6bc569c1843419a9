"""Several notes at once: the search for a piano roll, a window at a time."""
