"""Results as CSV tables. `docs/files.md` describes them."""

import itertools
import math
import re
from collections.abc import Iterable
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import xarray as xr

from dynsim.bifurcation.continuation.results import Branch, Diagram, SpecialPoint
from dynsim.core.errors import DynsimError
from dynsim.core.room import require_memory
from dynsim.core.status import Status
from dynsim.fitting.result import Fit
from dynsim.io.layout import Finding, Result
from dynsim.multistability.basins.basin_map import Basins
from dynsim.runs.provenance import model_options
from dynsim.stability.equilibria.equilibrium import Equilibrium
from dynsim.stability.orbits.orbit import PeriodicOrbit
from dynsim.stability.planar.portrait import Portrait

Columns = list[tuple[str, object]]
_ACROSS = ("variable", "exponent", "multiplier", "eigenvalue", "species")
"""The dimensions that become columns."""


def write_table(result: Result, path: Path, version: int) -> None:
    """With a byte-order mark, without which Excel misreads all but ASCII."""
    frame = _frame(result)
    frame.insert(frame.shape[1], "format_version", version, allow_duplicates=True)
    for index in (index for index, kind in enumerate(frame.dtypes) if kind.kind == "O"):
        frame.isetitem(index, frame.iloc[:, index].map(_inert))
    frame.to_csv(
        path, header=list(map(_inert, frame.columns)), index=False, encoding="utf-8-sig", lineterminator="\r\n"
    )


