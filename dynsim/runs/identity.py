"""A call as a list of facts, by which a store knows its own."""

from collections.abc import Callable, Mapping
from contextlib import suppress

import diffrax
import jax
import numpy as np

from dynsim.core.axes import Even
from dynsim.core.ensemble import Ensemble, chart_function
from dynsim.core.errors import DynsimError
from dynsim.core.hashing import digest, printed, trace_digest
from dynsim.core.members import Sample
from dynsim.core.section import Section, describe_section
from dynsim.core.snapshots import Snapshot
from dynsim.core.tracing.inspection import first_trace, operations
from dynsim.runs.work import Call

Facts = dict[str, str]
_TRACE = "trace "
_MOST_NAMED = 4


def facts_of(call: Call) -> Facts:
    """The names are for messages. They are stored too, and so belong to the format."""
    ensemble = call.ensemble
    model = call.ensemble.model
    members = call.ensemble.members
    facts: dict[str, object] = {"the verb": call.verb, "the model's name": model.name}
    for option in ("is_map", "states", "positive", "per_capita", "wrap", "box"):
        facts[f"the model's {option}"] = getattr(model, option)
    facts["the model's function"] = _model_text(ensemble)
    facts["the model's period"] = (
        _traced(ensemble.system.forcing_period, dict(model.params)) if callable(model.period) else model.period
    )
    facts |= {f"the parameter '{name}'": value for name, value in ensemble.shared_params.items()}
    facts["the kind of members"] = f"{type(members).__name__.lower()} over {', '.join(ensemble.varying) or 'nothing'}"
    facts |= {f"the members' '{name}'": v for name, v in members.given.items() if name not in ensemble.shared_params}
    if isinstance(members, Sample):
        facts |= {"the number of members": members.count, "the members' seed": members.seed}
    if ensemble.chart is not None:
        chart = chart_function(Snapshot.of(ensemble.chart), ensemble.axes, ensemble.system)
        facts["the members' chart"] = _traced(chart, dict.fromkeys(ensemble.axes, 0.0) | dict(model.params))
    if call.axis is not None:
        facts |= {"the parameter that varies": call.axis[0], "`values`": call.axis[1]}
    for name in ("solver", "rtol", "atol", "dt", "max_dt", "max_steps", "precision", "engine") * bool(call.settings):
        facts[f"`{name}`"] = getattr(call.settings, name)
    facts |= {f"`{name}`": value for name, value in call.arguments.items()}
    return {name: _text(value, ensemble) for name, value in facts.items() if value is not None}


def differences(stored: Facts, now: Facts, stored_jax: str) -> str:
    """The first few facts that differ, in words. Empty if none does."""
    phrases = []
    names = [name for name in now | stored if stored.get(name) != now.get(name)]
    # These two have defaults that follow from the rest of the call.
    causes = [name for name in names if name not in ("`max_steps`", "`atol`")] or names
    for name in ["the verb"] if "the verb" in names else causes:
        there, here = (facts.get(name, "not given") for facts in (stored, now))
        if there.startswith(_TRACE) and here.startswith(_TRACE):
            doubt = f" (or JAX {jax.__version__} traces it otherwise than {stored_jax} did)"
            phrases.append(f"{name}, or a value that it reads, has changed" + doubt * (stored_jax != jax.__version__))
        else:
            phrases.append(f"{name} is {there} there and {here} here")
    if len(phrases) > _MOST_NAMED:
        phrases[_MOST_NAMED:] = [f"and {len(phrases) - _MOST_NAMED} more"]
    return "; ".join(phrases)


def _text(value: object, ensemble: Ensemble) -> str:
    match value:
        case str() | bool() | None:
            return str(value)
        case int() | float() | np.number():
            return str(int(value)) if isinstance(value, int) else repr(float(value)).removesuffix(".0")
        case Even():
            return f"{value.size:,} even steps from {value.first!r} to {value.last!r}"
        case np.ndarray() if value.size <= 4:
            return _text(value.tolist(), ensemble)
        case np.ndarray():
            return f"{value.size:,} values from {value.flat[0]:g} to {value.flat[-1]:g} (digest {digest(value)})"
        case list() | tuple():
            return f"[{', '.join(_text(item, ensemble) for item in value)}]"
        case Mapping():
            return "{" + ", ".join(f"{key}: {_text(item, ensemble)}" for key, item in value.items()) + "}"
        case Section():
            return f"{_text(value.fn, ensemble)}, {value.direction}" if callable(value.fn) else describe_section(value)
        case _ if callable(value):
            return _function_text(value, ensemble)
    return _solver_text(value)


def _solver_text(solver: object) -> str:
    kind = type(solver)
    with suppress(TypeError):
        if kind.__module__.startswith(("diffrax.", "dynsim.")) and printed(kind()) == printed(solver):
            return kind.__name__
    tableau = getattr(kind, "tableau", None)
    numbers = [*tableau.a_lower, tableau.b_sol, tableau.b_error] if isinstance(tableau, diffrax.ButcherTableau) else []
    return f"{kind.__name__} (digest {digest(printed(solver), *(base.__name__ for base in kind.__mro__), *numbers)})"


def _model_text(ensemble: Ensemble) -> str:
    """The function's trace, which must still be the one that is compiled, and that of any derivative of its own."""
    system = ensemble.system
    first = first_trace(ensemble.model)
    params = {name: np.zeros(np.shape(value)) for name, value in ensemble.model.params.items()}
    examples = np.float64(0), np.zeros(system.size), params
    text = _traced(lambda *arguments: system.as_written(*arguments), *examples)
    if text != _TRACE + trace_digest(first):
        raise DynsimError(
            f"{system.owner} computes something else now than at first, so it reads a random or a changed "
            "value. Define the model again, or make that value a parameter."
        )
    if "custom_jvp_call" in operations(first.jaxpr):
        with suppress(Exception):  # it need not have a derivative
            text += _traced(lambda t, y, p: jax.jvp(lambda y: system.as_written(t, y, p), (y,), (y,)), *examples)[
                len(_TRACE) :
            ]
    return text


def function_digest(ensemble: Ensemble) -> str:
    """Of the model's function and its period, as they were when they were first traced."""
    model = ensemble.model
    period = _traced(ensemble.system.forcing_period, dict(model.params)) if callable(model.period) else ""
    return digest(trace_digest(first_trace(model)), period)


def require_same_functions(call: Call, callers: Facts) -> None:
    """On a worker, whose modules may differ from the caller's."""
    for name, text in facts_of(call).items():
        if text.startswith(_TRACE) and text != callers[name]:
            raise DynsimError(
                f"On a worker, {name} computes something else than here. It reads a module that differs there, or the "
                f"worker's JAX ({jax.__version__}) does. Import modules outside the function, keep open files and "
                "locks out of them, and install the same versions everywhere."
            )


def _function_text(function: Callable[..., object], ensemble: Ensemble) -> str:
    system = ensemble.system

    def called(t: jax.Array, y: jax.Array, params: dict[str, jax.Array]) -> object:
        with Snapshot.of(function).calling(f"The function '{getattr(function, '__name__', 'given')}'"):
            return function(t, y, system.named(params))

    return _traced(called, 0.0, np.zeros(system.size), dict(ensemble.model.params))


def _traced(function: Callable[..., object], *examples: object) -> str:
    closed = jax.make_jaxpr(function)(*jax.tree.map(np.asarray, examples))
    return _TRACE + trace_digest(closed)
