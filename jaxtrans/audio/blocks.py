"""What every decoder gives."""

import numpy as np
from jaxtyping import Float

Block = tuple[Float[np.ndarray, "sample channel"], float]  # with its rate in Hz
BLOCK = 2**16


class BrokenError(Exception):
    """Some of the audio is missing. What there is has been given."""
