import jax.numpy as jnp
import numpy as np
import pytest
from systems import hopf

from dynsim.core.entries import ParameterEntry
from dynsim.core.system import System
from dynsim.engine.equations import Context
from dynsim.stability.variational.equations import Variation, Variational

SYSTEM = System.of(hopf)
MU = (ParameterEntry("mu", ()),)
JOINT = jnp.array([2.0, 0.0, 1.0, 0.0])
"""At mu = 1 this state has the rates (-6, 2), and its tangent along x has (-11, 1)."""


def context(constants=None):
    zeros = jnp.zeros(2)
    return Context(params={"mu": 1.0}, rtol=1e-8, atol=zeros, origin=zeros, observed=jnp.ones(2), constants=constants)


def test_a_tangent_follows_the_jacobian():
    np.testing.assert_allclose(Variational(SYSTEM, floor=0.0).field(JOINT, context())(0.0, JOINT), [-6, 2, -11, 1])


@pytest.mark.parametrize(("change", "added"), [([0.0, 0.0], [0, 0]), ([1.0, 0.0], [-6, 2]), ([0.0, 1.0], [2, 0])])
def test_the_speed_and_a_parameter_add_their_own_derivatives(change, added):
    variation = Variation(setting=jnp.array([0.0, 1.0]), first=jnp.array(change))
    rates = Variational(SYSTEM, floor=0.0, entries=MU).field(JOINT, context(variation))(0.0, JOINT)
    np.testing.assert_allclose(rates, [-6, 2, -11 + added[0], 1 + added[1]])
