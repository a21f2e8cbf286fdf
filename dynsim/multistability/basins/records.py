"""An orbit, an attractor or an equilibrium as one dataset, and a basin map as several."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr

from dynsim.core.storable import as_pairs, from_pairs
from dynsim.multistability.attractor import Attractor
from dynsim.multistability.basins.basin_map import Basins
from dynsim.runs.provenance import model_options
from dynsim.stability.equilibria.equilibrium import Equilibrium
from dynsim.stability.orbits.orbit import PeriodicOrbit

_STABILITY_WORDS = {True: "stable", False: "unstable", None: "undecided"}
"""Files hold these for an equilibrium's `stable`."""
_STABILITY_BY_WORD = {word: stable for stable, word in _STABILITY_WORDS.items()}


def _states(dataset: xr.Dataset) -> tuple[str, ...]:
    return tuple(map(str, dataset["variable"].values))


def _pairs(name: str, values: np.ndarray) -> tuple[tuple[str, str], np.ndarray]:
    """A variable for complex values, which netCDF cannot hold as they are."""
    return (f"{name}_index", "complex_part"), as_pairs(values)


def _complex(dataset: xr.Dataset, name: str) -> np.ndarray:
    return from_pairs(dataset[name].values)


def _points(result: Attractor | PeriodicOrbit | Equilibrium) -> xr.Dataset:
    """What all three kinds have: points, attributes and perhaps a period."""
    dataset = xr.Dataset(
        {"points": (("orbit_point", "variable"), result.points)},
        coords={"variable": list(result.states)},
        attrs=result.attrs,
    )
    return dataset if result.period is None else dataset.assign(period=result.period)


def orbit_dataset(orbit: PeriodicOrbit) -> xr.Dataset:
    dataset = _points(orbit)
    if orbit.log_points is not None:
        dataset = dataset.assign(log_points=(("orbit_point", "variable"), orbit.log_points))
    return dataset.assign(
        times=("orbit_point", orbit.times),
        monodromy=(("row", "column"), orbit.monodromy),
        log_multipliers=_pairs("log_multipliers", orbit.log_multipliers),
        trivial_error=orbit.trivial_error,
    )


def read_orbit(dataset: xr.Dataset) -> PeriodicOrbit:
    return PeriodicOrbit(
        states=_states(dataset),
        period=dataset["period"].item(),
        points=dataset["points"].values,
        times=dataset["times"].values,
        monodromy=dataset["monodromy"].values,
        log_multipliers=_complex(dataset, "log_multipliers"),
        trivial_error=dataset["trivial_error"].item(),
        attrs=dict(dataset.attrs),
        log_points=dataset["log_points"].values if "log_points" in dataset else None,
    )


def attractor_dataset(attractor: Attractor) -> xr.Dataset:
    spectra = {"log_multipliers": attractor.log_multipliers, "eigenvalues": attractor.eigenvalues}
    variables = {name: _pairs(name, values) for name, values in spectra.items() if values is not None}
    dataset = _points(attractor).assign(variables).assign(exponents=("exponents_index", attractor.exponents))
    lost = json.dumps(attractor.lost, ensure_ascii=False)
    return dataset.assign_attrs(kind=attractor.kind, lost=lost, number=attractor.number)


def read_attractor(dataset: xr.Dataset, index: int = 0) -> Attractor:
    """A file need not name the lost species, or the number, which is then the `index` in its list."""
    attributes = dict(dataset.attrs)
    kind = attributes.pop("kind")
    lost = json.loads(attributes.pop("lost")) if "lost" in attributes else _positive_states_at_zero(dataset)
    number = int(attributes.pop("number", index))
    return Attractor(
        kind=kind,
        states=_states(dataset),
        points=dataset["points"].values,
        period=dataset["period"].item() if "period" in dataset else None,
        exponents=dataset["exponents"].values,
        log_multipliers=_complex(dataset, "log_multipliers") if "log_multipliers" in dataset else None,
        eigenvalues=_complex(dataset, "eigenvalues") if "eigenvalues" in dataset else None,
        lost=tuple(lost),
        number=number,
        attrs=attributes,
    )


def _positive_states_at_zero(dataset: xr.Dataset) -> list[str]:
    positive = model_options(dataset.attrs).get("positive", ())
    columns = zip(_states(dataset), dataset["points"].values.T, strict=True)
    return [name for name, values in columns if name in positive and not values.any()]


def attractor_groups(attractors: list[Attractor], marks: list[np.ndarray]) -> dict[str, xr.Dataset]:
    """A basin map's attractors with their marks, by the paths of their groups."""
    groups = {}
    for index, (attractor, own_marks) in enumerate(zip(attractors, marks, strict=True)):
        dataset = attractor_dataset(attractor)
        groups[f"/attractor_{index}"] = dataset.assign(marks=(("marks_point", "marks_axis"), own_marks))
    return groups


def read_basins(groups: Mapping[str, xr.Dataset]) -> Basins:
    root = groups["/"]
    attributes = dict(root.attrs)
    undecided_reason = attributes.pop("undecided_reason")
    count = sum(path.startswith("/attractor_") for path in groups)
    datasets = [groups[f"/attractor_{index}"] for index in range(count)]
    return Basins(
        attractors=[read_attractor(dataset, index) for index, dataset in enumerate(datasets)],
        labels=root["labels"],
        status=root["status"],
        marks=[dataset["marks"].values for dataset in datasets],
        undecided_reason=undecided_reason,
        attrs=attributes,
    )


def equilibrium_dataset(equilibrium: Equilibrium) -> xr.Dataset:
    dataset = _points(equilibrium).assign(
        state=("variable", equilibrium.state),
        eigenvalues=_pairs("eigenvalues", equilibrium.eigenvalues),
        eigenvectors=(("variable", "eigenvalues_index", "complex_part"), as_pairs(equilibrium.eigenvectors)),
    )
    return dataset.assign_attrs(kind=equilibrium.kind, stability=_STABILITY_WORDS[equilibrium.stable])


def read_equilibrium(dataset: xr.Dataset) -> Equilibrium:
    attributes = dict(dataset.attrs)
    kind = attributes.pop("kind")
    stable = _STABILITY_BY_WORD[attributes.pop("stability")]
    return Equilibrium(
        states=_states(dataset),
        state=dataset["state"].values,
        eigenvalues=_complex(dataset, "eigenvalues"),
        eigenvectors=_complex(dataset, "eigenvectors"),
        kind=kind,
        stable=stable,
        points=dataset["points"].values,
        attrs=attributes,
    )
