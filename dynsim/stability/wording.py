"""States and spectra in words."""

from collections.abc import Sequence

import numpy as np

from dynsim.numerics.multipliers import multipliers_from

_LARGEST_LOG = 700
"""A float overflows at e^709.8 and loses digits below e^-708.4, so a multiplier beyond this stays a logarithm."""


def format_state(names: Sequence[str], values: np.ndarray) -> str:
    """A state for reading, such as "x = 1, y = 0.5"."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))


def format_numbers(values: np.ndarray) -> str:
    """Real and complex numbers for reading, each conjugate pair once."""
    return ", ".join(_number(value) for value in np.asarray(values, complex) if not value.imag < 0) or "none"


def format_multipliers(logs: np.ndarray) -> str:
    """`format_numbers` from logarithms, with a size beyond a float's range written as exp(...)."""
    texts = []
    for log, value in zip(logs, multipliers_from(logs), strict=True):
        if _LARGEST_LOG < abs(log.real) < np.inf:
            texts.append(_exponential(log))
        elif not value.imag < 0:
            texts.append(_number(value))
    return ", ".join(texts) or "none"


def _exponential(log: complex) -> str:
    if log.imag == 0:
        return f"exp({log.real:.7g})"
    if abs(log.imag) == np.pi:
        return f"-exp({log.real:.7g})"
    return f"exp({log:.7g})"


def _number(value: complex) -> str:
    real = f"{value.real + 0.0:.7g}"  # adding 0 drops the sign of -0
    return f"{real} ± {value.imag:.7g}i" if value.imag else real
