"""Bayesian spectrogram factorization (Peeling, Cemgil and Godsill, 2010)."""
