"""What JAX's platforms can compute."""

from contextlib import AbstractContextManager

import jax

_APPLE = ("metal", "mps", "mtl")


def host_device() -> jax.Device:
    """The CPU, unless JAX has been told to leave it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def full_precision() -> AbstractContextManager[None]:
    """For tracing. By default a GPU rounds the operands of a float32 matrix product to 11 bits, and a TPU to 8."""
    return jax.default_matmul_precision("highest")


def has_float64(platform: str) -> bool:
    """Whether the platform computes in float64. A TPU only imitates it, with float32's range."""
    return platform != "tpu" and not is_apple_gpu(platform)


def is_apple_gpu(platform: str) -> bool:
    """Whether it is one of Apple's GPUs. They cannot even hold a float64, which every kernel keeps its time in."""
    return platform.lower() in _APPLE
