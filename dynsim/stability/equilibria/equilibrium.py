"""An equilibrium as users get it."""

import math
from dataclasses import dataclass, field

import numpy as np

from dynsim.runs.provenance import model_options
from dynsim.stability.equilibria.linearisation import Kind
from dynsim.stability.wording import format_numbers, format_state

_TITLE_ENDINGS = {
    "non-hyperbolic": " point",
    "singular": " point",
    "line": " of equilibria",
    "surface": " of equilibria",
}
_EXTRA_DIGIT_BELOW = 1.5
"""The ends of a span whose leading digits are below this get one more digit, so that a span of about 1 has two."""


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium:
    """A state that stays where it is, or a connected set of such states. `equilibria` finds them.

    Attributes:
        states: The names of the model's states.
        state: Their values. For a line or a surface, a point near its middle, to which the eigenvalues belong.
        eigenvalues: The Jacobian's, least stable first. For a map or a forced flow, the multipliers over one period.
        eigenvectors: In columns of length 1, in the same order and in ordinary values.
        kind: "node", "focus", "saddle", "centre" or "non-hyperbolic"; "singular" where the model has no derivative;
            "line" or "surface" for a continuum of equilibria.
        stable: Whether it attracts all states nearby, or `None` where the linearisation does not decide.
        points: `state` as one row, or states spread over the line or surface.
        attrs: The model, its parameters and the box.

    Example:
        Below ρ = 1 the origin is the Lorenz system's only equilibrium. At ρ = 0 its eigenvalues are -1, -β and -σ.

        >>> (origin,) = ds.equilibria(ds.models.lorenz.with_params(rho=0))
        >>> origin.kind, origin.stable
        ('node', True)
        >>> origin.eigenvalues.real.round(3).tolist()
        [-1.0, -2.667, -10.0]
    """

    states: tuple[str, ...]
    state: np.ndarray
    eigenvalues: np.ndarray
    eigenvectors: np.ndarray
    kind: Kind
    stable: bool | None
    points: np.ndarray
    attrs: dict[str, str | float] = field(default_factory=dict)

    @property
    def period(self) -> None:
        """`None`, as for an attractor that is an equilibrium."""

    def __repr__(self) -> str:
        if self.kind in ("line", "surface"):
            extents = map(_extent, self.states, self.points.min(axis=0), self.points.max(axis=0))
            return f"{title(self)} with {', '.join(extents)}"
        place = f"{title(self)} at {format_state(self.states, self.state)}"
        if self.kind == "singular":
            return f"{place}; no Jacobian"
        is_forced = model_options(self.attrs).get("period") is not None
        return f"{place}; {'multipliers' if is_forced else 'eigenvalues'} {format_numbers(self.eigenvalues)}"


def title(equilibrium: Equilibrium) -> str:
    """The kind, with the stability where the kind does not imply it."""
    if equilibrium.kind in ("node", "focus"):
        return f"{'stable' if equilibrium.stable else 'unstable'} {equilibrium.kind}"
    if equilibrium.kind == "non-hyperbolic" and equilibrium.stable is False:
        return "unstable non-hyperbolic point"
    return equilibrium.kind + _TITLE_ENDINGS.get(equilibrium.kind, "")


def _extent(name: str, low: float, high: float) -> str:
    """The values that a state has on a continuum. Its ends are only sampled, and so are given roughly."""
    if np.isclose(low, high, atol=0):
        return f"{name} = {low:.6g}"
    decimals = 1 - math.floor(math.log10((high - low) / _EXTRA_DIGIT_BELOW))
    # Adding 0.0 turns -0.0 into 0.0.
    return f"{name} from {round(low, decimals) + 0.0:g} to {round(high, decimals) + 0.0:g}"
