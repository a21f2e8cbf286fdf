"""The defining system of any kind of solution, and scaled coordinates for the solutions near one of them."""

from abc import ABC, abstractmethod

import numpy as np

from dynsim.bifurcation.continuation.family import Solution, Tangent
from dynsim.bifurcation.continuation.spectrum import LinearSpectrum

RANGE_LENGTH = 5
"""The length of a parameter's whole range in a chart, where a state's scale has the length 1.

It weighs the parameters against the states in the arclength.
"""


class DefiningSystem(ABC):
    """The equations of a solution and their derivatives, evaluated at that solution or at a guess."""

    solution: Solution
    low: np.ndarray
    """The least value of each coordinate along the orbit."""
    high: np.ndarray
    """The greatest."""

    @property
    @abstractmethod
    def spectrum(self) -> LinearSpectrum: ...

    @abstractmethod
    def equations(self, chart: "LocalChart") -> tuple[np.ndarray, np.ndarray]:
        """The residual, with an entry for each of the chart's coordinates but the parameters, and its Jacobian."""

    @abstractmethod
    def second_derivative(self, chart: "LocalChart", vector: np.ndarray) -> np.ndarray:
        """The derivative of the Jacobian along `vector`, which leaves the parameters alone."""

    @abstractmethod
    def at(self, solution: Solution) -> "DefiningSystem":
        """The same equations elsewhere."""


class LocalChart:
    """Coordinates `u` that vanish at the anchor, scaled so that plain distances in them are arclengths.

    They are the nodes without their missing species, then any free durations' logarithms, then the parameters.

    Attributes:
        anchor: The system at `u` = 0.
        present: Which states are not missing species.
        node_scales: Of the present states, with a row for each node.
        free_durations: How many durations are unknowns: all for an unforced flow's cycle, and otherwise none.
        scales: The change that a unit of each coordinate stands for.
        parameters: The indices of the parameters in `u`.
    """

    def __init__(self, anchor: DefiningSystem) -> None:
        solution = anchor.solution
        count = len(solution.nodes)
        self.anchor = anchor
        self.present = solution.present
        self.node_scales = solution.scales()[:, self.present]
        self.free_durations = count if solution.has_free_period else 0

        # Nodes and durations count by their means, so that a finer mesh does not lengthen a step.
        durations = solution.durations[: self.free_durations]
        duration_weights = durations / durations.sum() / 2 + 0.5 / count
        self.scales = np.concatenate(
            [self.node_scales.ravel() * np.sqrt(count), duration_weights**-0.5, solution.family.widths / RANGE_LENGTH]
        )
        self.parameters = np.arange(len(self.scales) - len(solution.x), len(self.scales))

    @property
    def origin(self) -> np.ndarray:
        return np.zeros(len(self.scales))

    def along_parameter(self, parameter: int) -> np.ndarray:
        """The unit vector along the parameter of that index."""
        vector = np.zeros(len(self.scales))
        vector[self.parameters[parameter]] = 1
        return vector

    def to_tangent(self, u: np.ndarray) -> Tangent:
        """The change of the solution that the vector `u` stands for."""
        present_nodes, log_durations, x = np.split(u * self.scales, [self.node_scales.size, self.parameters[0]])
        nodes = np.zeros_like(self.anchor.solution.nodes)
        nodes[:, self.present] = present_nodes.reshape(self.node_scales.shape)
        if not self.free_durations:
            log_durations = np.zeros(len(nodes))
        return Tangent(nodes=nodes, log_durations=log_durations, x=x)

    def to_vector(self, tangent: Tangent) -> np.ndarray:
        """The inverse of `to_tangent`."""
        parts = [tangent.nodes[:, self.present].ravel(), tangent.log_durations[: self.free_durations], tangent.x]
        return np.concatenate(parts) / self.scales

    def system_at(self, u: np.ndarray) -> DefiningSystem:
        if not u.any():
            return self.anchor
        return self.anchor.at(self.anchor.solution.moved(self.to_tangent(u)))
