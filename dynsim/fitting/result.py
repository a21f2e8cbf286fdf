"""A fit as users get it."""

import json
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from dynsim.core.checks import confidence_level
from dynsim.fitting.unknowns import Scales

Values = dict[str, float | np.ndarray]


class Minimum(NamedTuple):
    loss: float
    reached: int
    """By how many starts."""
    params: Values
    start: Values


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates with their uncertainty. With several experiments, a state's start has an entry for each."""

    table: xr.Dataset
    """Everything, among it the `observed` and the `fitted` values, and each state's `trajectory`."""

    @property
    def attrs(self) -> dict[str, str | float]:
        return self.table.attrs

    @property
    def params(self) -> Values:
        """All of the model's parameters, for `model.with_params(**fit.params)`."""
        return self.minima[0].params

    @property
    def start(self) -> Values:
        """The states at the first time in the data."""
        return self.minima[0].start

    @property
    def loss(self) -> float:
        return float(self.table["loss"][0])

    @property
    def converged(self) -> bool:
        return bool(self.attrs["converged"])

    @property
    def dropped(self) -> int:
        """The number of starts whose solve failed."""
        return int(self.attrs["dropped"])

    @property
    def experiments(self) -> list[str]:
        return self.table["experiment"].values.tolist()

    @property
    def stderr(self) -> Values:
        """For the free parameters and the states whose start was unknown."""
        return self._named(self.table["stderr"].values)

    @property
    def correlations(self) -> pd.DataFrame:
        labels = self.table["unknown"].values.tolist()
        return pd.DataFrame(self.table["correlation"].values, labels, labels)

    @property
    def minima(self) -> list[Minimum]:
        """The distinct minima that were found, the best first."""
        params, starts = (json.loads(str(self.attrs[name])) for name in ("params", "start"))
        found = []
        for loss, reached, estimates in zip(
            *(self.table[name].values for name in ("loss", "reached", "estimate")), strict=True
        ):
            values = self._named(estimates, params | starts)
            found.append(
                Minimum(
                    float(loss), int(reached), *({name: values[name] for name in names} for names in (params, starts))
                )
            )
        return found

    def intervals(self, confidence: float = 0.95) -> dict[str, tuple[float | np.ndarray, float | np.ndarray]]:
        """Pairs (low, high): the bootstrap's percentiles if one was run, and otherwise from the standard errors."""
        low, high = map(self._named, self.limits(confidence))
        return {name: (low[name], high[name]) for name in low}

    def limits(self, confidence: float = 0.95) -> np.ndarray:
        """`intervals` as two rows, with a column for each of the `table`'s unknowns."""
        confidence = confidence_level(confidence)
        tails = np.array([1 - confidence, 1 + confidence]) / 2
        table = self.table
        scales = Scales(*(table[name].values for name in Scales._fields))
        errors = table["coordinate_error"].values
        shifts = stdtrit(max(int(self.attrs["freedom"]), 1), tails)[:, None] * errors
        limits = np.sort(scales.values(table["coordinate"].values + shifts), axis=0)
        if table.sizes["replica"]:
            return np.where(
                np.isinf(errors),
                [scales.low, scales.high],
                np.quantile(table["bootstrap"], tails, axis=0, method="weibull"),
            )
        # Far from the estimate, as at a bound, the coordinate says less than the value does.
        plain = (
            table["estimate"].values[0]
            + shifts / np.where(errors > 1, np.where(np.isinf(errors), 1, errors), 1) * table["stderr"].values
        )
        return np.where(errors > 1, np.clip(plain, scales.low, scales.high), limits)

    def _named(self, numbers: np.ndarray, base: Values | None = None) -> Values:
        """Each unknown's number in its place. The other places have those of `base`, or else 0."""
        shapes = json.loads(str(self.attrs["params"])) | json.loads(str(self.attrs["start"]))
        values = {name: np.array(value, float) for name, value in (base or {}).items()}
        for (name, place), number in zip(json.loads(str(self.attrs["unknowns"])), numbers, strict=True):
            values.setdefault(name, np.zeros(np.shape(shapes[name])))[tuple(place)] = number
        return {name: value if value.ndim else float(value) for name, value in values.items()}

    def __repr__(self) -> str:
        table = self.table
        attrs = self.attrs
        (low, high) = self.limits()
        labels = table["unknown"].values.tolist()
        count = int(table["observed"].count())
        width = max(map(len, labels))
        experiments = f" in {len(self.experiments)} experiments" * (len(self.experiments) > 1)
        method = f"{table.sizes['replica']} bootstrap fits" if table.sizes["replica"] else "the standard errors"
        quantities = ", ".join(table["quantity"].values)
        doubt = "" if self.converged else ", not converged"
        lines = [
            f"Model '{attrs['model']}' fitted to {count:,} values of {quantities}{experiments}",
            f"Loss ({attrs['loss']}) {self.loss:.7g}{doubt}"
            + f"; time: {attrs['time']}" * (str(attrs["time"]).lower() not in ("t", "time")),
            f"  {'':{width}}  {'estimate':>11}  {'std. error':>10}  95% interval, from {method}",
        ]
        for row in zip(labels, table["estimate"].values[0], table["stderr"].values, low, high, strict=True):
            lines.append(f"  {row[0]:{width}}  {row[1]:11.6g}  {row[2]:10.3g}  {row[3]:.4g} to {row[4]:.4g}")
        given = {name for name, _ in json.loads(str(attrs["unknowns"]))}
        given.update(*json.loads(str(attrs["experiments"])).values())
        if held := [(name, value) for name, value in self.params.items() if name not in given]:
            lines.append(f"Held: {', '.join(name if np.ndim(v) else f'{name} = {v:g}' for name, v in held)}")
        if attrs.get("unused"):
            lines.append(f"Columns not used: {attrs['unused']}")
        minima = [f"{minimum.reached} reached loss {minimum.loss:.6g}" for minimum in self.minima]
        rest = int(attrs["starts"]) - self.dropped - int(table["reached"].sum())
        minima += [f"{rest} not followed to a minimum"] * (rest > 0) + [f"{self.dropped} failed"] * bool(self.dropped)
        lines.append(f"Of {attrs['starts']} starts: {'; '.join(minima)}")
        if attrs["runs"]:
            lines.append("The residuals come in runs, so the errors and intervals are probably too narrow.")
        return "\n".join(lines)