def _inert(cell: object) -> object:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front.

    So do its parts after a semicolon or a tab, at which a spreadsheet in another language splits the cells.
    """
    if not isinstance(cell, str):
        return cell
    return re.sub(r"""(^|[;\t\r\n])(?=[\s"]*[-=+@＝＋－＠]|^[\t\r])""", r"\1'", cell)


def _frame(result: Result) -> pd.DataFrame:
    match result:
        case xr.Dataset():
            return _dataset(result)
        case xr.DataArray():
            return _dataset(result.to_dataset(name=result.name or "value"))
        case Basins():
            titles = np.array([*(attractor.title() for attractor in result.attractors), ""], object)
            named = result.labels.copy(data=titles[result.labels.values.ravel()].reshape(result.labels.shape))
            return _dataset(xr.Dataset({"label": result.labels, "attractor": named, "status": result.status}))
        case Fit():
            table = result.table
            (low, high) = result.limits()
            numbers = {"estimate": table["estimate"][0], "stderr": table["stderr"], "low": low, "high": high}
            return _built([("name", table["unknown"]), *numbers.items(), ("loss", result.loss)])
        case Portrait():
            return _stacked([*result.equilibria, *result.cycles])
        case Diagram():
            return _frame(result.branches)
        case Branch():
            return _built(_branch(result))
        case SpecialPoint():
            facts = [("kind", result.kind), *result.place.items(), ("period", result.period)]
            return _built([*facts, *_spread("", result.states, result.state[None])])
        case list():
            return _stacked(result)
        case jax.Array() | np.ndarray() if result.ndim in (1, 2):
            values = np.atleast_2d(result)
            return _built(_spread("state", range(values.shape[1]), values))
    if isinstance(result, Finding):
        return _built(_finding(result))
    raise DynsimError("This array is no table. Save it as netCDF, with a name that ends in .nc.")


def _built(columns: Columns) -> pd.DataFrame:
    """Single values are repeated, and complex ones take two columns."""
    parts = []
    for name, given in columns:
        values = np.asarray(given, object if isinstance(given, str) else None)
        is_complex = values.dtype.kind == "c"
        parts += [(f"{name}.real", values.real), (f"{name}.imag", values.imag)] if is_complex else [(name, values)]
    frame = pd.DataFrame(dict(enumerate(np.broadcast_arrays(*(np.atleast_1d(values) for _, values in parts)))))
    return frame.set_axis([name for name, _ in parts], axis="columns")


def _spread(name: str, labels: Iterable[object], rows: np.ndarray) -> Columns:
    return [(f"{name}[{label}]" if name else str(label), column) for label, column in zip(labels, rows.T, strict=True)]


def _stacked(items: list) -> pd.DataFrame:
    frames = list(map(_frame, items))
    if not frames:
        return pd.DataFrame({"number": []})
    if any(not frame.columns.equals(frames[0].columns) for frame in frames) and not all(
        f.columns.is_unique for f in frames
    ):
        raise DynsimError("These results have different columns. Save each in a file of its own, or all as netCDF.")
    stack = pd.concat(frames, ignore_index=True)
    stack.insert(0, "number", np.repeat(np.arange(len(frames)), list(map(len, frames))), allow_duplicates=True)
    return stack


def _finding(found: Finding) -> Columns:
    """A row for each of its points."""
    if isinstance(found, PeriodicOrbit):
        facts: Columns = [("period", found.period), ("stable", found.stable), ("time", found.times)]
        name = "multiplier"
        spectrum = found.multipliers
    elif isinstance(found, Equilibrium):
        facts = [("kind", found.kind), ("stable", found.stable)]
        name = "eigenvalue"
        spectrum = found.eigenvalues + 0j
    else:
        facts = [("kind", found.kind), ("period", found.period)]
        name = "exponent"
        spectrum = found.exponents
    return [*facts, *_spread("", found.states, found.points), *_spread(name, range(len(spectrum)), spectrum[None])]


def _branch(branch: Branch) -> Columns:
    return [
        ("kind", branch.kind),
        *branch.params.items(),
        *_spread("", branch.states, branch.points),
        ("period", branch.period),
        ("unstable", branch.unstable),
        *_spread("minimum", branch.states, branch.minimum),
        *_spread("maximum", branch.states, branch.maximum),
    ]


def _dataset(dataset: xr.Dataset) -> pd.DataFrame:
    """A row for each place along the longest variable, with the states and the spectra side by side.

    Variables along other dimensions follow in rows of their own.
    """
    downwards = [[name for name in array.dims if name not in _ACROSS] for array in dataset.data_vars.values()]
    dimensions = max(downwards, key=lambda names: math.prod(dataset.sizes[name] for name in names), default=[])
    if apart := [name for name, own in zip(dataset.data_vars, downwards, strict=True) if {*own} - {*dimensions}]:
        return _stacked([dataset[[name for name in dataset.data_vars if name not in apart]], dataset[apart]])
    sizes = {name: dataset.sizes[name] for name in dimensions}
    options = model_options(dataset.attrs)
    states = dataset["variable"].values.tolist() if "variable" in dataset.dims and "state" in dataset else []
    logarithms = options.get("positive", []) if dataset.attrs.get("log") else []
    columns: Columns = []
    for name in dict.fromkeys([*dimensions, *(n for n in dataset.coords if n not in _ACROSS), *dataset.data_vars]):
        array = dataset[name]
        title = f"start_{name}" if name in states else str(name)
        across = [dimension for dimension in array.dims if dimension not in sizes]
        count = math.prod(array.sizes[dimension] for dimension in across)
        require_memory(16.0 * math.prod(sizes.values()) * (len(columns) + count), "Save it as netCDF.")
        if array.dtype.kind == "i" and name == "status":
            array = array.copy(data=np.array([kind.name.lower() for kind in Status])[array.values])
        values = array.variable.set_dims(sizes | {d: array.sizes[d] for d in across}).values.reshape(
            math.prod(sizes.values()), count
        )
        labels = [",".join(map(str, parts)) for parts in itertools.product(*(array[d].values for d in across))]
        if name == "state" and across == ["variable"]:
            columns += _spread("", [f"ln {label}" if label in logarithms else label for label in labels], values)
        else:
            columns += _spread(title, labels, values) if across else [(title, values[:, 0])]
    return _built(columns)
