"""What the catalogue's closed-form results share: reading a model's parameters, and stating a criterion."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynsim.core.checks import real_array
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.model import Model, require_model


class Criterion(NamedTuple):
    """A sufficient condition for stability. It is true if it `holds`.

    Attributes:
        value: What the condition limits.
        bound: The most that the value may be.
        holds: Whether the value is within the bound, and the other premises hold too.
    """

    value: np.ndarray
    bound: float
    holds: np.ndarray

    def __bool__(self) -> bool:
        return bool(self.holds)


def parameters(model: Model, family: Model, changes: Mapping[str, ArrayLike] | None = None) -> SimpleNamespace:
    """A model's parameters as arrays of one shape, under the names that a formula uses.

    Args:
        model: The user's.
        family: The catalogue's model that the formula is for. The user's must have all of its parameters.
        changes: Values that replace the model's.
    """
    for name in family.params:
        if name not in require_model(model).params:
            raise DynsimError(
                f"This formula belongs to ds.models.{family.name}, and model '{model.name}' lacks its parameter "
                f"'{name}'.",
                remedy=f"Pass ds.models.{family.name}.with_params(...).",
            )
    values = {name: model.params[name] for name in family.params}
    return SimpleNamespace(**broadcast(model, values | dict(changes or {})))


def broadcast(model: Model, values: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    """Values of the model's scalar parameters as arrays of one shape."""
    for name in values:
        if name not in model.params:
            raise no_such(f"Model '{model.name}'", "parameter", name, model.params)
    arrays = {name: real_array(value, f"Parameter '{name}'") for name, value in values.items()}
    try:
        return dict(zip(arrays, np.broadcast_arrays(*arrays.values()), strict=True))
    except ValueError:
        shapes = ", ".join(f"'{name}' has {array.shape}" for name, array in arrays.items() if array.ndim)
        cause = f"The parameters' shapes do not broadcast: {shapes}."
        raise DynsimError(cause, remedy="Use np.meshgrid for a grid.") from None


def quotient(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """A threshold that is infinite, and so never reached, unless its denominator is positive."""
    return np.where(denominator > 0, numerator / np.where(denominator > 0, denominator, 1), np.inf)
