"""Single numbers among a model's parameters, which an analysis varies or a fit estimates."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dynsim.core.checks import real_array
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.model import Model, require_model


class ParameterEntry(NamedTuple):
    """A scalar parameter, or one entry of an array parameter."""

    name: str
    place: tuple[int, ...]

    @classmethod
    def of(cls, model: Model, label: object) -> "ParameterEntry":
        """The entry that `label` names, as in "K" or "A[0,1]"."""
        owner = f"Model '{require_model(model).name}'"
        params = model.params
        indexed = re.fullmatch(r"(.+)\[(\d+(?:, *\d+)*)\]", str(label)) if str(label) not in params else None
        name, place = (indexed[1], tuple(map(int, indexed[2].split(",")))) if indexed else (str(label), ())
        if name not in params:
            raise no_such(owner, "parameter", label, params)
        shape = np.shape(params[name])
        if len(place) != len(shape) or any(index >= length for index, length in zip(place, shape, strict=True)):
            example = f"{name}[{','.join('0' * len(shape))}]" if shape else name
            raise DynsimError(f"Parameter '{name}' has shape {shape}. Name one number of it, as in '{example}'.")
        return cls(name, place)

    def read(self, params: Mapping[str, object]) -> float:
        return float(np.asarray(params[self.name])[self.place])


def assigned(
    params: Mapping[str, object], entries: Sequence[ParameterEntry], values: Iterable[float]
) -> dict[str, np.ndarray]:
    """Copies of the parameters, with the entries set to the values."""
    changed = {name: np.array(value, float) for name, value in params.items()}
    for entry, value in zip(entries, values, strict=True):
        changed[entry.name][entry.place] = value
    return changed


def checked_values(label: str, values: object) -> np.ndarray:
    """The values at which a parameter is to be examined."""
    array = real_array(values, f"The values of '{label}'")
    if array.ndim != 1 or not array.size or (isinstance(values, tuple) and len(array) == 2):
        raise DynsimError(
            f"Give a list of values for '{label}', such as np.linspace(0, 1, 100), and not a range or one number."
        )
    return array.copy()
