"""The benchmark problems, written once for dynsim and once for the peers."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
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


def uneven_sweep() -> Problem:
    """One member in a thousand runs a hundred times as fast in time, and so needs a hundred times the steps."""
    generator = np.random.default_rng(0)
    rates = np.where(np.arange(2**15) % 1000 == 500, 100.0, 1.0)
    rows = np.column_stack([generator.uniform(0.5, 2, (len(rates), 3)), rates])
    model = ds.flow(["x", "y", "z"], params={"rate": 1.0})(lambda t, state, p: hastened(state, p.rate, jnp))
    return Problem(
        "Lorenz at ρ = 21, one member in a thousand a hundred times harder", model, hastened, rows, 20.0, 1e-7, "rate"
    )


def hastened(state: Sequence[Number], rate: Number, library: ModuleType) -> list[Number]:
    return [rate * change for change in lorenz(state, 21.0, library)]


def competition(species: int) -> Problem:
    """Lotka-Volterra competition with a random matrix. Only the peers' version is in logarithms."""
    generator = np.random.default_rng(species)
    matrix = np.where(np.eye(species, dtype=bool), 1, generator.uniform(0, 0.9, (species, species)))
    rates, names = generator.uniform(0.5, 1.5, species), [f"n{index}" for index in range(species)]

    @ds.flow(names, params={"r": rates, "A": matrix}, positive=True)
    def competitors(t: object, n: object, p: object) -> object:
        return p.r * n * (1 - p.A @ n)

    def field(logs: Sequence[Number], unused: Number, library: ModuleType) -> list[Number]:
        if library is jnp:
            return list(rates * (1 - matrix @ jnp.exp(logs)))
        n = [library.exp(value) for value in logs]
        return [
            r - sum(map(operator.mul, (r * row).tolist(), n)) for r, row in zip(rates.tolist(), matrix, strict=True)
        ]

    rows = np.column_stack([np.log(generator.uniform(0.01, 1, (2**15, species))), np.zeros(2**15)])
    return Problem(f"Competition of {species} species to t = 100", competitors, field, rows, 100.0, 1e-8)


def thinned(rows: np.ndarray, count: int) -> np.ndarray:
    """A random part of the rows, in their order, so that neighbours still resemble each other."""
    chosen = np.random.default_rng(0).choice(len(rows), min(count, len(rows)), replace=False)
    return rows[np.sort(chosen)]
