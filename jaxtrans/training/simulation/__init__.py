"""Simulated performances with exact labels."""
