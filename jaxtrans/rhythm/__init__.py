"""Musical time: finding beats and bars, and following a score."""
