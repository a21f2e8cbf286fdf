"""Where branches end, and where they must not."""

import jax.numpy as jnp
import numpy as np
import pytest
from branching import of_kind, places, radial, reasons
from systems import hopf

import dynsim as ds
from dynsim.core.messages import OptionName

ROOT = ds.flow(["x"], params={"a": 1.0})(lambda t, x, p: jnp.sqrt(p.a) - x)


def test_a_cycle_is_followed_back_into_its_hopf_point():
    cycles = ds.continuation(hopf, ds.periodic_orbit(hopf, [0.5, 0]), "mu", (-1, 1))
    assert reasons(cycles) == ["joined another", "left the range"]
    assert places(cycles, "hopf") == pytest.approx([0], abs=1e-9)


@pytest.mark.slow
def test_closed_branches():
    circle = ds.flow(["x"], params={"a": 0.0}, box={"x": (-2, 2)})(lambda t, x, p: 1 - x**2 - p.a**2)
    diagram = ds.bifurcation_diagram(circle, "a", (-2, 2))
    assert [branch.end_reason for branch in diagram.branches] == ["closed"]
    assert places(diagram, "fold") == pytest.approx([-1, 1], abs=1e-9)
    diagram = ds.bifurcation_diagram(radial(lambda r, p: 0.25 - (r - 1) ** 2 - p.a**2, a=0.0), "a", (-1, 1))
    assert [branch.end_reason for branch in diagram.branches if branch.kind == "cycle"] == ["closed"]
    assert places(diagram, "cycle_fold") == pytest.approx([-0.5, 0.5], abs=1e-9)


@pytest.mark.slow
def test_a_rotation_ends_at_a_saddle_node():
    rotor = ds.flow(["x"], params={"a": 2.0}, wrap={"x": 2 * np.pi})(lambda t, x, p: p.a - jnp.sin(x))
    (cycles,) = [branch for branch in ds.bifurcation_diagram(rotor, "a", (0.5, 2)).branches if branch.kind == "cycle"]
    a = cycles.params["a"]
    np.testing.assert_allclose(a, np.hypot(1, 2 * np.pi / cycles.period), atol=1e-8)
    assert cycles.ends[0].reason == "period grew without bound" and a[0] == pytest.approx(1, abs=1e-7)


@pytest.mark.slow
def test_a_canard_explosion_is_no_homoclinic_orbit():
    @ds.flow(["x", "y"], params={"a": 1.1}, box={"x": (-2.5, 2.5), "y": (-1, 1)})
    def van_der_pol(t, state, p):
        return state[1] - state[0] ** 3 / 3 + state[0], 0.05 * (p.a - state[0])

    (point,) = ds.continuation(van_der_pol, [1.1, -0.65], "a", (0.5, 1.2)).special
    cycles = ds.continuation(van_der_pol, point, "a", (0.5, 1.2))
    assert cycles.ends[1][:2] == ("left the range", {"a": 0.5}) and not of_kind(cycles, "cycle_fold")


def test_a_branch_that_fails_keeps_what_it_had():
    with pytest.warns(ds.DynsimWarning, match="keeps the points"):
        branch = ds.continuation(ROOT, [1.0], "a", (-1, 2))
    assert reasons(branch) == ["did not converge", "left the range"] and branch.params["a"][0] < 1e-6
    np.testing.assert_allclose(branch.points[:, 0] ** 2, branch.params["a"], atol=1e-9)


def test_the_warning_for_a_failed_branch_names_its_option_as_data():
    with pytest.warns(ds.DynsimWarning, match="within `max_steps`") as caught:
        ds.continuation(ROOT, [1.0], "a", (-1, 2))
    assert OptionName("max_steps") in caught[0].message.args[0].parts
