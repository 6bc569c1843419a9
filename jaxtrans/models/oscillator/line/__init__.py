"""One line at speed: the filter with tabled gains, its contour, and the notes in that."""
