"""The benchmark problems, written once for dynsim and once for the peers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TypeVar

import numpy as np

import dynsim as ds

Number = TypeVar("Number")
Field = Callable[[Sequence[Number], Number, ModuleType], list[Number]]
"""A right-hand side of (state, parameter, the library whose `exp` to use)."""


def lorenz(state: Sequence[Number], rho: Number, library: ModuleType) -> list[Number]:
    x, y, z = state
    return [10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z]


def soderbacka(logs: Sequence[Number], unused: Number, library: ModuleType) -> list[Number]:
    """In logarithms, as dynsim integrates it, and with shared reciprocals."""
    x, y, s = (library.exp(value) for value in logs)
    first, second = 1 / (s + 1.0), 1 / (s + 0.0155)
    return [(s - 0.3) * first, (s - 0.2) * second, 1 - s - x * first - y * second]


@dataclass(frozen=True)
class Problem:
    """An ensemble. Each row is a start, in the peers' coordinates, followed by one parameter."""

    title: str
    model: ds.Model
    field: Field
    rows: np.ndarray
    end: float
    error: float
    parameter: str | None = None

    def members(self, rows: np.ndarray) -> object:
        starts = np.exp(rows[:, :-1]) if self.model.positive else rows[:, :-1]
        varying = {self.parameter: rows[:, -1]} if self.parameter else {}
        return ds.points(dict(zip(self.model.states, starts.T, strict=True)) | varying)


def plane_axes(size: int) -> dict[str, np.ndarray]:
    return {"v": np.linspace(-10, 0, size), "u": np.linspace(-5, -1.3, size)}


def plane_rows(size: int) -> np.ndarray:
    """The cells of the basin map, on the surface s' = 0."""
    ratio, s = (np.exp(axis).ravel() for axis in np.meshgrid(*plane_axes(size).values(), indexing="ij"))
    x = (1 - s) / (1 / (s + 1.0) + ratio / (s + 0.0155))
    return np.column_stack([np.log(x), np.log(x * ratio), np.log(s), np.zeros_like(s)])


def soderbacka_ensemble() -> Problem:
    return Problem("Söderbacka ensemble to t = 200", ds.models.soderbacka, soderbacka, plane_rows(256), 200.0, 1e-8)


def lorenz_sweep() -> Problem:
    rho = np.linspace(0, 21, 2**18)
    rows = np.column_stack([np.ones_like(rho), 0 * rho, 0 * rho, rho])
    return Problem("Lorenz sweep, ρ in [0, 21], to t = 20", ds.models.lorenz, lorenz, rows, 20.0, 1e-7, "rho")


def thinned(rows: np.ndarray, count: int) -> np.ndarray:
    """A random part of the rows, in their order, so that neighbours still resemble each other."""
    chosen = np.random.default_rng(0).choice(len(rows), min(count, len(rows)), replace=False)
    return rows[np.sort(chosen)]
