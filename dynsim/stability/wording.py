"""States and spectra in words."""

from collections.abc import Sequence

import numpy as np

from dynsim.numerics.multipliers import multipliers_from


def format_state(names: Sequence[str], values: np.ndarray) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))


def format_numbers(values: np.ndarray) -> str:
    """Real and complex numbers for reading, each conjugate pair once."""
    return ", ".join(_number(value) for value in np.asarray(values, complex) if not value.imag < 0) or "none"


def format_multipliers(logs: np.ndarray) -> str:
    """`format_numbers` from logarithms, with a size beyond a float's range written as exp(...)."""
    texts = []
    for log, value in zip(logs, multipliers_from(logs), strict=True):
        if 700 < abs(log.real) < np.inf:
            sign = {0: "", np.pi: "-"}.get(abs(log.imag))
            texts.append(f"exp({log:.7g})" if sign is None else f"{sign}exp({log.real:.7g})")
        elif not value.imag < 0:
            texts.append(_number(value))
    return ", ".join(texts) or "none"


def _number(value: complex) -> str:
    return f"{value.real + 0.0:.7g}" + (f" ± {value.imag:.7g}i" if value.imag else "")
