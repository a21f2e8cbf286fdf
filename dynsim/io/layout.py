"""How each kind of result is laid out in netCDF groups. `docs/files.md` describes the format."""

import re
from urllib.parse import quote, unquote

import jax
import numpy as np
import xarray as xr

from dynsim.core.errors import DynsimError
from dynsim.multistability.attractor import Attractor, Basins
from dynsim.stability.orbit import PeriodicOrbit

Result = xr.Dataset | xr.DataArray | Basins | PeriodicOrbit | Attractor | list[Attractor] | jax.Array | np.ndarray
Groups = dict[str, xr.Dataset]

_UNNAMED = "unnamed_values"


def to_groups(result: Result) -> tuple[str, Groups]:
    """The name of the result's kind, and its datasets by group."""
    match result:
        case xr.Dataset():
            return "dataset", {"/": _escaped(result)}
        case xr.DataArray():
            return "data_array", {"/": _escaped(result.to_dataset(name=result.name or _UNNAMED))}
        case Basins():
            attributes = result.attrs | {"undecided_reason": result.undecided_reason}
            groups = _attractor_groups(result.attractors)
            for group, marks in zip(groups.values(), result.marks, strict=True):
                group["marks"] = (("marks_point", "marks_axis"), marks)
            root = xr.Dataset({"labels": result.labels, "status": result.status}, attrs=attributes)
            return "basins", {"/": _escaped(root)} | groups
        case PeriodicOrbit():
            return "periodic_orbit", {"/": _orbit_dataset(result)}
        case Attractor():
            return "attractor", {"/": _attractor_dataset(result)}
        case list() if all(isinstance(item, Attractor) for item in result):
            return "attractors", {"/": xr.Dataset()} | _attractor_groups(result)
        case jax.Array() | np.ndarray():
            return "array", {"/": xr.DataArray(np.asarray(result)).to_dataset(name=_UNNAMED)}
    raise DynsimError(
        f"ds.save takes the result of a dynsim verb and then a path, but got a {type(result).__name__} first."
    )


def from_groups(kind: str, groups: Groups) -> Result:
    root = groups["/"]
    parts = [groups[f"/attractor_{index}"] for index in range(len(groups) - 1)]
    match kind:
        case "dataset":
            return _unescaped(root)
        case "data_array":
            (array,) = _unescaped(root).data_vars.values()
            return array.rename(None) if array.name == _UNNAMED else array
        case "basins":
            root, attributes = _unescaped(root), dict(root.attrs)
            reason, marks = attributes.pop("undecided_reason"), [part["marks"].values for part in parts]
            return Basins(list(map(_attractor, parts)), root["labels"], root["status"], marks, reason, attributes)
        case "periodic_orbit":
            return _orbit(root)
        case "attractor":
            return _attractor(root)
        case "attractors":
            return list(map(_attractor, parts))
        case "array":
            return root[_UNNAMED].values
    raise KeyError(kind)


def _escaped(dataset: xr.Dataset) -> xr.Dataset:
    """Percent-encode the characters that netCDF names cannot hold, so that users' names survive."""
    names = {*dataset.dims, *dataset.variables}
    safe = {
        name: re.sub(r"[/%\s\x00-\x1f]|^\.", lambda c: quote(c[0], "").replace(".", "%2E"), str(name)) for name in names
    }
    return dataset.rename({name: new for name, new in safe.items() if new != name})


def _unescaped(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.rename(
        {name: unquote(str(name)) for name in {*dataset.dims, *dataset.variables} if "%" in str(name)}
    )


def _pairs(name: str, values: np.ndarray) -> tuple[tuple[str, str], np.ndarray]:
    """netCDF has no complex numbers: they are stored as real and imaginary parts."""
    return (f"{name}_index", "complex_part"), np.stack([values.real, values.imag], axis=-1)


def _complex(dataset: xr.Dataset, name: str) -> np.ndarray:
    return np.ascontiguousarray(dataset[name].values).view(complex)[:, 0]


def _points(result: Attractor | PeriodicOrbit) -> xr.Dataset:
    dataset = xr.Dataset(
        {"points": (("orbit_point", "variable"), result.points)}, {"variable": list(result.states)}, result.attrs
    )
    return dataset if result.period is None else dataset.assign(period=result.period)


def _orbit_dataset(orbit: PeriodicOrbit) -> xr.Dataset:
    return _points(orbit).assign(
        times=("orbit_point", orbit.times),
        monodromy=(("row", "column"), orbit.monodromy),
        log_multipliers=_pairs("log_multipliers", orbit.log_multipliers),
        trivial_error=orbit.trivial_error,
    )


def _orbit(dataset: xr.Dataset) -> PeriodicOrbit:
    return PeriodicOrbit(
        states=tuple(map(str, dataset["variable"].values)),
        period=dataset["period"].item(),
        points=dataset["points"].values,
        times=dataset["times"].values,
        monodromy=dataset["monodromy"].values,
        log_multipliers=_complex(dataset, "log_multipliers"),
        trivial_error=dataset["trivial_error"].item(),
        attrs=dict(dataset.attrs),
    )


def _attractor_groups(attractors: list[Attractor]) -> Groups:
    return {f"/attractor_{index}": _attractor_dataset(attractor) for index, attractor in enumerate(attractors)}


def _attractor_dataset(attractor: Attractor) -> xr.Dataset:
    spectra = {"log_multipliers": attractor.log_multipliers, "eigenvalues": attractor.eigenvalues}
    dataset = _points(attractor).assign({name: _pairs(name, v) for name, v in spectra.items() if v is not None})
    return dataset.assign(exponents=("exponents_index", attractor.exponents)).assign_attrs(kind=attractor.kind)


def _attractor(dataset: xr.Dataset) -> Attractor:
    attributes = dict(dataset.attrs)
    return Attractor(
        kind=attributes.pop("kind"),
        states=tuple(map(str, dataset["variable"].values)),
        points=dataset["points"].values,
        period=dataset["period"].item() if "period" in dataset else None,
        exponents=dataset["exponents"].values,
        log_multipliers=_complex(dataset, "log_multipliers") if "log_multipliers" in dataset else None,
        eigenvalues=_complex(dataset, "eigenvalues") if "eigenvalues" in dataset else None,
        attrs=attributes,
    )
