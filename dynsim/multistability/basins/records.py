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

_VERDICTS = {True: "stable", False: "unstable", None: "undecided"}


def _states(dataset: xr.Dataset) -> tuple[str, ...]:
    return tuple(map(str, dataset["variable"].values))


def _pairs(name: str, values: np.ndarray) -> tuple[tuple[str, str], np.ndarray]:
    return (f"{name}_index", "complex_part"), as_pairs(values)


def _complex(dataset: xr.Dataset, name: str) -> np.ndarray:
    return from_pairs(dataset[name].values)


def _points(result: Attractor | PeriodicOrbit | Equilibrium) -> xr.Dataset:
    dataset = xr.Dataset(
        {"points": (("orbit_point", "variable"), result.points)}, {"variable": list(result.states)}, result.attrs
    )
    return dataset if result.period is None else dataset.assign(period=result.period)


def orbit_dataset(orbit: PeriodicOrbit) -> xr.Dataset:
    logs = {} if orbit.log_points is None else {"log_points": (("orbit_point", "variable"), orbit.log_points)}
    return (
        _points(orbit)
        .assign(logs)
        .assign(
            times=("orbit_point", orbit.times),
            monodromy=(("row", "column"), orbit.monodromy),
            log_multipliers=_pairs("log_multipliers", orbit.log_multipliers),
            trivial_error=orbit.trivial_error,
        )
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
    dataset = _points(attractor).assign({name: _pairs(name, v) for name, v in spectra.items() if v is not None})
    return dataset.assign(exponents=("exponents_index", attractor.exponents)).assign_attrs(
        kind=attractor.kind, lost=json.dumps(attractor.lost, ensure_ascii=False), number=attractor.number
    )


def read_attractor(dataset: xr.Dataset, index: int = 0) -> Attractor:
    """A file need not name the lost species, or the number, which is then the `index` in its list."""
    attributes = dict(dataset.attrs)
    zero = np.array(_states(dataset))[~dataset["points"].values.any(axis=0)].tolist()
    lost = [name for name in zero if name in model_options(attributes).get("positive", ())]
    return Attractor(
        kind=attributes.pop("kind"),
        states=_states(dataset),
        points=dataset["points"].values,
        period=dataset["period"].item() if "period" in dataset else None,
        exponents=dataset["exponents"].values,
        log_multipliers=_complex(dataset, "log_multipliers") if "log_multipliers" in dataset else None,
        eigenvalues=_complex(dataset, "eigenvalues") if "eigenvalues" in dataset else None,
        lost=tuple(json.loads(attributes.pop("lost")) if "lost" in attributes else lost),
        number=int(attributes.pop("number", index)),
        attrs=attributes,
    )


def attractor_groups(attractors: list[Attractor], marks: list[np.ndarray]) -> dict[str, xr.Dataset]:
    return {
        f"/attractor_{index}": attractor_dataset(attractor).assign(marks=(("marks_point", "marks_axis"), places))
        for index, (attractor, places) in enumerate(zip(attractors, marks, strict=True))
    }


def read_basins(groups: Mapping[str, xr.Dataset]) -> Basins:
    root = groups["/"]
    attributes = dict(groups["/"].attrs)
    parts = [groups[f"/attractor_{index}"] for index in range(sum(key.startswith("/attractor_") for key in groups))]
    attractors = [read_attractor(p, index) for index, p in enumerate(parts)]
    marks = [p["marks"].values for p in parts]
    return Basins(
        attractors=attractors,
        labels=root["labels"],
        status=root["status"],
        marks=marks,
        undecided_reason=attributes.pop("undecided_reason"),
        attrs=attributes,
    )


def equilibrium_dataset(equilibrium: Equilibrium) -> xr.Dataset:
    dataset = _points(equilibrium).assign(
        state=("variable", equilibrium.state),
        eigenvalues=_pairs("eigenvalues", equilibrium.eigenvalues),
        eigenvectors=(("variable", "eigenvalues_index", "complex_part"), as_pairs(equilibrium.eigenvectors)),
    )
    return dataset.assign_attrs(kind=equilibrium.kind, stability=_VERDICTS[equilibrium.stable])


def read_equilibrium(dataset: xr.Dataset) -> Equilibrium:
    attributes = dict(dataset.attrs)
    return Equilibrium(
        states=_states(dataset),
        state=dataset["state"].values,
        eigenvalues=_complex(dataset, "eigenvalues"),
        eigenvectors=_complex(dataset, "eigenvectors"),
        kind=attributes.pop("kind"),
        stable={word: verdict for verdict, word in _VERDICTS.items()}[attributes.pop("stability")],
        points=dataset["points"].values,
        attrs=attributes,
    )
