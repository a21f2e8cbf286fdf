"""Results as CSV tables. `docs/files.md` describes them."""

import itertools
import math
import re
from collections.abc import Hashable, Iterable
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
"""Titles, which may repeat, each with its values or one value for all rows."""
_BYTES_PER_CELL = 16.0
"""A float, and its copy in the DataFrame."""
_FORMULA_START = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[-=+@＝＋－＠]|^[\t\r])""")
_ACROSS = ("variable", "exponent", "multiplier", "eigenvalue", "species")
"""The dimensions that become columns."""


def write_table(result: Result, path: Path, version: int) -> None:
    """With a byte-order mark, without which Excel misreads all but ASCII."""
    frame = _frame(result)
    frame.insert(frame.shape[1], "format_version", version, allow_duplicates=True)
    for index, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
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
    return _FORMULA_START.sub(r"\1'", cell)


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
            low, high = result.limits()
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
    raise DynsimError("This array is no table.", remedy="Save it as netCDF, with a name that ends in .nc.")


def _built(columns: Columns) -> pd.DataFrame:
    """Single values are repeated, and complex ones take two columns."""
    titles = []
    parts = []
    for title, given in columns:
        values = np.atleast_1d(np.asarray(given, object if isinstance(given, str) else None))
        if values.dtype.kind == "c":
            titles += [f"{title}.real", f"{title}.imag"]
            parts += [values.real, values.imag]
        else:
            titles.append(title)
            parts.append(values)
    frame = pd.DataFrame(dict(enumerate(np.broadcast_arrays(*parts))))
    return frame.set_axis(titles, axis="columns")


def _spread(name: str, labels: Iterable[object], rows: np.ndarray) -> Columns:
    return [(f"{name}[{label}]" if name else str(label), column) for label, column in zip(labels, rows.T, strict=True)]


def _stacked(items: list) -> pd.DataFrame:
    frames = list(map(_frame, items))
    if not frames:
        return pd.DataFrame({"number": []})
    have_same_columns = all(frame.columns.equals(frames[0].columns) for frame in frames)
    can_be_matched_by_title = all(frame.columns.is_unique for frame in frames)
    if not (have_same_columns or can_be_matched_by_title):
        raise DynsimError(
            "These results have different columns.", remedy="Save each in a file of its own, or all as netCDF."
        )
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
    downwards = {
        name: [dimension for dimension in array.dims if dimension not in _ACROSS]
        for name, array in dataset.data_vars.items()
    }
    longest = max(downwards.values(), key=lambda names: math.prod(dataset.sizes[name] for name in names), default=[])
    apart = [name for name, own in downwards.items() if not set(own) <= set(longest)]
    if apart:
        together = [name for name in dataset.data_vars if name not in apart]
        return _stacked([dataset[together], dataset[apart]])

    row_sizes = {name: dataset.sizes[name] for name in longest}
    coordinates = [name for name in dataset.coords if name not in _ACROSS]
    columns: Columns = []
    for name in dict.fromkeys([*longest, *coordinates, *dataset.data_vars]):
        width = math.prod(size for dimension, size in dataset[name].sizes.items() if dimension not in row_sizes)
        require_memory(_BYTES_PER_CELL * math.prod(row_sizes.values()) * (len(columns) + width), "Save it as netCDF.")
        columns += _variable(dataset, name, row_sizes)
    return _built(columns)


def _variable(dataset: xr.Dataset, name: Hashable, row_sizes: dict[Hashable, int]) -> Columns:
    """A column for each of its entries along the dimensions that the rows do not have."""
    array = dataset[name]
    if name == "status" and array.dtype.kind == "i":
        array = array.copy(data=np.array([kind.name.lower() for kind in Status])[array.values])
    across = {dimension: size for dimension, size in array.sizes.items() if dimension not in row_sizes}
    broadcast = array.variable.set_dims(row_sizes | across)
    values = broadcast.values.reshape(math.prod(row_sizes.values()), math.prod(across.values()))
    entries = itertools.product(*(array[dimension].values for dimension in across))
    labels = [",".join(map(str, entry)) for entry in entries]

    if name == "state" and list(across) == ["variable"]:
        logarithms = model_options(dataset.attrs).get("positive", []) if dataset.attrs.get("log") else []
        return _spread("", [f"ln {label}" if label in logarithms else label for label in labels], values)
    has_states = "variable" in dataset.dims and "state" in dataset
    is_start = has_states and name in dataset["variable"].values.tolist()
    title = f"start_{name}" if is_start else str(name)
    return _spread(title, labels, values) if across else [(title, values[:, 0])]
