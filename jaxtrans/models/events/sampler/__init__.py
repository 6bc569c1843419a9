"""Posterior draws of the notes, by Metropolis-Hastings."""
