"""Models: a user's function with its names, defaults and geometry."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import ArrayLike as Values

from dynsim.core.declarations import (
    Declaration,
    ModelOptions,
    Period,
    Plane,
    Ranges,
    parameter_value,
    state_names,
)
from dynsim.core.errors import DynsimError, no_such
from dynsim.core.frozen import Frozen
from dynsim.core.options import with_options
from dynsim.core.params import Params, State, Time

Rule = Callable[[Time, State, Params], Array | Sequence[ArrayLike]]
"""The evolution rule `f(t, y, p)`: a flow's vector field, or a map."""


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A flow or a map, made by `flow` or `discrete` or taken from `ds.models`. It is immutable.

    `model(t, y)` calls the function as it was written, with the model's parameters.

    Attributes:
        name: The function's name.
        function: The function `f(t, y, p)`.
        is_map: Whether it returns the next state, and not dy/dt.
        states: The names of the states, in order.
        params: The parameters' values by name. `with_params` gives a copy with others.
        positive: The states that were declared positive, and are integrated as logarithms.
        per_capita: Whether the function returns y'/y (for a map, y_next/y) for the positive states.
        wrap: The length of a full turn for each state that is an angle.
        period: The period of the forcing: a number, a function of `p`, or `None`.
        box: The default range (low, high) of each state that has one.
        plane: The default slice for basin pictures, with its `ranges` and its `chart`, or `None`.
        aliases: For each state, other names under which it may come in a table.
        inferred_positive: Set only on a verb's own copy: undeclared populations that it integrates as logarithms.
        relative: Set only on a verb's own copy: other states that cannot cross 0, and so get no absolute tolerance.
        upstream: Set only on a verb's own copy: for each state, those that can affect it. Empty if all can.

    Example:
        >>> model = ds.models.lorenz
        >>> model.states, model.params["rho"]
        (('x', 'y', 'z'), 28.0)
        >>> model(0.0, [1.0, 0.0, 0.0]).tolist()
        [-10.0, 28.0, 0.0]
    """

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
    relative: tuple[str, ...] = ()
    upstream: tuple[tuple[bool, ...], ...] = ()

    def with_params(self, /, **values: Values) -> "Model":
        """The same model with other parameter values. To run many values at once, put them in `grid` or `points`.

        Args:
            **values: The new values by name. Each has as many axes as the one that it replaces.

        Returns:
            A copy, which shares this model's compiled code.

        Example:
            >>> calm = ds.models.lorenz.with_params(rho=10)
            >>> calm.params["rho"], ds.models.lorenz.params["rho"]
            (10.0, 28.0)
        """
        changed = dict(self.params)
        for name, value in values.items():
            if name not in changed:
                raise no_such(f"Model '{self.name}'", "parameter", name, self.params)
            changed[name] = parameter_value(name, value)
            if np.ndim(changed[name]) != np.ndim(self.params[name]):
                raise DynsimError(
                    f"Parameter '{name}' has shape {np.shape(self.params[name])}, but its new value has shape "
                    f"{np.shape(value)}.",
                    remedy="To run several values, put them in ds.grid or ds.points.",
                )
        return dataclasses.replace(self, params=Frozen(changed))

    def __call__(self, t: ArrayLike, y: ArrayLike, p: Params | None = None) -> Array:
        """Call the function as it was written, with the model's own parameters unless `p` is given."""
        if p is None:
            p = Params({name: jnp.asarray(value) for name, value in self.params.items()}, f"Model '{self.name}'")
        return jnp.asarray(self.function(jnp.asarray(t), jnp.asarray(y), p))

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={np.asarray(value).tolist()}" for name, value in self.params.items())
        kind = "map" if self.is_map else "flow"
        return f"<{kind} {self.name}: states {', '.join(self.states)}; parameters {values or 'none'}>"


@with_options
def flow(states: Sequence[str], **options: Unpack[ModelOptions]) -> Callable[[Rule], Model]:
    """Make a model of the differential equation dy/dt = f(t, y, p), by decorating `f`.

    `f` gets the time, the state as an array, and the parameters, which it reads as `p.K` or `p["K"]`. It returns an
    array, a tuple or a list in the order of `states`. JAX calls it with placeholders, not numbers, so use `jax.numpy`
    for `numpy` and `math`, and `jnp.where` for `if`.

    Args:
        states: The names of the states, in the order in which `f` gets and returns them.
        **options: The shared options.

    Returns:
        A decorator that turns `f` into a `Model`.

    Example:
        >>> @ds.flow(states=["prey", "predator"], params={"a": 2.0, "d": 0.5}, positive=True)
        ... def lotka_volterra(t, y, p):
        ...     prey, predator = y
        ...     return prey * (p.a - predator), predator * (prey - p.d)
        >>> lotka_volterra
        <flow lotka_volterra: states prey, predator; parameters a=2.0, d=0.5>
        >>> lotka_volterra(0.0, [1.0, 1.0]).tolist()
        [1.0, 0.5]
    """
    return _decorator(states, options, is_map=False)


@with_options
def discrete(states: Sequence[str], **options: Unpack[ModelOptions]) -> Callable[[Rule], Model]:
    """Make a model of the map y_next = f(t, y, p), by decorating `f`.

    `f` is written as for `flow`, but it returns the next state, and its `t` counts iterates.

    Args:
        states: The names of the states, in the order in which `f` gets and returns them.
        period: The period of the forcing, in iterates: a whole number or a function of `p`.
        **options: The shared options.

    Returns:
        A decorator that turns `f` into a `Model`.

    Example:
        >>> @ds.discrete(states=["x"], params={"r": 3.0}, box={"x": (0, 1)})
        ... def logistic(t, x, p):
        ...     return p.r * x * (1 - x)
        >>> logistic(0, [0.5]).tolist()
        [0.75]
    """
    return _decorator(states, options, is_map=True)


def require_model(model: object) -> Model:
    """`model`, if it is one."""
    if not isinstance(model, Model):
        raise DynsimError(
            f"Expected a model, but got a {type(model).__name__}.",
            remedy="Decorate your function with @ds.flow(states=[...]) or @ds.discrete(states=[...]), "
            "or take one from ds.models.",
        )
    return model


def _decorator(states: Sequence[str], options: ModelOptions, *, is_map: bool) -> Callable[[Rule], Model]:
    if callable(states):
        decorator = "ds.discrete" if is_map else "ds.flow"
        raise DynsimError(f'{decorator} needs the names of the states: write @{decorator}(states=["x", "y"]).')

    def decorate(function: Rule) -> Model:
        name = getattr(function, "__name__", type(function).__name__)
        declared = Declaration(owner=f"Model '{name}'", states=state_names(states), options=options)
        try:
            inspect.signature(function).bind("t", "y", "p")
        except TypeError:
            raise DynsimError(f"{declared.owner} must be a function of three arguments, (t, y, p).") from None

        return Model(
            name=name,
            function=function,
            is_map=is_map,
            states=declared.states,
            params=declared.params(),
            positive=declared.positive(),
            per_capita=declared.per_capita(),
            wrap=declared.wrap(),
            period=declared.period(),
            box=declared.box(),
            plane=declared.plane(),
            aliases=declared.aliases(),
        )

    return decorate
