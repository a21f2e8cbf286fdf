"""Whether an earlier basin map is of this model and these members, and the attributes by which that is told."""

import json
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from dynsim.core.ensemble import Ensemble
from dynsim.core.errors import DynsimError
from dynsim.core.messages import Message, call_of, option
from dynsim.core.tracing.digest import function_digest
from dynsim.multistability.basins.basin_map import Basins, require_same_members, require_same_starts
from dynsim.runs.provenance import Attributes, model_attributes

_RECORDED_STARTS = 8
"""Results keep so many whole starts, and are compared by them, so the number belongs to the format."""
_GOLDEN_SECTION = 0.618034
"""Its multiples spread those starts evenly, without falling into step with a grid's rows."""


class EarlierLabels(NamedTuple):
    """Of a map that is resumed, for each member in the ensemble's order."""

    labels: np.ndarray
    status: np.ndarray

    @classmethod
    def of(cls, earlier: Basins) -> "EarlierLabels":
        return cls(labels=earlier.labels.values.ravel(), status=earlier.status.values.ravel())


def function_attributes(ensemble: Ensemble) -> Attributes:
    """The digest of the model's trace, and the JAX that traced it."""
    return {"model_digest": function_digest(ensemble), "jax_version": jax.__version__}


def start_attributes(ensemble: Ensemble) -> Attributes:
    """As JSON: the coordinates that all starts share, and a few whole starts, which tell one chart from another."""
    shared = {name: value.tolist() for name, value in ensemble.fixed.items() if name not in ensemble.model.params}
    shares = np.arange(1, _RECORDED_STARTS + 1) * _GOLDEN_SECTION % 1
    starts, _ = ensemble.take((shares * ensemble.count).astype(int))
    return {"fixed": json.dumps(shared, ensure_ascii=False, sort_keys=True), "some_starts": json.dumps(starts.tolist())}


def labels_hold(earlier: Basins) -> bool:
    """Whether the labels were audited, and are sure to be this function's if its digest is the same."""
    return "labels_audited" in earlier.attrs and _has_comparable_digest(earlier)


def check_resumable(ensemble: Ensemble, earlier: object, attractors: object) -> None:
    """Refuse to resume what is no basin map of this model and these members.

    Args:
        ensemble: Of the present call.
        earlier: What the user passed as `resume`.
        attractors: What the user passed as `attractors`, which must be nothing.
    """
    if not isinstance(earlier, Basins):
        kind = type(earlier).__name__
        raise DynsimError(option("resume") + " takes an earlier result of " + call_of("basins") + f", but is a {kind}.")
    if attractors is not None:
        raise DynsimError(
            option("resume") + " brings its own attractors.", remedy=Message("Leave out ", option("attractors"), ".")
        )

    present = model_attributes("basins", ensemble.model) | start_attributes(ensemble) | function_attributes(ensemble)
    _require_same_model(earlier, present)
    members = xr.DataArray(np.empty(ensemble.shape, np.int8), ensemble.coordinates(), tuple(ensemble.sizes))
    require_same_members(earlier.labels, members, "The result to resume and this call")
    require_same_starts(earlier.attrs, present, "The result to resume and this call")


def _has_comparable_digest(earlier: Basins) -> bool:
    """Only the same JAX traces alike."""
    return "model_digest" in earlier.attrs and earlier.attrs.get("jax_version") == jax.__version__


def _require_same_model(earlier: Basins, present: Attributes) -> None:
    # The digest shows a changed global and passes over a changed comment. The source text does neither.
    function = "model_digest" if _has_comparable_digest(earlier) else "model_source"
    meanings = {
        "model": "name",
        "model_options": "options",
        "params": "parameters",
        "fixed": "fixed starts",
        function: "function, or in a value that it reads",
    }
    for name, meaning in meanings.items():
        recorded = earlier.attrs.get(name, "unavailable")
        if recorded != present[name] and "unavailable" not in (recorded, present[name]):
            raise DynsimError(
                f"The result to resume differs from this model in its {meaning}.",
                remedy=Message("Leave out ", option("resume"), "."),
            )
