"""Plots and the web page."""
