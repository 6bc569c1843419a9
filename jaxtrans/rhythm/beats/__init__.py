"""Beats and bars: the timer with an unknown score, and with networks for its likelihood.

``activations`` runs each ``network`` on its features. ``tracking`` turns that ``evidence`` into
beats with ``pulse``, into bars with ``metre``, and into exact tempos with ``steady``. No network is
needed for a metronome (``clicks``), or for notes that keep to their file's tempo map (``stated``).
"""
