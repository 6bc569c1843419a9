import numpy as np
import pytest

from jaxtrans.audio.gaps import held_over
from jaxtrans.audio.level import block_levels


def test_a_call_that_breaks_an_annotation_fails():
    assert block_levels(np.ones(3200)).shape == (2,)
    with pytest.raises(AssertionError, match=r"held_over has the shapes .*\(4, 2\)"):
        held_over(np.ones((4, 2)), np.ones(4, bool))
