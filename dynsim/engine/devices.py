"""The cores and accelerators that this process may use, and which of them a job gets."""

import os
from collections import Counter
from contextvars import ContextVar
from typing import NamedTuple

import jax
import numpy as np

from dynsim.core.platforms import has_float64, host_device, is_apple_gpu

FEWEST_MEMBERS = 1024
"""`engine="auto"` keeps a smaller job on the CPU. An accelerator would take longer to start each step."""

_UNKNOWN_MEMORY = 4 * 2**30
"""The bytes assumed of a device that does not say. If it has fewer, the `xla` engine halves its chunks."""

SINGLE_CORE: ContextVar[np.ndarray | None] = ContextVar("dynsim_single_core", default=None)
"""Set, to the byte that stops its jobs, in a thread that is to keep to one core because others fill the rest."""


class Device(NamedTuple):
    """One of JAX's devices, with what the choice of an engine needs to know of it."""

    handle: jax.Device
    platform: str
    kind: str
    memory: int
    """The bytes that JAX may take on an accelerator."""

    @property
    def is_accelerator(self) -> bool:
        return self.platform != "cpu"


def thread_count() -> int:
    """The cores that this process, or a Dask worker's thread, may use."""
    if SINGLE_CORE.get() is not None:
        return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def visible() -> list[Device]:
    """The devices of JAX's default platform."""
    return [_described(handle) for handle in jax.local_devices()]


def devices_for(precision: str, engine: str, count: float) -> tuple[list[Device], str]:
    """The devices on which `xla` would run `count` members, and why any accelerator is passed over.

    Args:
        precision: That of the job's states.
        engine: The one that the user asked for.
        count: The members of the whole run.
    """
    devices = visible()
    reason = _reason_to_pass_over(devices[0], precision, engine, count)
    if reason:
        return [_described(host_device())], reason
    return devices, ""


def listing(devices: list[Device]) -> str:
    """How many there are of each kind, in words."""
    return ", ".join(f"{count} × {kind}" for kind, count in Counter(device.kind for device in devices).items())


def _reason_to_pass_over(device: Device, precision: str, engine: str, count: float) -> str:
    if is_apple_gpu(device.platform):  # time is float64 in either precision
        return "Apple's GPUs have no float64"
    if not has_float64(device.platform) and precision == "float64":
        return "a TPU has no true float64"
    if device.is_accelerator and engine == "auto" and count < FEWEST_MEMBERS:
        return f"too few members for a {device.platform.upper()}"
    return ""


def _described(handle: jax.Device) -> Device:
    memory = (handle.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)
    return Device(handle=handle, platform=handle.platform, kind=handle.device_kind, memory=memory)
