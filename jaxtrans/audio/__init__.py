"""Decoding, spectrograms and tuning."""
