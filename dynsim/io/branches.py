"""A special point, a branch or a diagram as groups of datasets."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from dynsim.bifurcation.continuation.results import Branch, Diagram, End, SpecialPoint
from dynsim.core.storable import as_pairs, from_pairs

Groups = dict[str, xr.Dataset]
Continued = SpecialPoint | Branch | Diagram
LAYOUTS = {SpecialPoint: "special_point", Branch: "branch", Diagram: "diagram"}
_ROWS = {
    "points": ("variable",),
    "period": (),
    "minimum": ("variable",),
    "maximum": ("variable",),
    "strobe": ("lap", "variable"),
    "unstable": (),
}


def _text(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, default=np.ndarray.tolist)


def groups_of(result: Continued, path: str = "") -> Groups:
    if isinstance(result, SpecialPoint):
        return {path or "/": _point_dataset(result)}
    own = _branch_dataset(result) if isinstance(result, Branch) else xr.Dataset(attrs=result.attrs)
    branches = result.branches if isinstance(result, Diagram) else []
    return {path or "/": own} | listed_groups(result.special, path) | listed_groups(branches, path)


def listed_groups(items: Sequence[Continued], path: str = "") -> Groups:
    parts = (groups_of(item, f"{path}/{LAYOUTS[type(item)]}_{index}") for index, item in enumerate(items))
    return {name: dataset for part in parts for name, dataset in part.items()}


def read(layout: str, groups: Groups, path: str = "") -> Continued:
    dataset = groups[path or "/"]
    if layout == "special_point":
        return _read_point(dataset)
    special = read_list("special_point", groups, path)
    if layout == "branch":
        return _read_branch(dataset, special)
    return Diagram(branches=read_list("branch", groups, path), special=special, attrs=dict(dataset.attrs))


def read_list(layout: str, groups: Groups, path: str = "") -> list:
    count = sum(name.rpartition("_")[0] == f"{path}/{layout}" for name in groups)
    return [read(layout, groups, f"{path}/{layout}_{index}") for index in range(count)]


def _point_dataset(point: SpecialPoint) -> xr.Dataset:
    numbers = {"period": point.period, "lyapunov_coefficient": point.lyapunov_coefficient}
    return xr.Dataset(
        {
            "points": (("orbit_point", "variable"), point.points),
            "log_points": (("orbit_point", "variable"), point.log_points),
            "eigenvalues": (("eigenvalues_index", "complex_part"), as_pairs(point.eigenvalues)),
            "tangent": ("tangent_index", point.tangent),
            **{name: value for name, value in numbers.items() if value is not None},
        },
        {"variable": list(point.states)},
        point.attrs | {"kind": point.kind, "all_params": _text(point.params), "place": _text(point.place)},
    )


def _read_point(dataset: xr.Dataset) -> SpecialPoint:
    attributes = dict(dataset.attrs)
    params = json.loads(attributes.pop("all_params"))
    return SpecialPoint(
        kind=attributes.pop("kind"),
        states=tuple(map(str, dataset["variable"].values)),
        params={name: np.array(value) if isinstance(value, list) else value for name, value in params.items()},
        place=json.loads(attributes.pop("place")),
        period=dataset["period"].item() if "period" in dataset else None,
        points=dataset["points"].values,
        log_points=dataset["log_points"].values,
        eigenvalues=from_pairs(dataset["eigenvalues"].values),
        tangent=dataset["tangent"].values,
        lyapunov_coefficient=dataset["lyapunov_coefficient"].item() if "lyapunov_coefficient" in dataset else None,
        attrs=attributes,
    )


def _branch_dataset(branch: Branch) -> xr.Dataset:
    return xr.Dataset(
        {
            "values": (("row", "varying"), np.column_stack(list(branch.params.values()))),
            "eigenvalues": (("row", "eigenvalues_index", "complex_part"), as_pairs(branch.eigenvalues)),
            **{name: (("row", *dims), getattr(branch, name)) for name, dims in _ROWS.items()},
        },
        {"variable": list(branch.states), "varying": list(branch.params)},
        branch.attrs | {"kind": branch.kind, "ends": _text([end._asdict() for end in branch.ends])},
    )


def _read_branch(dataset: xr.Dataset, special: list[SpecialPoint]) -> Branch:
    attributes = dict(dataset.attrs)
    first, last = json.loads(attributes.pop("ends"))
    return Branch(
        kind=attributes.pop("kind"),
        states=tuple(map(str, dataset["variable"].values)),
        params=dict(zip(map(str, dataset["varying"].values), dataset["values"].values.T, strict=True)),
        eigenvalues=from_pairs(dataset["eigenvalues"].values),
        special=special,
        ends=(End(**first), End(**last)),
        attrs=attributes,
        **{name: dataset[name].values for name in _ROWS},
    )
