"""A flow with time running the other way, in which repellers attract."""

import dataclasses
import functools

from dynsim.core.model import Model, Rule
from dynsim.core.params import Params, State, Time
from dynsim.core.system import System


def reversed_flow(model: Model) -> Model:
    """The flow whose state at the time t is that of `model` at -t."""
    return dataclasses.replace(model, function=_reversed(System.of(model)))


@functools.lru_cache(maxsize=32)
def _reversed(system: System) -> Rule:
    """One function for each system, so that its compiled code is kept."""
    return lambda t, y, p: _backwards(system, t, y, p)


def _backwards(system: System, t: Time, y: State, p: Params) -> State:
    return -system.call(-t, y, {name: p[name] for name in system.param_names})
