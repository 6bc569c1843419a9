"""Beats and bars: the timer with an unknown score, and with networks for its likelihood.

``hearing`` runs each ``network`` on its features. ``tracking`` turns that ``evidence`` into beats
with ``pulse``, into bars with ``metre``, and into exact tempos with ``steady``.
"""
