import numpy as np
import pytest

from dynsim.stability.equilibria.linearisation import classified


@pytest.mark.parametrize(
    ("signs", "is_complex", "kind", "stable"),
    [
        ([-1, -1], [0, 0], "node", True),
        ([1, 1], [0, 0], "node", False),
        ([-1, -1, -1], [1, 1, 0], "focus", True),
        ([1, 1, -1], [1, 1, 0], "saddle", False),
        ([0, 0], [1, 1], "centre", None),
        ([0, 0, -1], [1, 1, 0], "non-hyperbolic", None),
        ([1, 0], [0, 0], "non-hyperbolic", False),
    ],
)
def test_the_kinds_of_equilibria(signs, is_complex, kind, stable):
    assert classified(np.array(signs), np.array(is_complex, bool)) == (kind, stable)
