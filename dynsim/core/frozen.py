"""The dict in which a model keeps its named values."""


class Frozen(dict):
    """A dict that refuses changes, and still prints, copies and pickles as a dict."""

    def _refuse(self, *arguments: object, **keywords: object) -> None:
        raise TypeError("Models are immutable. `model.with_params(K=3)` gives a changed copy.")

    __setitem__ = __delitem__ = clear = update = _refuse
    __ior__ = pop = popitem = setdefault = _refuse  # type: ignore[assignment]

    def __reduce__(self) -> tuple[type, tuple[dict]]:
        return Frozen, (dict(self),)
