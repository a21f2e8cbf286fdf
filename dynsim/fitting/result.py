"""A fit as users get it."""

import json
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from dynsim.core.checks import confidence_level
from dynsim.fitting.unknowns import LOOSE_ERROR, Transform

Values = dict[str, float | np.ndarray]


class Minimum(NamedTuple):
    """A local minimum of the loss.

    Attributes:
        loss: The loss there.
        reached: How many starts reached it.
        params: All of the model's parameters there.
        start: The states at the first time.
    """

    loss: float
    reached: int
    params: Values
    start: Values


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates with their uncertainty, from `ds.fit`. Print it for a summary, or draw it with `ds.plot`.

    With several experiments, a state's start has an entry for each.

    Attributes:
        params: All of the model's parameters, for `model.with_params(**fit.params)`.
        start: The states at the first time in the data.
        loss: The least loss found.
        converged: Whether no further step could lower it.
        stderr: The standard errors of the free parameters, and of the states whose start was unknown.
        correlations: Between those unknowns, as a DataFrame.
        minima: The distinct minima that were found, the best first.
        dropped: The number of starts whose solve failed.
        experiments: The experiments' names.
        attrs: The model, the settings and the versions that gave the result.
        table: Everything, as a Dataset. It has the `time` along (experiment, row), with the `observed` and the `fitted`
            values along (experiment, row, quantity); a finer `curve_time` along (experiment, point), with each
            quantity's `curve` and each state's `trajectory`; the `estimate` along (minimum, unknown); and the
            `bootstrap` estimates along (replica, unknown).

    Example:
        From the origin, Hénon's map has y = 0, 0, b, -0.4 b. At b = 0.3 the residuals are 0.02 and 0.05.

        >>> data = {"time": [0, 1, 2, 3], "y": [0, 0, 0.32, -0.07]}
        >>> fit = ds.fit(ds.models.henon, data, ["b"], start={"x": 0, "y": 0}, starts=4)
        >>> round(fit.loss, 6)
        0.0029
        >>> round(fit.stderr["b"], 4)  # the root of 0.0029 / (3 × 1.16)
        0.0289
    """

    table: xr.Dataset

    @property
    def attrs(self) -> dict[str, str | float]:
        """The model, the settings and the versions that gave the result."""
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
        """The least loss found."""
        return float(self.table["loss"][0])

    @property
    def converged(self) -> bool:
        """Whether no further step could lower the loss."""
        return bool(self.attrs["converged"])

    @property
    def dropped(self) -> int:
        """The number of starts whose solve failed."""
        return int(self.attrs["dropped"])

    @property
    def experiments(self) -> list[str]:
        """The experiments' names."""
        return self.table["experiment"].values.tolist()

    @property
    def stderr(self) -> Values:
        """The standard errors of the free parameters, and of the states whose start was unknown."""
        return self._by_name(self.table["stderr"].values)

    @property
    def correlations(self) -> pd.DataFrame:
        """Between the estimates of the unknowns."""
        labels = self.table["unknown"].values.tolist()
        return pd.DataFrame(self.table["correlation"].values, labels, labels)

    @property
    def minima(self) -> list[Minimum]:
        """The distinct minima that were found, the best first."""
        given_params = self._decoded("params")
        given_start = self._decoded("start")
        losses = self.table["loss"].values
        counts = self.table["reached"].values

        minima = []
        for index, estimates in enumerate(self.table["estimate"].values):
            values = self._by_name(estimates, given_params | given_start)
            minimum = Minimum(
                loss=float(losses[index]),
                reached=int(counts[index]),
                params={name: values[name] for name in given_params},
                start={name: values[name] for name in given_start},
            )
            minima.append(minimum)
        return minima

    def intervals(self, confidence: float = 0.95) -> dict[str, tuple[float | np.ndarray, float | np.ndarray]]:
        """Confidence intervals: the bootstrap's percentiles if one was run, and otherwise from the standard errors.

        Without a bootstrap, a positive parameter's interval is symmetric in its logarithm.

        Args:
            confidence: The chance that such an interval holds the true value.

        Returns:
            A pair (low, high) for each free parameter, and for each state whose start was unknown.

        Example:
            The estimate is 0.3 ± 0.0289, and Student's t for three degrees of freedom is 3.182. So the interval is
            0.3 exp(±3.182 × 0.0289 / 0.3).

            >>> data = {"time": [0, 1, 2, 3], "y": [0, 0, 0.32, -0.07]}
            >>> fit = ds.fit(ds.models.henon, data, ["b"], start={"x": 0, "y": 0}, starts=4)
            >>> low, high = fit.intervals()["b"]
            >>> round(low, 2), round(high, 2)
            (0.22, 0.41)
        """
        lower_limits, upper_limits = self.limits(confidence)
        low = self._by_name(lower_limits)
        high = self._by_name(upper_limits)
        return {name: (low[name], high[name]) for name in low}

    def limits(self, confidence: float = 0.95) -> np.ndarray:
        """The `intervals` as one array.

        Args:
            confidence: The chance that such an interval holds the true value.

        Returns:
            A row of lower limits and a row of upper ones, with a column for each `unknown` of the `table`.

        Example:
            >>> data = {"time": [0, 1, 2, 3], "y": [0, 0, 0.32, -0.07]}
            >>> fit = ds.fit(ds.models.henon, data, ["b"], start={"x": 0, "y": 0}, starts=4)
            >>> fit.limits().round(2).tolist()
            [[0.22], [0.41]]
        """
        confidence = confidence_level(confidence)
        tails = np.array([1 - confidence, 1 + confidence]) / 2
        table = self.table
        transform = Transform(low=table["low"].values, high=table["high"].values, size=table["size"].values)
        errors = table["coordinate_error"].values
        is_unidentifiable = np.isinf(errors)
        if table.sizes["replica"]:
            percentiles = np.quantile(table["bootstrap"], tails, axis=0, method="weibull")
            return np.where(is_unidentifiable, [transform.low, transform.high], percentiles)

        freedom = max(int(self.attrs["freedom"]), 1)
        shifts = stdtrit(freedom, tails)[:, None] * errors
        by_coordinate = np.sort(transform.values(table["coordinate"].values + shifts), axis=0)

        # Far from the estimate, as at a bound, the coordinate says less than the value does.
        is_loose = errors > LOOSE_ERROR
        standard_scores = shifts / np.where(is_loose & ~is_unidentifiable, errors, 1)
        by_value = table["estimate"].values[0] + standard_scores * table["stderr"].values
        return np.where(is_loose, np.clip(by_value, transform.low, transform.high), by_coordinate)

    def _decoded(self, name: str) -> Any:  # noqa: ANN401
        """An attribute that is stored as JSON."""
        return json.loads(str(self.attrs[name]))

    def _by_name(self, numbers: np.ndarray, base: Values | None = None) -> Values:
        """Each unknown's number in its place. The other places have those of `base`, or else 0."""
        given = self._decoded("params") | self._decoded("start")
        values = {name: np.array(value, float) for name, value in (base or {}).items()}
        for (name, place), number in zip(self._decoded("unknowns"), numbers, strict=True):
            array = values.setdefault(name, np.zeros(np.shape(given[name])))
            array[tuple(place)] = number
        return {name: value if value.ndim else float(value) for name, value in values.items()}

    def __repr__(self) -> str:
        lines = [self._title(), self._loss_line(), *self._estimate_lines()]
        held = self._held_parameters()
        if held:
            lines.append(f"Held: {', '.join(held)}")
        if self.attrs.get("unused"):
            lines.append(f"Columns not used: {self.attrs['unused']}")
        lines.append(self._starts_line())
        if self.attrs["runs"]:
            lines.append("The residuals come in runs, so the errors and intervals are probably too narrow.")
        return "\n".join(lines)

    def _title(self) -> str:
        count = int(self.table["observed"].count())
        quantities = ", ".join(self.table["quantity"].values)
        title = f"Model '{self.attrs['model']}' fitted to {count:,} values of {quantities}"
        if len(self.experiments) > 1:
            title += f" in {len(self.experiments)} experiments"
        return title

    def _loss_line(self) -> str:
        line = f"Loss ({self.attrs['loss']}) {self.loss:.7g}"
        if not self.converged:
            line += ", not converged"
        if str(self.attrs["time"]).lower() not in ("t", "time"):
            line += f"; time: {self.attrs['time']}"
        return line

    def _estimate_lines(self) -> list[str]:
        table = self.table
        labels = table["unknown"].values.tolist()
        width = max(map(len, labels))
        method = f"{table.sizes['replica']} bootstrap fits" if table.sizes["replica"] else "the standard errors"
        lines = [f"  {'':{width}}  {'estimate':>11}  {'std. error':>10}  95% interval, from {method}"]
        rows = zip(labels, table["estimate"].values[0], table["stderr"].values, *self.limits(), strict=True)
        for label, estimate, error, low, high in rows:
            lines.append(f"  {label:{width}}  {estimate:11.6g}  {error:10.3g}  {low:.4g} to {high:.4g}")
        return lines

    def _held_parameters(self) -> list[str]:
        """Those that are neither estimated nor given by experiment, with their values unless they are arrays."""
        varied = {name for name, _ in self._decoded("unknowns")}
        varied.update(*self._decoded("experiments").values())
        held = {name: value for name, value in self.params.items() if name not in varied}
        return [name if np.ndim(value) else f"{name} = {value:g}" for name, value in held.items()]

    def _starts_line(self) -> str:
        outcomes = [f"{minimum.reached} reached loss {minimum.loss:.6g}" for minimum in self.minima]
        unfinished = int(self.attrs["starts"]) - self.dropped - int(self.table["reached"].sum())
        if unfinished > 0:
            outcomes.append(f"{unfinished} not followed to a minimum")
        if self.dropped:
            outcomes.append(f"{self.dropped} failed")
        return f"Of {self.attrs['starts']} starts: {'; '.join(outcomes)}"
