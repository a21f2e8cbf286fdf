"""A call as a list of facts, by which a store knows its own.

The names of the facts appear in messages. They are stored too, with the texts of their values, so both belong to the
format: respell none. A new option must add no fact while it has its default, or older stores will not resume.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress

import diffrax
import jax
import numpy as np

from dynsim.core.axes import Even
from dynsim.core.charts import chart_function
from dynsim.core.ensemble import Ensemble
from dynsim.core.errors import DynsimError
from dynsim.core.hashing import digest, printed
from dynsim.core.members import Grid, Points, Sample, Single
from dynsim.core.messages import Message, option
from dynsim.core.section import Section, describe_section
from dynsim.core.snapshots import Snapshot
from dynsim.core.tracing.digest import is_trace_text, model_text, period_text, trace_text
from dynsim.engine.settings import Settings
from dynsim.runs.work import Call

Facts = dict[str, str]

_KINDS_OF_MEMBERS = {Grid: "grid", Points: "points", Single: "single", Sample: "sample"}
"""The stored name of each class, which stays if the class is renamed."""

_VERB = "the verb"

_DERIVED_FACTS = ("`max_steps`", "`atol`")
"""Their defaults follow from the rest of the call, so they are blamed only if nothing else differs."""

_MOST_NAMED = 4
"""The differences that an error spells out. It counts the others, to stay readable."""

_MOST_LISTED = 4
"""The size of the largest array that is stored value by value. A larger one is stored as its ends and its digest."""


def facts_of(call: Call) -> Facts:
    """Everything on which the results of a call depend, as text."""
    values: dict[str, object] = {_VERB: call.verb}
    values |= _model_facts(call.ensemble)
    values |= _member_facts(call.ensemble)
    if call.axis is not None:
        parameter, parameter_values = call.axis
        values |= {"the parameter that varies": parameter, "`values`": parameter_values}
    if call.settings is not None:
        values |= _settings_facts(call.settings)
    values |= {f"`{name}`": value for name, value in call.arguments.items()}
    return {name: _text(value, call.ensemble) for name, value in values.items() if value is not None}


def differences(stored: Facts, now: Facts, stored_jax: str) -> Message:
    """The first few facts that differ, in words. Empty if none does.

    Args:
        stored: The facts of the call that made a store.
        now: The facts of the call that would use it.
        stored_jax: The version of JAX that traced the stored functions.
    """
    differing = [name for name in now | stored if stored.get(name) != now.get(name)]
    causes = [name for name in differing if name not in _DERIVED_FACTS] or differing
    if _VERB in causes:
        causes = [_VERB]

    phrases: list[str] = [
        _difference(name, stored.get(name, "not given"), now.get(name, "not given"), stored_jax)
        for name in causes[:_MOST_NAMED]
    ]
    if len(causes) > _MOST_NAMED:
        phrases.append(f"and {len(causes) - _MOST_NAMED} more")
    return Message("; ").join(phrases)


def require_same_functions(call: Call, callers: Facts) -> None:
    """On a worker, whose modules may differ from the caller's, check that each function computes the same."""
    for name, text in facts_of(call).items():
        if is_trace_text(text) and text != callers[name]:
            raise DynsimError(
                Message(
                    "On a worker, ",
                    _in_words(name),
                    " computes something else than here. It reads a module that differs there, or the worker's JAX "
                    f"({jax.__version__}) does.",
                ),
                remedy="Import modules outside the function, keep open files and locks out of them, and install the "
                "same versions everywhere.",
            )


def _model_facts(ensemble: Ensemble) -> dict[str, object]:
    model = ensemble.model
    return {
        "the model's name": model.name,
        "the model's is_map": model.is_map,
        "the model's states": model.states,
        "the model's positive": model.positive,
        "the model's per_capita": model.per_capita,
        "the model's wrap": model.wrap,
        "the model's box": model.box,
        "the model's function": model_text(ensemble),
        "the model's period": period_text(ensemble) if callable(model.period) else model.period,
        **{f"the parameter '{name}'": value for name, value in ensemble.shared_params.items()},
    }


def _member_facts(ensemble: Ensemble) -> dict[str, object]:
    members = ensemble.members
    varying = ", ".join(ensemble.varying) or "nothing"
    kind = next(name for kind, name in _KINDS_OF_MEMBERS.items() if isinstance(members, kind))
    facts: dict[str, object] = {"the kind of members": f"{kind} over {varying}"}
    for name, values in members.given.items():
        if name not in ensemble.shared_params:
            facts[f"the members' '{name}'"] = values

    if isinstance(members, Sample):
        facts["the number of members"] = members.count
        facts["the members' seed"] = members.seed
    if ensemble.chart is not None:
        chart = chart_function(Snapshot.of(ensemble.chart), ensemble.axes, ensemble.system)
        example = dict.fromkeys(ensemble.axes, 0.0) | dict(ensemble.model.params)
        facts["the members' chart"] = trace_text(chart, example)
    return facts


def _settings_facts(settings: Settings) -> dict[str, object]:
    return {
        "`solver`": settings.solver,
        "`rtol`": settings.rtol,
        "`atol`": settings.atol,
        "`dt`": settings.dt,
        "`max_dt`": settings.max_dt,
        "`max_steps`": settings.max_steps,
        "`precision`": settings.precision,
        "`engine`": settings.engine,
    }


def _difference(name: str, there: str, here: str, stored_jax: str) -> Message:
    subject = _in_words(name)
    if not (is_trace_text(there) and is_trace_text(here)):
        return subject + f" is {there} there and {here} here"

    change = subject + ", or a value that it reads, has changed"
    if stored_jax != jax.__version__:
        change += f" (or JAX {jax.__version__} traces it otherwise than {stored_jax} did)"
    return change


def _in_words(name: str) -> Message:
    """A fact's name for a message. One in backticks is an argument of the verb."""
    return option(name.strip("`")) if name.startswith("`") else Message(name)


def _text(value: object, ensemble: Ensemble) -> str:
    match value:
        case str() | bool() | None:
            return str(value)
        case int():
            return str(int(value))
        case float() | np.number():
            return repr(float(value)).removesuffix(".0")
        case Even():
            return f"{value.size:,} even steps from {value.first!r} to {value.last!r}"
        case np.ndarray() if value.size <= _MOST_LISTED:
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


def _function_text(function: Callable[..., object], ensemble: Ensemble) -> str:
    """The trace of a function of the time, the state and the parameters."""
    system = ensemble.system

    def called(t: jax.Array, y: jax.Array, params: dict[str, jax.Array]) -> object:
        with Snapshot.of(function).calling(f"The function '{getattr(function, '__name__', 'given')}'"):
            return function(t, y, system.named(params))

    return trace_text(called, 0.0, np.zeros(system.size), dict(ensemble.model.params))


def _solver_text(solver: object) -> str:
    """The name of its class if that says everything, and otherwise with a digest of its options and its tableau."""
    kind = type(solver)
    with suppress(TypeError):  # its class may need arguments
        if kind.__module__.startswith(("diffrax.", "dynsim.")) and printed(kind()) == printed(solver):
            return kind.__name__

    tableau = getattr(kind, "tableau", None)
    numbers = [*tableau.a_lower, tableau.b_sol, tableau.b_error] if isinstance(tableau, diffrax.ButcherTableau) else []
    ancestry = [base.__name__ for base in kind.__mro__]
    return f"{kind.__name__} (digest {digest(printed(solver), *ancestry, *numbers)})"
