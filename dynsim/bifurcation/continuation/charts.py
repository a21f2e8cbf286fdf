"""Local coordinates for the solutions near one of them, and what the equations of any solution offer."""

from abc import ABC, abstractmethod

import numpy as np

from dynsim.bifurcation.continuation.family import Solution, Tangent
from dynsim.bifurcation.continuation.spectrum import LinearSpectrum


class DefiningSystem(ABC):
    """A solution or a guess, with the derivatives of its equations."""

    solution: Solution
    low: np.ndarray
    high: np.ndarray
    """The range of each coordinate."""

    @property
    @abstractmethod
    def spectrum(self) -> LinearSpectrum: ...

    @abstractmethod
    def equations(self, chart: "LocalChart") -> tuple[np.ndarray, np.ndarray]:
        """The residual, which has an entry for each of the chart's coordinates but the knobs, and its derivative."""

    @abstractmethod
    def second_derivative(self, chart: "LocalChart", vector: np.ndarray) -> np.ndarray:
        """The derivative of the equations' derivative along `vector`, which leaves the knobs alone."""

    @abstractmethod
    def at(self, solution: Solution) -> "DefiningSystem":
        """The same equations elsewhere."""


class LocalChart:
    """Coordinates `u` that vanish at the anchor, scaled so that plain distances in them measure a step.

    They are the nodes without their missing species, then any free durations' logarithms, then the knobs.
    """

    def __init__(self, anchor: DefiningSystem) -> None:
        self.anchor = anchor
        solution = anchor.solution
        self.present = solution.present
        count = len(solution.nodes)
        self.node_scales = solution.scales()[:, self.present]
        self.stretches = count * solution.has_free_period
        shares = solution.durations[: self.stretches] / solution.durations[: self.stretches].sum()
        self.scales = np.concatenate(
            [self.node_scales.ravel() * np.sqrt(count), (shares / 2 + 0.5 / count) ** -0.5, solution.family.widths / 5]
        )
        self.parameters = np.arange(len(self.scales) - len(solution.x), len(self.scales))

    @property
    def origin(self) -> np.ndarray:
        return np.zeros(len(self.scales))

    def heading(self, u: np.ndarray) -> Tangent:
        nodes, stretches, x = np.split(u * self.scales, [self.node_scales.size, self.parameters[0]])
        changes = np.zeros_like(self.anchor.solution.nodes)
        changes[:, self.present] = nodes.reshape(self.node_scales.shape)
        return Tangent(nodes=changes, stretches=stretches if self.stretches else np.zeros(len(changes)), x=x)

    def vector(self, heading: Tangent) -> np.ndarray:
        parts = heading.nodes[:, self.present].ravel(), heading.stretches[: self.stretches], heading.x
        return np.concatenate(parts) / self.scales

    def evaluated(self, u: np.ndarray) -> DefiningSystem:
        if not u.any():
            return self.anchor
        (family, nodes, durations, x) = self.anchor.solution
        change = self.heading(u)
        return self.anchor.at(
            Solution(
                family=family,
                nodes=nodes + change.nodes,
                durations=durations * np.exp(change.stretches),
                x=x + change.x,
            )
        )

    def along_parameter(self, parameter: int) -> np.ndarray:
        return np.eye(1, len(self.scales), self.parameters[parameter])[0]
