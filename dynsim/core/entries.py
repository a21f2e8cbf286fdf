"""Single numbers among a model's parameters, which an analysis varies or a fit estimates."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dynsim.core.checks import real_array
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.model import Model, require_model

_INDEXED = re.compile(r"(?P<name>.+)\[(?P<place>\d+(?:, *\d+)*)\]")


class ParameterEntry(NamedTuple):
    """A scalar parameter, or one entry of an array parameter."""

    name: str
    place: tuple[int, ...]
    """The entry's index, which is empty for a scalar."""

    @classmethod
    def of(cls, model: Model, label: object) -> "ParameterEntry":
        """The entry that `label` names, as in "K" or "A[0,1]"."""
        owner = f"Model '{require_model(model).name}'"
        params = model.params
        name = str(label)
        place: tuple[int, ...] = ()
        indexed = _INDEXED.fullmatch(name)
        if indexed and name not in params:
            name = indexed["name"]
            place = tuple(map(int, indexed["place"].split(",")))
        if name not in params:
            raise no_such(owner, "parameter", label, params)

        shape = np.shape(params[name])
        is_within = len(place) == len(shape) and all(index < length for index, length in zip(place, shape, strict=True))
        if not is_within:
            example = f"{name}[{','.join('0' * len(shape))}]" if shape else name
            raise DynsimError(
                f"Parameter '{name}' has shape {shape}.", remedy=f"Name one number of it, as in '{example}'."
            )
        return cls(name=name, place=place)

    def read(self, params: Mapping[str, object]) -> float:
        """The entry's value among `params`."""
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
    is_range = isinstance(values, tuple) and len(values) == 2
    if array.ndim != 1 or not array.size or is_range:
        raise DynsimError(
            f"Give a list of values for '{label}', such as np.linspace(0, 1, 100), and not a range or one number."
        )
    return array.copy()
