"""Starts from which no branch can be followed."""

import numpy as np
import pytest
from systems import hopf, lotka_volterra

import dynsim as ds
from dynsim.bifurcation.continuation import first_point
from dynsim.core.messages import Alternatives

NO_EQUILIBRIUM = ds.flow(["x"], params={"a": 1.0})(lambda t, x, p: p.a + x**2)
CONSERVING = ds.flow(["x", "y"], params={"a": 1.0})(lambda t, s, p: (s[::-1] - s) * p.a)
NEUTRAL = ds.flow(lotka_volterra.states, params={"a": 1.0}, per_capita=True)(lambda t, y, p: [p.a - y[1], y[0] - 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((hopf, [0, 0], "nu", (0, 1)), "no parameter 'nu'"),
        ((hopf, [0, 0], "mu", (1, 2)), "outside the range"),
        ((hopf, [0, 0], "mu", (1, 0)), "range of 'mu'"),
        ((hopf, [0], "mu", (0, 1)), "The start"),
        ((NO_EQUILIBRIUM, [1], "a", (0.5, 2)), "found no solution"),
        ((CONSERVING, [1, 1], "a", (0.5, 2)), "conserv"),
    ],
)
def test_bad_starts(arguments, message):
    with pytest.raises(ds.DynsimError, match=message):
        ds.continuation(*arguments)


@pytest.mark.parametrize("x", [2, np.nextafter(2, 3), np.nextafter(2, 1), 1.1, 3, 12])
def test_a_family_of_neutral_cycles_is_refused(x, monkeypatch):
    """By the equations' rank, before any Newton iteration could end one way or the other."""
    monkeypatch.delattr(first_point, "corrected")
    with pytest.raises(ds.DynsimError, match="continuum"):
        ds.continuation(NEUTRAL, ds.periodic_orbit(NEUTRAL, [x, 1]), "a", (0.5, 2))


def test_the_shell_gets_its_own_advice_for_a_start_that_is_no_solution():
    with pytest.raises(ds.DynsimError, match=r"Start from a result of ds\.equilibria") as caught:
        ds.continuation(NO_EQUILIBRIUM, [1], "a", (0.5, 2))
    (advice,) = caught.value.remedy.parts
    assert isinstance(advice, Alternatives) and "`dynsim equilibria`" in advice.shell
