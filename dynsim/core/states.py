"""One state as a user gives it: a dict, or values in the order of the model's states.

`what` begins an error's sentence, as in `checks`.
"""

from collections.abc import Container, Mapping

import numpy as np

from dynsim.core.checks import real_array
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.system import System


def single_state(system: System, state: object, what: str) -> np.ndarray:
    """The state as a checked array, in ordinary values."""
    vector = np.atleast_1d(real_array(ordered_state(system, state), what))
    check_state_shape(system, vector.shape, what)
    for name, is_positive, value in zip(system.states, system.logarithmic, vector, strict=True):
        if is_positive and value < 0:
            raise DynsimError(
                what + f" has {name} = {value:g}, but '{name}' is a positive state.", remedy="Keep it at 0 or above."
            )
    return vector


def ordered_state(system: System, state: object) -> object:
    """A state's values in the model's order, if they came as a dict."""
    if not isinstance(state, Mapping):
        return state
    for name in state:
        if name not in system.states:
            raise no_such(system.owner, "state", name, system.states)
    require_every_state(system, state)
    return [state[name] for name in system.states]


def check_state_shape(system: System, shape: tuple[int, ...], what: str) -> None:
    """Refuse any shape but that of one state."""
    if shape != (system.size,):
        raise DynsimError(
            what + f" has shape {shape}.", remedy=f"Give one number for each of the states {', '.join(system.states)}."
        )


def require_every_state(system: System, given: Container[str]) -> None:
    """Refuse names among which a state is missing."""
    missing = [f"'{name}'" for name in system.states if name not in given]
    if missing:
        raise DynsimError(
            f"{system.owner} needs a start for {', '.join(missing)}.",
            remedy=f"Give a value for each of its states: {', '.join(system.states)}.",
        )
