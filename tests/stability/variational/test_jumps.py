import numpy as np
from systems import hopf

from dynsim.core.system import System
from dynsim.stability.variational.jumps import NUDGE, across_jumps


def test_differences_replace_only_the_derivatives_that_they_contradict():
    true = np.array([[[2.0, 0.0], [1.0, 3.0]], [[5.0, 7.0], [0.0, 1.0]]])
    smooth = true + 1e-6
    smooth[1, 0] = [4.0, 6.0]
    comparable = np.ones(true.shape, bool)
    comparable[1, 0, 1] = False

    corrected = across_jumps(
        smooth,
        lambda multiples: (multiples[..., None] * true).reshape(-1, 2),
        nudges=np.array([NUDGE, NUDGE / 10]),
        comparable=comparable,
        system=System.of(hopf),
        scales=np.ones(2),
    )
    expected = smooth.copy()
    expected[1, 0, 0] = 5.0
    np.testing.assert_allclose(corrected, expected, rtol=1e-12)
