"""The one-dimensional map by which Söderbacka models his system's return map."""

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from dynsim.core.checks import real_array, real_number, whole_number
from dynsim.core.errors import DynsimError
from dynsim.core.messages import option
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
    """-x_c and x_c, where `soderbacka_map` has its maximum and its minimum."""
    k = parameters(model, soderbacka_map, params).k
    if (k > -4).any():
        raise DynsimError(f"At k = {k.max():g} the map rises everywhere, with no critical point. Choose k <= -4.")
    minimum = np.arccosh(-k / 2 - 1)
    return np.array([-minimum, minimum])


def map_bimodal_range(model: Model, **params: ArrayLike) -> np.ndarray:
    """b_1 and k/2, between which b must lie for two attractors to coexist. Empty unless k < -10.936."""
    minimum = map_critical_points(model, **params)[1]
    return np.array([2 * minimum - 1 - np.exp(minimum), parameters(model, soderbacka_map, params).k / 2])


def map_symbols(model: Model, start: ArrayLike, count: int | None = None) -> str:
    """A symbol for each point: m up to -x_c, p from x_c, and 0 between.

    The points are the first `count` of the orbit from `start`. Without `count`, they are `start` itself, such
    as a cycle's `points`.
    """
    p = parameters(model, soderbacka_map)
    (low, high) = map_critical_points(model)
    if count is None:
        points = list(real_array(start, option("start")).ravel())
    else:
        points = [real_number(np.squeeze(start), option("start"))]
        for _ in range(whole_number(count, option("count")) - 1):
            points.append(p.b + points[-1] - p.k * expit(-points[-1]))
    return "".join("m" if x <= low else "p" if x >= high else "0" for x in points)


def map_from_flow(model: Model, eps_s: float, *, eps: float = 1.0, u0: float = 1.2, K4: float = 1.77) -> Model:
    """`soderbacka_map` with the (b, k) that approximate the return map of a `soderbacka` with small a and lambda.

    The prey counts as scarce below `eps` times lambda2, and as abundant above 1 - `eps_s`. The section is
    x + y = `u0`, and `K4` is the change of ln(y/x) while the prey collapses. The paper's b has the sign of
    its last term reversed, and adds m to K_x and K_y where it should multiply them.
    """
    p = parameters(model, soderbacka)
    u0 = real_number(u0, option("u0"), positive=True)
    K4 = real_number(K4, option("K4"))
    s = np.array([real_number(eps, option("eps")) * p.lambda2, 1 - real_number(eps_s, option("eps_s"))])
    if not 0 < s[0] < s[1] < 1:
        raise DynsimError("The prey must recover from eps * lambda2 to 1 - eps_s, within (0, 1). Choose both small.")
    if min(vars(p).values()) <= 0 or max(p.lambda1, p.lambda2) >= 1:
        raise DynsimError("The model map needs positive parameters, with lambda1 and lambda2 below 1. Choose such.")

    def growth_during_recovery(a: float, level: float, m: float) -> float:
        terms = (level + a) / (a + a**2) * np.log(s + a) - level / a * np.log(s) - (1 - level) / (1 + a) * np.log(1 - s)
        return m * (terms[1] - terms[0])

    K = growth_during_recovery(p.a2, p.lambda2, p.m2) - growth_during_recovery(p.a1, p.lambda1, p.m1)
    ratio = p.lambda1 * p.m1 / (p.lambda2 * p.m2)
    gamma = p.a1 / (p.a2 * ratio)
    alpha = p.m2 * (1 - p.lambda2) * (1 + p.a1) / (p.m1 * (1 - p.lambda1) * (1 + p.a2))
    scale = (gamma - alpha) * u0 / p.a1
    return soderbacka_map.with_params(b=K + K4 - scale * ratio, k=scale * (1 - ratio))
