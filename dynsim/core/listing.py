"""Lists of results that print readably."""

from typing import TypeVar

Item = TypeVar("Item")


class Listing(list[Item]):
    """A list that shows each item on lines of its own, after its index."""

    def __repr__(self) -> str:
        return "\n".join(f"{index:3}  {item!r}".replace("\n", "\n     ") for index, item in enumerate(self)) or "[]"
