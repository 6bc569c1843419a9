"""Note events sounding through templates, with a neural proposal."""
