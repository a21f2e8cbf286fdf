"""Branches, their special points and whole diagrams, as users get them."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from dynsim.core.listing import Listing
from dynsim.core.messages import Message
from dynsim.stability.wording import format_state

SpecialKind = Literal[
    "fold", "hopf", "branch", "cycle_fold", "cycle_branch", "period_doubling", "torus",
    "cusp", "bogdanov_takens", "bautin",
]  # fmt: skip


@dataclass(frozen=True, eq=False, repr=False)
class SpecialPoint:
    """A bifurcation on a branch. It can start `ds.continuation` or `ds.bifurcation_curve`.

    Attributes:
        kind: "fold", "branch" or "hopf" for an equilibrium; "cycle_fold" or "cycle_branch" for a cycle;
            "period_doubling" or "torus" for a cycle or a map's fixed point; "cusp", "bogdanov_takens" or "bautin"
            on a curve in two parameters.
        states: The states' names.
        params: All of the model's parameters, for `model.with_params(**point.params)`.
        place: The values of those that the branch varies.
        period: The orbit's; at a Hopf or a Bautin point, that of the cycles born there. `None` for other equilibria.
        points: An equilibrium as one row, or an orbit's states, evenly spaced in time.
        log_points: `points` with the positive states as logarithms.
        eigenvalues: Least stable first. For a map or an orbit, the multipliers.
        tangent: The direction of the branch: the change of the first of `log_points`, and then of the `place`.
        lyapunov_coefficient: At a Hopf point: negative if it is supercritical, and NaN if more than one pair of
            eigenvalues is neutral.
        attrs: The model and the solver settings.
        state: The equilibrium, or a state on the orbit: for a forced model, the one at t = 0.

    Example:
        The coexistence of prey and predators has a Hopf point at c = (1 + a) / 2.

        >>> (point,) = ds.continuation(ds.models.allee, [0.5, 0.13], "c", (0.4, 0.7)).special
        >>> point.kind, round(point.place["c"], 6), point.lyapunov_coefficient < 0
        ('hopf', 0.55, True)
    """

    kind: SpecialKind
    states: tuple[str, ...]
    params: dict[str, float | np.ndarray]
    place: dict[str, float]
    period: float | None
    points: np.ndarray
    log_points: np.ndarray
    eigenvalues: np.ndarray
    tangent: np.ndarray
    lyapunov_coefficient: float | None = None
    attrs: dict[str, str | float] = field(default_factory=dict)

    @property
    def state(self) -> np.ndarray:
        """The equilibrium, or a state on the orbit: for a forced model, the one at t = 0."""
        return self.points[0]

    def __repr__(self) -> str:
        facts = [f"{self.kind} at {_format_place(self.place)}"]
        if len(self.points) == 1:
            facts.append(format_state(self.states, self.state))
        if self.period is not None:
            facts.append(f"period {self.period:.9g}")
        coefficient = self.lyapunov_coefficient
        if self.kind == "hopf" and coefficient is not None:
            facts.append(f"{_criticality(coefficient)}, Lyapunov coefficient {coefficient:.6g}")
        return "; ".join(facts)


class End(NamedTuple):
    """Why and where a branch ends.

    Attributes:
        reason: "left the range", "closed", "joined another", "period grew without bound", "did not converge" or
            "too many points".
        params: The parameters that vary. Where the period grew without bound, their limit.
        detail: More about the reason, or nothing.
    """

    reason: str
    params: dict[str, float]
    detail: str

    def __str__(self) -> str:
        return str(describe_end(self))


@dataclass(frozen=True, eq=False, repr=False)
class Branch:
    """Solutions along one parameter, or bifurcations along two. The arrays have a row for each, from end to end.

    Attributes:
        kind: "equilibrium" or "cycle"; for a curve, the kind of its bifurcation.
        states: The states' names.
        params: The values of the parameters that vary, by name.
        points: The equilibrium, or a state on the orbit.
        period: NaN for an unforced flow's equilibria, apart from a curve of Hopf points.
        minimum: Each state's least value on the orbit.
        maximum: Each state's greatest.
        strobe: Along (row, period, state): a map's or a forced flow's states at each whole period. Otherwise empty.
        eigenvalues: Least stable first. For a map or an orbit, the multipliers.
        unstable: The number of directions that grow, or -1 where that is too close to call.
        special: The special points, in their order.
        ends: The first end and the last, each with its `reason`, `params` and `detail`.
        attrs: The model, its fixed parameters and the solver settings.
        stable: Whether `unstable` is 0.
        end_reason: The two `ends` in words.

    Example:
        Where prey and predators coexist, the prey's level is c. That is stable above c = 0.55.

        >>> branch = ds.continuation(ds.models.allee, [0.5, 0.13], "c", (0.4, 0.7))
        >>> np.allclose(branch.points[:, 0], branch.params["c"])
        True
        >>> bool(branch.params["c"][branch.stable].min() > 0.55)
        True
        >>> branch.end_reason
        'left the range at c = 0.4; left the range at c = 0.7'
    """

    kind: str
    states: tuple[str, ...]
    params: dict[str, np.ndarray]
    points: np.ndarray
    period: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    strobe: np.ndarray
    eigenvalues: np.ndarray
    unstable: np.ndarray
    special: list[SpecialPoint]
    ends: tuple[End, End]
    attrs: dict[str, str | float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "special", Listing(self.special))

    @property
    def stable(self) -> np.ndarray:
        """For each row, whether every direction surely decays."""
        return self.unstable == 0

    @property
    def end_reason(self) -> str:
        """The two `ends` in words."""
        return "; ".join(_ends_in_words(self))

    def title(self) -> str:
        """What the branch consists of, in a few words.

        Returns:
            Its stability and its kind, and any states that are zero all along it.

        Example:
            >>> ds.continuation(ds.models.allee, [1, 0], "c", (0.4, 0.7)).title()
            'unstable equilibria with y = 0'
        """
        if len(self.params) > 1:
            return f"curve of {self.kind} points"

        if self.kind == "equilibrium":
            solutions = "equilibria"
        else:
            shortest = f"{self.period.min():.6g}"
            longest = f"{self.period.max():.6g}"
            solutions = "cycles of period " + (shortest if shortest == longest else f"{shortest} to {longest}")

        sizes = np.maximum(-self.minimum, self.maximum).max(axis=0)
        zeros = [name for name, size in zip(self.states, sizes, strict=True) if not size]
        face = f" with {' = '.join(zeros)} = 0" if zeros else ""
        return f"{_stability(self.unstable)} {solutions}{face}"

    def __repr__(self) -> str:
        lines = [f"Model '{self.attrs['model']}': {self.title()}, {len(self.points)} points"]
        lines += [f"  {point!r}" for point in self.special]
        lines += [f"  End: {end}" for end in _ends_in_words(self)]
        return "\n".join(lines)


@dataclass(frozen=True, eq=False, repr=False)
class Diagram:
    """Every branch that was found along one parameter.

    Attributes:
        branches: Each once.
        special: Their special points, each once, in the order of the parameter.
        attrs: The model, its fixed parameters, the solver settings, and the depth of `doublings`.

    Example:
        Hénon's fixed point gives way to an orbit of period 2 at a = 3 (1 - b)² / 4.

        >>> diagram = ds.bifurcation_diagram(ds.models.henon, "a", (0.3, 0.5))
        >>> [(point.kind, round(point.place["a"], 6)) for point in diagram.special]
        [('period_doubling', 0.3675)]
        >>> [branch.title() for branch in diagram.branches if branch.kind == "cycle"]
        ['stable cycles of period 2']
    """

    branches: list[Branch]
    special: list[SpecialPoint]
    attrs: dict[str, str | float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "branches", Listing(self.branches))
        object.__setattr__(self, "special", Listing(self.special))

    def __repr__(self) -> str:
        branches = _counted(len(self.branches), "branch", "branches")
        heading = f"Model '{self.attrs['model']}': {branches} along {self.attrs['parameter']}"
        depth = self.attrs.get("doublings")
        if depth is not None:
            heading += f", to {depth} {'doubling' if depth == 1 else 'doublings'}"

        lines = [heading]
        for index, branch in enumerate(self.branches):
            lines.append(f"{index:3}  {branch.title()}")
            lines += [f"       {end}" for end in _ends_in_words(branch)]
        lines.append(_counted(len(self.special), "special point", "special points").capitalize())
        lines += [f"{index:3}  {point!r}" for index, point in enumerate(self.special)]
        return "\n".join(lines)


def describe_end(end: End) -> Message:
    """The end in words, as a message, since its detail may name an option."""
    summary = Message(f"{end.reason} at {_format_place(end.params)}")
    return Message(summary, " (", end.detail, ")") if end.detail else summary


def _ends_in_words(branch: Branch) -> list[str]:
    if branch.ends[0].reason == "closed":
        return ["closed"]
    return [str(end) for end in branch.ends]


def _format_place(params: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.10g}" for name, value in params.items())


def _counted(count: int, singular: str, plural: str) -> str:
    return f"{count or 'no'} {singular if count == 1 else plural}"


def _criticality(lyapunov_coefficient: float) -> str:
    if lyapunov_coefficient < 0:
        return "supercritical"
    return "subcritical" if lyapunov_coefficient > 0 else "degenerate"


def _stability(unstable: np.ndarray) -> str:
    """Of a whole branch, from its rows' numbers of growing directions."""
    if (unstable < 0).all():
        return "neutral"
    if (unstable <= 0).all():
        return "stable"
    return "partly stable" if (unstable == 0).any() else "unstable"
