"""Inference of the piano roll."""
