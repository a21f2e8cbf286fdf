"""How each kind of result is laid out in netCDF groups. `docs/format.md` describes the format."""

from collections.abc import Callable, Iterable

import jax
import numpy as np
import xarray as xr

from dynsim.bifurcation.continuation.results import Branch, Diagram, SpecialPoint
from dynsim.core.errors import DynsimError
from dynsim.core.listing import Listing
from dynsim.core.storable import restored, storable
from dynsim.fitting.result import Fit
from dynsim.io import branches
from dynsim.io.branches import Continued, Groups
from dynsim.multistability.attractor import Attractor
from dynsim.multistability.basins import records
from dynsim.multistability.basins.basin_map import Basins
from dynsim.stability.equilibria.equilibrium import Equilibrium
from dynsim.stability.orbits.orbit import PeriodicOrbit
from dynsim.stability.planar.portrait import Portrait

Finding = Attractor | Equilibrium | PeriodicOrbit
Findings = list[Attractor] | list[Equilibrium] | list[PeriodicOrbit]
Followed = Continued | list[SpecialPoint] | list[Branch]
Result = xr.Dataset | xr.DataArray | Basins | Portrait | Fit | Finding | Findings | Followed | jax.Array | np.ndarray

_UNNAMED = "unnamed_values"
_LISTS = {"attractors": "attractor", "equilibria": "equilibrium", "periodic_orbits": "periodic_orbit"}
_PLURALS = {one: plural for plural, one in _LISTS.items()}
_READERS: dict[str, Callable[[xr.Dataset], Finding]] = {
    "attractor": records.read_attractor,
    "equilibrium": records.read_equilibrium,
    "periodic_orbit": records.read_orbit,
}


def to_groups(result: Result) -> tuple[str, Groups]:
    """The name of the result's kind, and its datasets by group."""
    match result:
        case xr.Dataset():
            return "dataset", {"/": storable(result)}
        case xr.DataArray():
            return "data_array", {"/": storable(result.to_dataset(name=result.name or _UNNAMED))}
        case Basins():
            root = xr.Dataset({"labels": result.labels, "status": result.status}, attrs=result.attrs)
            root.attrs["undecided_reason"] = str(result.undecided_reason)
            return "basins", {"/": storable(root)} | records.attractor_groups(result.attractors, result.marks)
        case Fit():
            return "fit", {"/": storable(result.table)}
        case Portrait():
            return "portrait", _portrait_groups(result)
        case Attractor() | Equilibrium() | PeriodicOrbit():
            kind, dataset = _record(result)
            return kind, {"/": dataset}
        case list() if not result:
            return "attractors", {"/": xr.Dataset()}
        case [Attractor() | Equilibrium() | PeriodicOrbit(), *_] if _is_of_one_type(result):
            items = [_record(item) for item in result if isinstance(item, Finding)]
            return _PLURALS[items[0][0]], {"/": xr.Dataset()} | _numbered(items)
        case SpecialPoint() | Branch() | Diagram():
            return branches.LAYOUTS[type(result)], branches.groups_of(result)
        case [SpecialPoint() | Branch() as first, *rest] if _is_of_one_type(result):
            return f"{branches.LAYOUTS[type(first)]}_list", {"/": xr.Dataset()} | branches.listed_groups([first, *rest])
        case jax.Array() | np.ndarray():
            return "array", {"/": storable(xr.DataArray(np.asarray(result)).to_dataset(name=_UNNAMED))}
    raise DynsimError(
        f"ds.save takes the result of a dynsim verb and then a path, but got a {type(result).__name__} first."
    )


def from_groups(kind: str, groups: Groups) -> Result:
    """The result that `to_groups` took apart."""
    root = groups["/"]

    def parts(name: str) -> list[xr.Dataset]:
        count = sum(group.startswith(f"/{name}_") for group in groups)
        return [groups[f"/{name}_{index}"] for index in range(count)]

    def findings(name: str) -> list:
        if name == "attractor":
            return [records.read_attractor(part, index) for index, part in enumerate(parts(name))]
        return [_READERS[name](part) for part in parts(name)]

    match kind:
        case "dataset":
            return restored(root)
        case "data_array":
            (array,) = restored(root).data_vars.values()
            return array.rename(None) if array.name == _UNNAMED else array
        case "basins":
            return records.read_basins(groups | {"/": restored(root)})
        case "fit":
            return Fit(restored(root))
        case "portrait":
            return Portrait(
                motion=groups["/motion"],
                nullclines=groups.get("/nullclines"),
                equilibria=findings("equilibrium"),
                cycles=findings("periodic_orbit"),
                manifolds=parts("manifolds"),
                attrs=dict(root.attrs),
            )
        case "special_point" | "branch" | "diagram":
            return branches.read(kind, groups)
        case "special_point_list" | "branch_list":
            return Listing(branches.read_list(kind.removesuffix("_list"), groups))
        case "array":
            return restored(root)[_UNNAMED].values
    return Listing(findings(_LISTS[kind])) if kind in _LISTS else _READERS[kind](root)


def _is_of_one_type(items: Iterable[object]) -> bool:
    return len(set(map(type, items))) == 1


def _portrait_groups(portrait: Portrait) -> Groups:
    groups = {"/": xr.Dataset(attrs=portrait.attrs), "/motion": portrait.motion}
    if portrait.nullclines is not None:
        groups["/nullclines"] = portrait.nullclines
    groups |= _numbered(map(_record, portrait.equilibria))
    groups |= _numbered(map(_record, portrait.cycles))
    return groups | _numbered(("manifolds", curves) for curves in portrait.manifolds)


def _record(finding: Finding) -> tuple[str, xr.Dataset]:
    if isinstance(finding, Attractor):
        return "attractor", records.attractor_dataset(finding)
    if isinstance(finding, Equilibrium):
        return "equilibrium", records.equilibrium_dataset(finding)
    return "periodic_orbit", records.orbit_dataset(finding)


def _numbered(items: Iterable[tuple[str, xr.Dataset]]) -> Groups:
    return {f"/{name}_{index}": dataset for index, (name, dataset) in enumerate(items)}
