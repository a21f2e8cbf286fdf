"""Branches, their special points and whole diagrams, as users get them."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from dynsim.core.listing import Listing
from dynsim.stability.wording import format_state

SpecialKind = Literal[
    "fold", "hopf", "branch", "cycle_fold", "cycle_branch", "period_doubling", "torus",
    "cusp", "bogdanov_takens", "bautin",
]  # fmt: skip


def _place(params: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.10g}" for name, value in params.items())


@dataclass(frozen=True, eq=False, repr=False)
class SpecialPoint:
    """A bifurcation on a branch."""

    kind: SpecialKind
    states: tuple[str, ...]
    params: dict[str, float | np.ndarray]
    """All of the model's parameters, for `model.with_params(**point.params)`."""
    place: dict[str, float]
    """The values of those that the branch varies."""
    period: float | None
    """The orbit's; at a Hopf or a Bautin point, that of the cycles born there. `None` for other equilibria."""
    points: np.ndarray
    """An equilibrium as one row, or an orbit's states, evenly spaced in time."""
    log_points: np.ndarray
    """`points` with the positive states as logarithms."""
    eigenvalues: np.ndarray
    """Least stable first. For a map or an orbit, the multipliers."""
    tangent: np.ndarray
    """The direction of the branch: the change of the first of `log_points`, and then of the `place`."""
    lyapunov_coefficient: float | None = None
    """At a Hopf point: negative if it is supercritical, and NaN if more than one pair of eigenvalues is neutral."""
    attrs: dict[str, str | float] = field(default_factory=dict)
    """The model and the solver settings."""

    @property
    def state(self) -> np.ndarray:
        """The equilibrium, or a state on the orbit: for a forced model, the one at t = 0."""
        return self.points[0]

    def __repr__(self) -> str:
        facts = [f"{self.kind} at {_place(self.place)}"]
        facts += [format_state(self.states, self.state)] * (len(self.points) == 1)
        facts += [f"period {self.period:.9g}"] if self.period is not None else []
        if self.kind == "hopf" and (coefficient := self.lyapunov_coefficient) is not None:
            word = "supercritical" if coefficient < 0 else "subcritical" if coefficient > 0 else "degenerate"
            facts.append(f"{word}, Lyapunov coefficient {coefficient:.6g}")
        return "; ".join(facts)


class End(NamedTuple):
    """Why and where a branch ends."""

    reason: str
    params: dict[str, float]
    """The parameters that vary. Where the period grew without bound, their limit."""
    detail: str

    def __str__(self) -> str:
        return f"{self.reason} at {_place(self.params)}" + f" ({self.detail})" * bool(self.detail)


@dataclass(frozen=True, eq=False, repr=False)
class Branch:
    """Solutions along one parameter, or bifurcations along two. The arrays have a row for each, from end to end."""

    kind: str
    """"equilibrium" or "cycle"; for a curve, the kind of its bifurcation."""
    states: tuple[str, ...]
    params: dict[str, np.ndarray]
    """The values of the parameters that vary."""
    points: np.ndarray
    """The equilibrium, or a state on the orbit."""
    period: np.ndarray
    """NaN for an unforced flow's equilibria, apart from a curve of Hopf points."""
    minimum: np.ndarray
    maximum: np.ndarray
    """The range of each state on the orbit."""
    strobe: np.ndarray
    """Along (row, period, state): a map's or a forced flow's states at each whole period. Otherwise empty."""
    eigenvalues: np.ndarray
    """Least stable first. For a map or an orbit, the multipliers."""
    unstable: np.ndarray
    """The number of directions that grow, or -1 where that is too close to call."""
    special: list[SpecialPoint]
    ends: tuple[End, End]
    attrs: dict[str, str | float] = field(default_factory=dict)
    """The model, its fixed parameters and the solver settings."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "special", Listing(self.special))

    @property
    def stable(self) -> np.ndarray:
        return self.unstable == 0

    @property
    def end_reason(self) -> str:
        """The two `ends` in words."""
        return "; ".join(_ends(self))

    def title(self) -> str:
        if len(self.params) > 1:
            return f"curve of {self.kind} points"
        spans = {f"{value:.6g}": None for value in (self.period.min(), self.period.max())}
        what = "equilibria" if self.kind == "equilibrium" else f"cycles of period {' to '.join(spans)}"
        sizes = np.maximum(-self.minimum, self.maximum).max(axis=0)
        zero = [name for name, size in zip(self.states, sizes, strict=True) if not size]
        share = "stable" if (self.unstable < 1).all() else "partly stable" if self.stable.any() else "unstable"
        face = f" with {' = '.join(zero)} = 0" if zero else ""
        return f"{share if (self.unstable >= 0).any() else 'neutral'} {what}{face}"

    def __repr__(self) -> str:
        lines = [f"Model '{self.attrs['model']}': {self.title()}, {len(self.points)} points"]
        return "\n".join(
            [*lines, *(f"  {point!r}" for point in self.special), *(f"  End: {end}" for end in _ends(self))]
        )


def _ends(branch: Branch) -> list[str]:
    return ["closed"] if branch.ends[0].reason == "closed" else list(map(str, branch.ends))


@dataclass(frozen=True, eq=False, repr=False)
class Diagram:
    """Every branch that was found along one parameter."""

    branches: list[Branch]
    special: list[SpecialPoint]
    """Each once, in the order of the parameter."""
    attrs: dict[str, str | float] = field(default_factory=dict)
    """The model, its fixed parameters, the solver settings, and the depth of `doublings`."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "branches", Listing(self.branches))
        object.__setattr__(self, "special", Listing(self.special))

    def __repr__(self) -> str:
        count = len(self.branches)
        specials = len(self.special)
        depth = self.attrs.get("doublings")
        found = f"{count or 'no'} branch{'es' * (count != 1)} along {self.attrs['parameter']}"
        lines = [
            f"Model '{self.attrs['model']}': {found}"
            + f", to {depth} doubling{'s' * (depth != 1)}" * (depth is not None)
        ]
        for index, branch in enumerate(self.branches):
            lines += [f"{index:3}  {branch.title()}", *(f"       {end}" for end in _ends(branch))]
        lines.append(f"{specials or 'No'} special point{'s' * (specials != 1)}")
        return "\n".join([*lines, *(f"{index:3}  {point!r}" for index, point in enumerate(self.special))])
