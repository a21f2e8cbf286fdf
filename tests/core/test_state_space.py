"""Conversions, distances and scales for a population, an angle and a plain state."""

import numpy as np

import dynsim as ds
from dynsim.core.state_space import ABSENT
from dynsim.core.system import System

MODEL = ds.flow(["n", "angle", "x"], positive="n", wrap={"angle": 4.0}, box={"angle": (-1, 3)})(lambda t, y, p: 0 * y)
SPACE = System.of(MODEL)


def test_only_a_population_becomes_a_logarithm_and_its_zero_comes_back():
    y = np.array([[np.e, 5.0, -2.0], [0.0, 0.0, 0.0]])
    z = SPACE.to_coordinates(y)
    np.testing.assert_allclose(z, [[1, 5, -2], [ABSENT, 0, 0]])
    np.testing.assert_allclose(SPACE.encode(y), z)
    np.testing.assert_allclose(SPACE.to_values(z), y)
    np.testing.assert_allclose(SPACE.decode(z), y)
    np.testing.assert_allclose(SPACE.to_values(z, log=True), [[1, 5, -2], [-np.inf, 0, 0]])


def test_only_an_angle_goes_round():
    assert SPACE.wrapped(np.full(3, 7.5)).tolist() == [7.5, -0.5, 7.5]
    assert SPACE.shortest(np.full(3, 3.0)).tolist() == [3, -1, 3]


def test_scales_are_one_for_a_logarithm_and_a_radian_for_an_angle():
    np.testing.assert_allclose(SPACE.scales(np.full(3, 9.0)), [1, 2 / np.pi, 9])
    np.testing.assert_allclose(SPACE.scales(np.zeros(3)), [1, 2 / np.pi, 1])
