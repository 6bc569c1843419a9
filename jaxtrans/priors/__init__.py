"""Priors that model families share."""
