"""Reversible-jump MCMC, from its density up to its ladder of temperatures."""
