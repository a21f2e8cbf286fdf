"""The named values that users' functions receive."""

from collections.abc import Iterator, KeysView, Mapping

import jax
from jax import Array
from jaxtyping import Float

from dynsim.core.errors import DynsimError, no_such

Time = Float[Array, ""]
State = Float[Array, " state"]


class _UnknownName(DynsimError, AttributeError):
    """Also an `AttributeError`, so that `hasattr` and `getattr` with a default work."""


@jax.tree_util.register_pytree_node_class
class Params:
    """Values by name, read as `p.K` or `p["K"]`, or unpacked in the order of their declaration.

    Args:
        values: The values by name.
        owner: Whose they are, as the error for an unknown name says it.
        kind: What that error calls one of them.
    """

    def __init__(self, values: Mapping[str, Array], owner: str, kind: str = "parameter") -> None:
        self._values = dict(values)
        self._owner = owner
        self._kind = kind

    def __getitem__(self, name: str | int) -> Array:
        if isinstance(name, int):
            name = list(self._values)[name]
        return self._value(name)

    def _value(self, name: str) -> Array:
        if name not in self._values:
            unknown = no_such(self._owner, self._kind, name, self._values)
            raise _UnknownName(unknown.cause, remedy=unknown.remedy)
        return self._values[name]

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[Array]:
        return (self[name] for name in self._values)

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"Params({self._values})"

    def keys(self) -> KeysView[str]:
        return self._values.keys()

    def tree_flatten(self) -> tuple[list[Array], tuple[tuple[str, ...], str, str]]:
        return list(self._values.values()), (tuple(self._values), self._owner, self._kind)

    @classmethod
    def tree_unflatten(cls, labels: tuple[tuple[str, ...], str, str], values: list[Array]) -> "Params":
        names, owner, kind = labels
        return cls(dict(zip(names, values, strict=True)), owner, kind)
