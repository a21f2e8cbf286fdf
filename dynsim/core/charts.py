"""Calling a user's chart, which turns a grid's own coordinates into a state."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array

from dynsim.core.declarations import Chart
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.functions import state_vector
from dynsim.core.params import Params
from dynsim.core.snapshots import Snapshot
from dynsim.core.states import ordered_state
from dynsim.core.system import ParamValues, System


@jax.tree_util.register_pytree_node_class
class _ChartCoordinates(Params):
    """Coordinates that note which of them the chart looks up, during its one call.

    An axis that it never looks up is likely a misspelt parameter. The trace cannot tell such an axis from one that the
    chart unpacks and then has no use for.
    """

    def __init__(self, values: Mapping[str, Array], owner: str, kind: str) -> None:
        super().__init__(values, owner, kind)
        self._looked_up: set[str] = set()

    def _value(self, name: str) -> Array:
        self._looked_up.add(name)
        return super()._value(name)

    def __copy__(self) -> Params:
        """The plain values, which note nothing."""
        return Params(self._values, self._owner, self._kind)

    def tree_flatten(self) -> tuple[list[Array], tuple[tuple[str, ...], str, str]]:
        """A helper under `jax.jit` gets a copy, in which it may look up any of them."""
        self._looked_up.update(self.keys())
        return super().tree_flatten()


def chart_function(chart: Snapshot[Chart], axes: tuple[str, ...], system: System) -> Callable[[ParamValues], Array]:
    """The function from one member's coordinates and parameters to its start, in ordinary values.

    Stores keep a digest of its trace, so it must keep the same primitives in the same order.

    Args:
        chart: The user's function.
        axes: The names that it reads as its coordinates.
        system: The model whose state it returns.
    """

    def state(values: ParamValues) -> Array:
        coordinates = _ChartCoordinates({name: values[name] for name in axes}, "The grid", "coordinate")
        with chart.calling("The chart") as function:
            result: object = function(coordinates, system.named(values))
            if isinstance(result, Mapping):
                # An axis with a state's name gives that state, unless the chart does.
                passed_on = {name: coordinates[name] for name in axes if name in system.states and name not in result}
                result = ordered_state(system, passed_on | dict(result))
            vector = state_vector(result, system.states, "The chart")

        for name in axes:
            if name not in coordinates._looked_up:
                unknown = no_such(system.owner, "parameter", name, system.param_names)
                raise DynsimError(
                    f"The chart never reads '{name}', so it would have no effect. " + unknown.cause,
                    remedy=unknown.remedy,
                )
        return vector.astype(jnp.float64)

    return state
