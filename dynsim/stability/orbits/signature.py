"""A cheap signature of an orbit, which tells roughly whether two trajectories follow the same one.

It does not depend on the phase. Equal signatures prove nothing: they only say which orbits are worth comparing exactly.
"""

import numpy as np
from jaxtyping import Bool, Float

Signatures = Float[np.ndarray, "*orbit entry"]


def signature(
    middle: Float[np.ndarray, "*orbit coordinate"],
    spread: Float[np.ndarray, "*orbit coordinate"],
    missing: Bool[np.ndarray, "*orbit state"],
) -> Signatures:
    """The signatures of any number of orbits. Values far above 1, such as deep logarithms, count by their ratios.

    Args:
        middle: Each coordinate's mean or midrange, measured from the origin in its scale. 0 for a missing species.
        spread: Its standard deviation or half its range, likewise.
        missing: The species that the orbit lacks. Orbits that differ in these are at least 1 apart.
    """
    return np.concatenate([np.arcsinh(middle), np.arcsinh(spread), missing], axis=-1)


def signature_distance(first: Signatures, second: Signatures) -> Float[np.ndarray, " *orbit"]:
    """The largest difference between the entries of two signatures, with broadcasting."""
    return np.abs(first - second).max(axis=-1)


def distance_in_scales(first: Signatures, second: Signatures) -> Float[np.ndarray, " *orbit"]:
    """The same without the ratios. It does not depend on a population's units, which shift its logarithm."""
    return signature_distance(np.sinh(first), np.sinh(second))
