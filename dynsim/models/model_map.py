"""The one-dimensional map by which Söderbacka models his system's return map."""

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from dynsim.core.checks import real_array, real_number, whole_number
from dynsim.core.errors import DynsimError
from dynsim.core.model import Model, discrete
from dynsim.core.params import Params, State, Time
from dynsim.models.formulas import parameters
from dynsim.models.many_predators import soderbacka


@discrete(states=["x"], params={"b": -15.45, "k": -25.25}, box={"x": (-20, 15)})
def soderbacka_map(t: Time, x: State, p: Params) -> State:
    """The log ratio of two predators from one outbreak to the next; a 3-cycle and a 4-cycle coexist by default.

    G. J. Söderbacka, "Model map and multistability for a two predator–one prey system" (2023), equation (2).
    """
    return p.b + x - p.k * jax.nn.sigmoid(-x)


def map_critical_points(model: Model, **params: ArrayLike) -> np.ndarray:
    """Where `soderbacka_map` has its maximum and its minimum.

    Args:
        model: `soderbacka_map`, with k <= -4.
        **params: Parameters that differ from the model's. Arrays of them broadcast.

    Returns:
        -x_c and x_c along the first axis, where cosh x_c = -k/2 - 1.

    Example:
        >>> points = ds.models.map_critical_points(ds.models.soderbacka_map, k=-4.5)
        >>> np.exp(points).round(6).tolist()
        [0.5, 2.0]
    """
    k = parameters(model, soderbacka_map, params).k
    if (k > -4).any():
        raise DynsimError(
            f"At k = {k.max():g} the map rises everywhere, with no critical point.", remedy="Choose k <= -4."
        )
    x_c = np.arccosh(-k / 2 - 1)
    return np.array([-x_c, x_c])


def map_bimodal_range(model: Model, **params: ArrayLike) -> np.ndarray:
    """The range in which b must lie for two attractors of `soderbacka_map` to coexist. It is empty unless k < -10.936.

    Args:
        model: `soderbacka_map`, with k <= -4.
        **params: Parameters that differ from the model's. Arrays of them broadcast.

    Returns:
        b_1 = 2 x_c - 1 - exp(x_c) and k/2, along the first axis.

    Example:
        At k = -12.1, x_c is ln 10.

        >>> ds.models.map_bimodal_range(ds.models.soderbacka_map, k=-12.1).round(4).tolist()
        [-6.3948, -6.05]
    """
    _, x_c = map_critical_points(model, **params)
    k = parameters(model, soderbacka_map, params).k
    return np.array([2 * x_c - 1 - np.exp(x_c), k / 2])


def map_symbols(model: Model, start: ArrayLike, count: int | None = None) -> str:
    """The itinerary of an orbit of `soderbacka_map`: on which side of the critical points each of its points lies.

    Args:
        model: `soderbacka_map`, with k <= -4.
        start: The orbit's first point. Without `count`, all of its points, such as a cycle's `points`.
        count: How many points of the orbit to take.

    Returns:
        A symbol for each point: m up to -x_c, p from x_c, and 0 between.

    Example:
        By default x_c is 3.14, and 0 goes to b - k/2 = -2.825.

        >>> ds.models.map_symbols(ds.models.soderbacka_map, [-10, 0, 10])
        'm0p'
        >>> ds.models.map_symbols(ds.models.soderbacka_map, 0, count=2)
        '00'
    """
    p = parameters(model, soderbacka_map)
    _, x_c = map_critical_points(model)
    if count is None:
        points = list(real_array(start, "`start`").ravel())
    else:
        points = [real_number(np.squeeze(start), "`start`")]
        for _ in range(whole_number(count, "`count`") - 1):
            points.append(p.b + points[-1] - p.k * expit(-points[-1]))
    return "".join(_symbol(x, x_c) for x in points)


def _symbol(x: float, x_c: float) -> str:
    if x <= -x_c:
        return "m"
    return "p" if x >= x_c else "0"


def map_from_flow(model: Model, eps_s: float, *, eps: float = 1.0, u0: float = 1.2, K4: float = 1.77) -> Model:
    """The model map that approximates the return map of Söderbacka's system, for small a and lambda.

    The paper's b has the sign of its last term reversed, and adds m to K_x and K_y where it should multiply them.

    Args:
        model: `soderbacka`, with positive parameters and each lambda below 1.
        eps_s: The prey counts as abundant above 1 - `eps_s`.
        eps: It counts as scarce below `eps` times lambda2.
        u0: The section is x + y = `u0`.
        K4: The change of ln(y/x) while the prey collapses.

    Returns:
        `soderbacka_map` with its b and k set.

    Example:
        Between equal predators, all terms cancel but `K4`.

        >>> equal = ds.models.soderbacka.with_params(a1=0.1, a2=0.1, lambda1=0.1, lambda2=0.1)
        >>> round(float(ds.models.map_from_flow(equal, 0.1, K4=2).params["b"]), 6)
        2.0
    """
    p = parameters(model, soderbacka)
    u0 = real_number(u0, "`u0`", positive=True)
    K4 = real_number(K4, "`K4`")
    scarce = real_number(eps, "`eps`") * p.lambda2
    abundant = 1 - real_number(eps_s, "`eps_s`")
    if not 0 < scarce < abundant < 1:
        raise DynsimError(
            "The prey must recover from eps * lambda2 to 1 - eps_s, within (0, 1).", remedy="Choose both small."
        )
    if min(vars(p).values()) <= 0 or max(p.lambda1, p.lambda2) >= 1:
        raise DynsimError(
            "The model map needs positive parameters, with lambda1 and lambda2 below 1.", remedy="Choose such."
        )

    def growth_during_recovery(a: float, level: float, m: float) -> float:
        """A predator's gain in its logarithm: the integral of m (s - level) / ((s + a) s (1 - s))."""
        s = np.array([scarce, abundant])
        terms = (level + a) / (a + a**2) * np.log(s + a) - level / a * np.log(s) - (1 - level) / (1 + a) * np.log(1 - s)
        before, after = terms
        return m * (after - before)

    K = growth_during_recovery(p.a2, p.lambda2, p.m2) - growth_during_recovery(p.a1, p.lambda1, p.m1)
    ratio = p.lambda1 * p.m1 / (p.lambda2 * p.m2)
    gamma = p.a1 / (p.a2 * ratio)
    alpha = p.m2 * (1 - p.lambda2) * (1 + p.a1) / (p.m1 * (1 - p.lambda1) * (1 + p.a2))
    scale = (gamma - alpha) * u0 / p.a1
    return soderbacka_map.with_params(b=K + K4 - scale * ratio, k=scale * (1 - ratio))
