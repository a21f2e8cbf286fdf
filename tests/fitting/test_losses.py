import numpy as np
from scipy.special import xlogy

from dynsim.fitting.losses import Loss


def test_poisson_residuals_square_to_the_deviance():
    """The cases are a count of 0, one far from its mean, one within the series, and a perfect fit."""
    counts = np.array([0, 3, 1000, 7])
    means = np.array([2, 5, 1000.5, 7])
    deviances = 2 * (xlogy(counts, counts / means) - counts + means)
    np.testing.assert_allclose(Loss(name="poisson").terms(np.log(means), counts), deviances, rtol=1e-7, atol=1e-20)
