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
    """A sufficient condition for stability, `value <= bound`. It `holds` if its other premises do too."""

    value: np.ndarray
    bound: float
    holds: np.ndarray

    def __bool__(self) -> bool:
        return bool(self.holds)


def parameters(model: Model, family: Model, changes: Mapping[str, ArrayLike] | None = None) -> SimpleNamespace:
    """The parameters of a model of `family`, with `changes`, broadcast against each other."""
    if missing := [name for name in family.params if name not in require_model(model).params]:
        raise DynsimError(
            f"This formula belongs to ds.models.{family.name}, and model '{model.name}' lacks its parameter "
            f"'{missing[0]}'. Pass ds.models.{family.name}.with_params(...)."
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
        raise DynsimError(f"The parameters' shapes do not broadcast: {shapes}. Use np.meshgrid for a grid.") from None


def quotient(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """A threshold that is infinite, and so never reached, unless its denominator is positive."""
    return np.where(denominator > 0, numerator / np.where(denominator > 0, denominator, 1), np.inf)
