"""The harmonic Gabor model of Davy, Godsill and Idier (2006)."""
