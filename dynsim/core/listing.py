"""Lists of results that print readably."""

from typing import TypeVar

Item = TypeVar("Item")


class Listing(list[Item]):
    """A list that shows each item on lines of its own, after its index."""

    def __repr__(self) -> str:
        if not self:
            return "[]"
        entries = (f"{index:3}  {item!r}" for index, item in enumerate(self))
        return "\n".join(entry.replace("\n", "\n     ") for entry in entries)
