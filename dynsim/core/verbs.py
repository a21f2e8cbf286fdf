"""What holds for the length of every public verb."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import jax
import numpy as np

from dynsim.core.errors import DynsimError
from dynsim.core.options import Arguments, Result, with_options
from dynsim.core.platforms import has_float64, host_device
from dynsim.core.snapshots import checking_once


def verb(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a public function that computes with a model."""

    function = with_options(function)

    @functools.wraps(function)
    def guarded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if not jax.dtypes.canonicalize_dtype(float) == np.float64:
            raise DynsimError(
                "JAX's 64-bit mode has been turned off, and dynsim keeps time in float64.",
                remedy='Turn it on with jax.config.update("jax_enable_x64", True). '
                'For single precision, pass precision="float32".',
            )
        with checking_once(), numerical_context():
            return function(*arguments, **keywords)

    return guarded


@contextmanager
def numerical_context() -> Iterator[None]:
    """The settings of JAX and NumPy that dynsim computes under. Each thread has its own, and so enters this itself.

    Overflow and NaN are ordinary in a search, and are reported as statuses. NumPy's warnings would only repeat that.
    """
    placement = nullcontext() if has_float64(jax.default_backend()) else jax.default_device(host_device())
    with placement, jax.enable_x64(True), np.errstate(all="ignore"):
        yield
