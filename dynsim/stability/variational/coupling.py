"""Scales for states that are all but 0, from their coupling to the others."""

import numpy as np

from dynsim.core.batches import STATE_KEY, TIME_KEY, compiled_function, in_blocks
from dynsim.core.members import Columns
from dynsim.core.system import System
from dynsim.stability.variational.derivatives import derivatives

_NUDGE = 0.1
"""In scales. It is long enough to show a coupling whose derivative happens to vanish."""
_LINEAR = 1e-6
"""A rate is linear in some states if its terms in them account for it, to within this share of their sizes."""
_SOME_TIME = 1.0
"""A forcing often vanishes at t = 0."""


def scales_without_noise(
    system: System,
    sizes: np.ndarray,
    z: np.ndarray,
    *,
    shared: Columns,
    own: Columns,
    trusted: np.ndarray,
    share: float,
) -> np.ndarray:
    """Scales from `sizes`. A state that is all but 0 takes its size from its coupling to the others.

    That is the size to which they could drive it, or else the one at which it would move them. Comparing sizes alone
    would take a state in small units for noise.

    Args:
        system: The equations.
        sizes: One for each state, or a row of them for each row of `z`.
        z: The states at which the coupling is measured.
        shared: The parameters that all rows of `z` have.
        own: Those that differ between the rows.
        trusted: The states whose sizes stand as they are.
        share: A state is all but 0 below this share of the size that its coupling suggests.
    """
    all_scales = np.atleast_2d(np.where(system.plain, sizes, system.scales(sizes))).copy()
    all_suspects = system.plain & ~trusted & (all_scales < share * all_scales.max(axis=1, keepdims=True))
    rows = np.flatnonzero(all_suspects.any(axis=1))
    if not len(rows):
        return system.scales(sizes, trusted=True)

    is_pooled = sizes.ndim == 1
    chosen = slice(None) if is_pooled else rows
    suspects = all_suspects[rows]
    y = system.to_values(z[chosen])
    own = {name: values[chosen] for name, values in own.items()}
    rates, jacobians = derivatives(system, _SOME_TIME, y, shared, own, per_capita=np.zeros(1, bool))

    is_undriven = _is_undriven(rates, jacobians, y, suspects)
    if is_pooled:
        is_undriven = np.array([is_undriven.all()])
    scales = np.where(is_undriven[:, None] & suspects, 0, all_scales[rows])

    differences = _differences(system, shared, own, y, _NUDGE * np.where(system.logarithmic, y, scales))
    couplings = np.nan_to_num(np.fmax(np.abs(jacobians), np.abs(differences)), posinf=0)
    if is_pooled:
        couplings = couplings.max(axis=0, keepdims=True)
        y = y.max(axis=0, keepdims=True)
    all_scales[rows] = _raised(np.where(system.logarithmic, y, scales), _gains(system, couplings), suspects, share)
    return system.scales(all_scales.reshape(sizes.shape), trusted=True)


def _is_undriven(rates: np.ndarray, jacobians: np.ndarray, y: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    """For each row, whether the suspects' equations are linear in them alone. They then have no size of their own."""
    terms = jacobians * np.where(suspects, y, 0)[:, None]
    is_linear = np.abs(rates - terms.sum(axis=2)) <= _LINEAR * np.abs(terms).sum(axis=2)
    return (is_linear | ~suspects).all(axis=1)


def _differences(system: System, shared: Columns, own: Columns, y: np.ndarray, nudges: np.ndarray) -> np.ndarray:
    """Jacobians at the states `y` from finite `nudges`."""
    count, size = y.shape
    states = (y[:, None] + np.eye(size + 1, size) * nudges[:, None]).reshape(-1, size)
    columns = {STATE_KEY: states, TIME_KEY: np.full(len(states), _SOME_TIME)}
    columns |= {name: np.repeat(values, size + 1, axis=0) for name, values in own.items()}
    rates = in_blocks(compiled_function(system), columns, shared, len(states)).reshape(count, size + 1, size)
    return (rates[:, :-1] - rates[:, -1:]).transpose(0, 2, 1) / np.where(nudges > 0, nudges, np.inf)[:, None]


def _gains(system: System, couplings: np.ndarray) -> np.ndarray:
    """How far a unit of each state moves the others in the model's shortest time: for a map, at most an iterate."""
    fastest = np.maximum(np.abs(np.linalg.eigvals(couplings)).max(axis=1), float(system.is_map))
    return couplings * ((1 - np.eye(system.size)) / np.where(fastest > 0, fastest, 1)[:, None, None])


def _raised(sizes: np.ndarray, gains: np.ndarray, suspects: np.ndarray, share: float) -> np.ndarray:
    """`sizes`, with those of the suspects that are noise replaced. Each pass goes one link further along a chain."""
    for _ in range(suspects.sum(axis=1).max()):
        driven = np.einsum("mij,mj->mi", gains, sizes)
        effects = (gains / np.where(suspects | (sizes == 0), np.inf, sizes)[..., None]).max(axis=1)
        noticeable = 1 / np.where(effects > 0, effects, np.inf)
        natural = np.where(driven > 0, driven, noticeable)
        is_noise = suspects & (sizes < share * natural)
        if not is_noise.any():
            break
        sizes = np.where(is_noise, natural, sizes)
        suspects = suspects & ~is_noise
    return sizes
