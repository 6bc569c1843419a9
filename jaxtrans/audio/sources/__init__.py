"""Reading samples from files, containers, pipes and arrays."""
