"""A program that was written against the first release still works. `released_interface.json` stays as it is."""

import inspect
import json
import operator
from pathlib import Path

import numpy as np
import pytest
import typer

import dynsim as ds
from dynsim.bifurcation.continuation.results import End
from dynsim.cli.main import app
from dynsim.fitting.result import Minimum

RELEASED = json.loads(Path(__file__).with_name("released_interface.json").read_text(encoding="utf-8"))
SOLVER_OPTIONS = ["solver", "rtol", "atol", "engine", "precision", "progress", "max_steps", "max_dt"]
PLACEMENT = ["store", "client", "chunk_size"]
UNEXPORTED = {"End": End, "Minimum": Minimum}
PREFIXES = {"VAR_KEYWORD": "**", "VAR_POSITIONAL": "*", "KEYWORD_ONLY": "keyword:"}


def assert_still_takes(function, released):
    """The positional arguments come first as they did, the others are there, and new ones have defaults."""
    now = {
        PREFIXES.get(p.kind.name, "") + p.name + ("" if p.default is p.empty else f"={p.default!r}"): p
        for p in inspect.signature(inspect.unwrap(function)).parameters.values()
    }
    assert " ".join(now) == released or is_extension(now, released)


def is_extension(now, released):
    kept = [text for text in now if f" {text} " in f" {released} "]
    positional = [text for text in kept if not text.startswith(("keyword:", "*"))]
    are_optional = all(now[text].default is not inspect.Parameter.empty for text in now.keys() - set(kept))
    return " ".join(kept) == released and list(now)[: len(positional)] == positional and are_optional


@pytest.mark.parametrize("name", RELEASED["functions"])
def test_every_name_takes_its_arguments(name):
    value = operator.attrgetter(name)(ds)
    assert value is not None
    if RELEASED["functions"][name] is not None:
        assert_still_takes(value, RELEASED["functions"][name])


@pytest.mark.parametrize("name", RELEASED["classes"])
def test_every_class_has_its_fields_and_methods(name):
    kind = UNEXPORTED.get(name) or getattr(ds, name)
    assert RELEASED["classes"][name].keys() <= {*dir(kind), *kind.__annotations__}
    for method, released in RELEASED["classes"][name].items():
        if released is not None:
            assert_still_takes(getattr(kind, method), released)


@pytest.mark.parametrize(
    ("verbs", "options"),
    [
        ("simulate poincare lyapunov", [*SOLVER_OPTIONS, *PLACEMENT, "dt"]),
        ("floquet attractors basins scan orbit_diagram track_attractors", SOLVER_OPTIONS + PLACEMENT),
        ("eigenvalues", PLACEMENT),
        ("solve equilibria periodic_orbit periodic_orbits average invasion_exponents portrait", SOLVER_OPTIONS),
        ("manifolds wada smallest_shock edge_state continuation bifurcation_diagram", SOLVER_OPTIONS),
        ("bifurcation_curve fit differentiable_orbit", SOLVER_OPTIONS),
        ("flow discrete", ["params", "positive", "per_capita", "wrap", "period", "box", "plane", "aliases"]),
        ("read_table", ["sheet", "decimal", "dates"]),
    ],
)
def test_every_option_is_in_the_signature(verbs, options):
    for verb in verbs.split():
        assert set(options) <= inspect.signature(getattr(ds, verb)).parameters.keys(), verb


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_command_has_its_flags(command):
    parameters = typer.main.get_group(app).commands[command].params
    flags = {flag for parameter in parameters for flag in (*parameter.opts, *parameter.secondary_opts)}
    assert set(RELEASED["flags"][command].split()) <= flags


def test_the_manuals_observer_still_runs():
    from dataclasses import dataclass

    import jax.numpy as jnp

    from dynsim.core.system import System
    from dynsim.engine.equations import Equations
    from dynsim.engine.job import Member, Observer, Sight
    from dynsim.engine.scheduler import Task
    from dynsim.engine.settings import Settings, SteppedOptions

    @dataclass(frozen=True)
    class StepCount(Observer):
        def start(self, point, own, context):
            return jnp.asarray(0.0)

        def target(self, t, watch, context):
            return context.observed["end"]

        def observe(self, step, watch, context):
            return Sight(watch + 1, done=step.landed)

        def report(self, point, watch, context):
            return {"steps": watch}

    model = ds.models.lorenz
    system = System.of(model)
    settings = Settings.of("step_count", system, {"dt": 0.01}, max_steps=1000, known=SteppedOptions)
    task = Task(Equations(system), StepCount(), settings, dict(model.params), observed={"end": 1.0})
    reports, _records, _choice = task.collect(Member(t=np.zeros(4), z=np.ones((4, 3))))
    assert reports["steps"].tolist() == [100] * 4
