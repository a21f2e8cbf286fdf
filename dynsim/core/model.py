"""Models: a user's function with its names, defaults and geometry."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple, TypedDict, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import ArrayLike as Values

from dynsim.core.checks import interval, real_array, real_number
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.options import with_options
from dynsim.core.params import Params, State, Time

Rule = Callable[[Time, State, Params], Array | Sequence[ArrayLike]]
Chart = Callable[[Params, Params], Array | Sequence[ArrayLike] | Mapping[str, ArrayLike]]
Ranges = Mapping[str, tuple[float, float]]
Period = float | Callable[[Params], ArrayLike] | None


class Frozen(dict):
    """A dict that refuses changes, and still prints, copies and pickles as a dict."""

    def _refuse(self, *arguments: object, **keywords: object) -> None:
        raise TypeError("Models are immutable. `model.with_params(K=3)` gives a changed copy.")

    __setitem__ = __delitem__ = clear = update = _refuse
    __ior__ = pop = popitem = setdefault = _refuse  # type: ignore[assignment]

    def __reduce__(self) -> tuple[type, tuple[dict]]:
        return Frozen, (dict(self),)


class Plane(NamedTuple):
    """The default slice for basin pictures: two named ranges, and the chart that maps them to a state."""

    ranges: Ranges
    chart: Chart | None


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A flow or a map, made by `flow` or `discrete`. Immutable."""

    name: str
    function: Rule
    is_map: bool
    states: tuple[str, ...]
    params: Mapping[str, float | np.ndarray]
    positive: tuple[str, ...]
    per_capita: bool
    wrap: Mapping[str, float]
    period: Period
    box: Ranges
    plane: Plane | None
    aliases: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=Frozen)
    inferred_positive: tuple[str, ...] = ()
    """On a verb's own copy: undeclared populations that it integrates as logarithms. See `zeros`."""
    relative: tuple[str, ...] = ()
    """On a verb's own copy: other states that cannot cross 0, and so get no absolute tolerance."""
    upstream: tuple[tuple[bool, ...], ...] = ()
    """On a verb's own copy: for each state, those that can affect it. Empty if all can."""

    def with_params(self, /, **values: Values) -> "Model":
        """A copy with other parameter values. It shares this model's compiled code."""
        changed = dict(self.params)
        for name, value in values.items():
            if name not in changed:
                raise no_such(f"Model '{self.name}'", "parameter", name, self.params)
            changed[name] = _parameter(name, value)
            if np.ndim(changed[name]) != np.ndim(self.params[name]):
                raise DynsimError(
                    f"Parameter '{name}' has shape {np.shape(self.params[name])}, but its new value has shape "
                    f"{np.shape(value)}. To run several values, put them in ds.grid or ds.points."
                )
        return dataclasses.replace(self, params=Frozen(changed))

    def __call__(self, t: ArrayLike, y: ArrayLike, p: Params | None = None) -> Array:
        """Call the function as it was written, with the model's own parameters unless `p` is given."""
        if p is None:
            p = Params({name: jnp.asarray(v) for name, v in self.params.items()}, f"Model '{self.name}'")
        return jnp.asarray(self.function(jnp.asarray(t), jnp.asarray(y), p))

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={np.asarray(value).tolist()}" for name, value in self.params.items())
        kind = "map" if self.is_map else "flow"
        return f"<{kind} {self.name}: states {', '.join(self.states)}; parameters {values or 'none'}>"


class ModelOptions(TypedDict, total=False):
    """The options of `flow` and `discrete`."""

    params: Annotated[Mapping[str, Values] | None, "Parameter defaults, scalars or arrays."]
    positive: Annotated[
        bool | Sequence[str] | None,
        "States that are integrated as logarithms: `True` for all, or their names. An exact 0 stays 0.",
    ]
    per_capita: Annotated[
        bool, "The function returns y'/y (for a map, y_next/y) for the positive states. Implies `positive=True`."
    ]
    wrap: Annotated[Mapping[str, float] | None, "States that are angles, each with the length of a full turn."]
    period: Annotated[Period, "The period of the forcing: a number or a function of `p`."]
    box: Annotated[Ranges | None, "The default region for searches and plots."]
    plane: Annotated[
        Ranges | tuple[Ranges, Chart | None] | None,
        "The default slice for basin pictures: two named ranges, or the pair (ranges, chart).",
    ]
    aliases: Annotated[Mapping[str, str | Sequence[str]] | None, "Other names under which a state may come in a table."]


@with_options
def flow(states: Sequence[str], **options: Unpack[ModelOptions]) -> Callable[[Rule], Model]:
    """Decorate `f(t, y, p)`, which returns dy/dt, to make a model. `ModelOptions` lists the options."""
    return _decorator(states, options, is_map=False)


@with_options
def discrete(states: Sequence[str], **options: Unpack[ModelOptions]) -> Callable[[Rule], Model]:
    """Decorate `f(t, y, p)`, which returns the next state, to make a map. Its options are `flow`'s."""
    return _decorator(states, options, is_map=True)


