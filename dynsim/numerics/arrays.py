"""The type of code that serves both the host and a compiled step."""

from typing import TypeVar

import numpy as np
from jax import Array

AnyArray = TypeVar("AnyArray", Array, np.ndarray)
"""A JAX array or a NumPy array, the same throughout one call."""
