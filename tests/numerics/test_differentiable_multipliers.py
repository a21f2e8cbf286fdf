import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dynsim.numerics.differentiable_multipliers import spectrum

compiled_spectrum = jax.jit(spectrum)


@given(st.integers(0, 1000), st.floats(-30, -0.01), st.floats(0, 0.07))
def test_spectra_keep_tiny_multipliers(seed, rate, angle):
    core = np.array(
        [[np.cos(angle), -np.sin(angle), 0.3], [np.sin(angle), np.cos(angle), 0.2], [0, 0, np.exp(rate / 4)]]
    )
    frames = np.linalg.qr(np.random.default_rng(seed).normal(size=(40, 3, 3)))[0]
    _, logs = compiled_spectrum(np.roll(frames, -1, axis=0) @ core @ frames.transpose(0, 2, 1))
    np.testing.assert_allclose(logs, [40j * angle, -40j * angle, 10 * rate], atol=1e-8)