def require_model(model: object) -> Model:
    """`model`, if it is one."""
    if not isinstance(model, Model):
        raise DynsimError(
            f"Expected a model, but got a {type(model).__name__}. Decorate your function with "
            "@ds.flow(states=[...]) or @ds.discrete(states=[...]), or take one from ds.models."
        )
    return model


def _decorator(states: Sequence[str], options: ModelOptions, *, is_map: bool) -> Callable[[Rule], Model]:
    verb = "ds.discrete" if is_map else "ds.flow"
    if callable(states):
        raise DynsimError(f'{verb} needs the names of the states: write @{verb}(states=["x", "y"]).')
    for option in options.keys() - ModelOptions.__annotations__.keys():
        raise no_such(verb, "option", option, ["states", *ModelOptions.__annotations__])
    return lambda function: _build(function, _state_names(states), options, is_map)


def _build(function: Rule, states: tuple[str, ...], options: ModelOptions, is_map: bool) -> Model:
    name = getattr(function, "__name__", type(function).__name__)
    owner = f"Model '{name}'"
    try:
        inspect.signature(function).bind("t", "y", "p")
    except TypeError:
        raise DynsimError(f"{owner} must be a function of three arguments, (t, y, p).") from None

    params = {key: _parameter(key, value) for key, value in _named(options.get("params"), "params").items()}
    for shared in params.keys() & set(states):
        raise DynsimError(f"{owner} has both a state and a parameter named '{shared}'. Rename one.")

    per_capita = bool(options.get("per_capita"))
    chosen = options.get("positive")
    chosen = per_capita if chosen is None else chosen
    positive = [chosen] if isinstance(chosen, str) else states if chosen is True else list(chosen or ())
    wrap = _named(options.get("wrap"), "wrap")
    box = _named(options.get("box"), "box")
    aliases = _named(options.get("aliases"), "aliases")
    for key in (*positive, *wrap, *box, *aliases):
        if key not in states:
            raise no_such(owner, "state", key, states)
    if per_capita and not positive:
        raise DynsimError(f"{owner} is per_capita but has no positive state. Leave `positive` out.")
    for key in wrap.keys() & set(positive):
        raise DynsimError(f"State '{key}' is both an angle and positive. List the positive states by name.")
    ranges = {key: interval(box[key], f"The box of '{key}'") for key in states if key in box}
    for key in ranges.keys() & set(positive):
        if ranges[key][0] < 0:
            raise DynsimError(f"The box of the positive state '{key}' reaches below zero. Start it at 0.")

    period = options.get("period")
    if period is not None and not callable(period):
        period = real_number(period, "`period`", positive=True)
    return Model(
        name=name,
        function=function,
        is_map=is_map,
        states=states,
        params=Frozen(params),
        positive=tuple(key for key in states if key in positive),
        per_capita=per_capita,
        wrap=Frozen({key: real_number(v, f"The turn of '{key}'", positive=True) for key, v in wrap.items()}),
        period=period,
        box=Frozen(ranges),
        plane=_plane(options.get("plane"), owner, states),
        aliases=Frozen({key: tuple(map(str, np.ravel(np.asarray(words)))) for key, words in aliases.items()}),
    )


def _state_names(states: object) -> tuple[str, ...]:
    names = tuple(states) if isinstance(states, list | tuple | np.ndarray) else ()
    if not names or not all(isinstance(name, str) and name for name in names):
        raise DynsimError(f'`states` must be a list of names, such as ["x", "y"], but is {states!r}.')
    for name in names:
        if names.count(name) > 1:
            raise DynsimError(f"The state '{name}' is named twice. Give each state its own name.")
    return tuple(map(str, names))


def _named(value: object, option: str) -> Mapping[str, object]:
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise DynsimError(f"`{option}` must be a dict with names as keys, but is {value!r}.")
    return value


def _parameter(name: str, value: object) -> float | np.ndarray:
    array = real_array(value, f"Parameter '{name}'", infinite=True)
    return array if array.ndim else float(array)


def _plane(value: object, owner: str, states: tuple[str, ...]) -> Plane | None:
    if value is None:
        return None
    ranges, chart = value if isinstance(value, tuple | list) and len(value) == 2 else (value, None)
    if isinstance(ranges, Mapping) and callable(ranges.get("chart")):
        ranges, chart = {key: ranges[key] for key in ranges if key != "chart"}, ranges["chart"]
    if not isinstance(ranges, Mapping) or len(ranges) != 2 or not (chart is None or callable(chart)):
        raise DynsimError('`plane` must be two named ranges, {"x": (0, 1), "y": (0, 1)}, or the pair (ranges, chart).')
    for key in ranges:
        if chart is None and key not in states:
            raise no_such(owner, "state", key, states, advice="Axes of your own need a chart.")
    return Plane(Frozen({key: interval(v, f"The range of '{key}'") for key, v in ranges.items()}), chart)
