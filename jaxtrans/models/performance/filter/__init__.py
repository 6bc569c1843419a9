"""The particle filter: what guides it, its particles and their clocks, and the run."""
