"""Each function that the lowering knows by name gets its rule, in isolation and in the step of a real job."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from vectorised import flattened, vectorised

import dynsim as ds
from dynsim.core.compiler_names import EXP_OF_STATE, REPEATED_STEPS, STAGE_RATE, jit_as
from dynsim.engine import scheduler
from dynsim.engine.ir import exponentials, lowering
from dynsim.engine.ir.body import body_of
from dynsim.engine.ir.graph import Unsupported
from dynsim.engine.ir.routines import routines_in
from dynsim.engine.program import Program

PLAIN = SimpleNamespace(has_scale=False, divides_fast=False, platform="cpu")
ROWS = np.linspace(0.1, 0.9, 5)[:, None]


def nodes_of(function):
    return body_of(jax.make_jaxpr(flattened(function))(np.zeros(1), np.zeros(1)), PLAIN).nodes()


def step_of(model, **options):
    """The nodes of the step that `simulate` would compile."""
    steps = []

    def note(job, member, shared):
        steps.append(Program(job, member, shared).step)
        raise InterruptedError

    with pytest.MonkeyPatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(scheduler, "compiled", note)
        ds.simulate(model, dict.fromkeys(model.states, 0.5), 1.0, **options)
    return body_of(steps.pop(), PLAIN).nodes()


@pytest.mark.parametrize(("name", "expected"), [(EXP_OF_STATE, 0), ("another", np.exp(-720))])
def test_a_states_exponential_gives_up_subnormal_numbers(name, expected):
    exponential = jit_as(name)(jax.lax.exp)
    result = vectorised(lambda row, _: exponential(row), 1)([-720.0])
    np.testing.assert_allclose(result, expected, rtol=1e-9)


@pytest.mark.parametrize(("name", "routines"), [(STAGE_RATE, 1), ("another", 0)])
def test_a_stages_rate_is_compiled_once(name, routines):
    def twice(row, shared):
        rate = jit_as(name)(lambda t, z: jnp.log(z + shared) + t)
        return rate(row[0], rate(row[0], row))

    assert len(routines_in(nodes_of(twice))) == routines
    np.testing.assert_allclose(vectorised(twice, 1, [3.0])(ROWS), np.log(np.log(ROWS + 3) + ROWS + 3) + ROWS)


def doublings(name):
    def function(row, shared):
        (count,) = shared

        @jit_as(name)
        def loop():
            first = (jnp.zeros(()), row)
            return jax.lax.while_loop(lambda state: state[0] < count, lambda state: (state[0] + 1, 2 * state[1]), first)

        return loop()

    return function


def test_repeated_steps_are_the_only_loop_of_unknown_length():
    taken, doubled = vectorised(doublings(REPEATED_STEPS), 1, [5.0])(ROWS).T
    np.testing.assert_array_equal(taken, 5)
    np.testing.assert_array_equal(doubled, 2**5 * ROWS[:, 0])
    with pytest.raises(Unsupported, match="'while'"):
        nodes_of(doublings("another"))


def test_all_three_rules_fire_in_a_real_step(monkeypatch):
    exponents = []
    rules = lowering._RULES_BY_NAME[EXP_OF_STATE].scalar
    monkeypatch.setitem(rules, "exp", lambda x: exponents.append(x) or exponentials.exp_of_state(x))

    nodes = step_of(ds.models.soderbacka, solver=ds.RK4(), dt=0.01)
    assert exponents
    assert len(routines_in(nodes)) == 1
    assert sum(node.operation == "repeat" for node in nodes) == 1
