"""The cheap signature of an orbit."""

import numpy as np
import pytest

from dynsim.stability.orbits.signature import signature, signature_distance


def of(middle, spread=0.0, missing=False):
    return signature(np.array([middle]), np.array([spread]), np.array([missing]))


def test_small_values_count_by_their_difference_and_large_ones_by_their_ratio():
    assert signature_distance(of(0.0), of(0.001)) == pytest.approx(0.001, rel=1e-6)
    assert signature_distance(of(0.0), of(0.0, spread=0.001)) == pytest.approx(0.001, rel=1e-6)
    assert signature_distance(of(-1000.0), of(-2000.0)) == pytest.approx(np.log(2), rel=1e-6)


def test_a_missing_species_sets_orbits_apart():
    assert signature_distance(of(0.0), of(0.0, missing=True)) == 1


def test_many_orbits_are_compared_at_once():
    middles = np.sinh([[0.0], [1.0], [3.0]])
    signatures = signature(middles, np.zeros((3, 1)), np.zeros((3, 1), bool))
    np.testing.assert_allclose(signature_distance(signatures[:, None], signatures), [[0, 1, 3], [1, 0, 2], [3, 2, 0]])
