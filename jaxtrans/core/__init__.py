"""What every other layer uses: the terms of music, results, checked fields, errors and devices."""
