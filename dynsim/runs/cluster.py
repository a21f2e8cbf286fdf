"""Computing chunks on a Dask cluster. This is the only module that needs `distributed`."""

import contextlib
import os
import pickle
import queue
import secrets
import sys
import sysconfig
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from pathlib import Path
from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np

from dynsim.core.errors import DynsimError, warn
from dynsim.core.messages import Message, option
from dynsim.core.snapshots import checking_once
from dynsim.core.verbs import numerical_context
from dynsim.core.version import __version__
from dynsim.engine.devices import SINGLE_CORE
from dynsim.runs.wording import CALL

try:
    import cloudpickle
    import distributed
except ImportError as error:
    raise DynsimError(
        "A cluster needs Dask.", remedy='Install it with `pip install ".[cluster]"` in dynsim\'s folder.'
    ) from error

Result = TypeVar("Result")
_SAME_PACKAGES = (
    "Install the same versions of Python, dynsim and the model's imports on the scheduler and every worker."
)

_KEPT_CALLS = 4
"""The calls that a worker remembers. Nobody tells it when one ends, and a few may share a cluster at once."""

_SECONDS_BETWEEN_POLLS = 1.0
"""While no chunk finishes, the scheduler is asked this often whether any worker is left."""


class _ReceivedCall(NamedTuple):
    """A call as a worker knows it."""

    function: Callable[[int], object]
    stop: np.ndarray
    """The byte that stops its jobs."""


_received: OrderedDict[str, _ReceivedCall] = OrderedDict()
"""On a worker, by the calls' keys. Dask's tasks share only their process, and a function that each of them unpickled
anew would be compiled anew."""
_receiving = threading.Lock()


def checked_client(client: object) -> distributed.Client:
    """The user's `client`, if it can take work."""
    if not isinstance(client, distributed.Client):
        raise DynsimError(
            option("client") + f" must be a distributed.Client, but is {client!r:.60}.",
            remedy="Write client=distributed.Client(...), with a cluster or a scheduler's address.",
        )
    if client.asynchronous or client.status != "running":
        state = "asynchronous" if client.asynchronous else client.status
        raise DynsimError(f"The Dask client is {state}.", remedy="Give an open, synchronous one.")
    return client


def connected(address: str) -> distributed.Client:
    """A client of the scheduler at `address`."""
    try:
        return distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise DynsimError(
            f"Cannot reach a Dask scheduler at '{address}': {error}.",
            remedy="Start one with `dask scheduler`, and give the address that it prints.",
        ) from error


def spread(
    client: distributed.Client,
    function: Callable[[int], Result],
    check: Callable[[], None],
    numbers: list[int],
    keep: Callable[[int, Result], None],
) -> None:
    """Have the workers compute some chunks. Dask repeats what a dead worker had in hand.

    Args:
        client: The cluster.
        function: A chunk's result from its number. It is called on a worker.
        check: Is called once on each worker, before its first chunk.
        numbers: The chunks.
        keep: Is called here with each number and its result, in any order.
    """
    if not client.nthreads():
        warn("The cluster has no workers yet. The run waits for them.")

    call = secrets.token_hex(8)
    futures = []
    try:
        # Scattered data would die with the worker that holds it. A task's result is made again.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            parcel = client.submit(bytes, _packed((function, check)), key=f"dynsim-call-{call}")
        keys = [f"dynsim-{call}-{number}" for number in numbers]
        futures = client.map(_chunk, numbers, key=keys, call=call, parcel=parcel, version=__version__)
        for future in _as_completed(client, futures):
            with _explained():
                number, result = future.result()
            future.release()
            keep(number, result)
    except BaseException:
        with contextlib.suppress(Exception):
            if client.status == "running":
                client.cancel(futures)
                client.run(_stop, call, on_error="ignore")
        raise


def _as_completed(client: distributed.Client, futures: list[distributed.Future]) -> Iterator[distributed.Future]:
    """The futures as they finish, with a warning whenever the last worker is lost in the meantime."""
    finished: queue.SimpleQueue[distributed.Future] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)

    had_workers = _has_workers(client)
    for _ in futures:
        yield _next_finished(client, finished, had_workers=had_workers)
        had_workers = True


def _next_finished(
    client: distributed.Client, finished: queue.SimpleQueue[distributed.Future], *, had_workers: bool
) -> distributed.Future:
    while True:
        with contextlib.suppress(queue.Empty):
            return finished.get(timeout=_SECONDS_BETWEEN_POLLS)
        has_workers = _has_workers(client)
        if had_workers and not has_workers and client.status == "running":
            warn(
                "The cluster has lost its last worker, and the run waits for a new one.",
                "Start one, or stop the run: a store keeps its chunks.",
            )
        had_workers = has_workers


def _has_workers(client: distributed.Client) -> bool:
    """If the scheduler does not answer, the futures will say so."""
    with contextlib.suppress(Exception):
        return bool(client.nthreads())
    return True


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    """Say what a chunk's failure on the cluster means."""
    try:
        yield
    except DynsimError as error:
        raise DynsimError(error.cause, remedy=error.remedy) from None
    except distributed.KilledWorker as error:
        raise DynsimError(
            "Several workers died on one chunk, perhaps for want of memory.",
            remedy=Message("Give them more, or lower ", option("chunk_size"), "."),
        ) from error
    except CancelledError as error:
        raise DynsimError(
            "The scheduler was lost, or cancelled the run.",
            remedy=Message("Connect again and repeat the ", CALL, ". A store keeps its chunks."),
        ) from error
    except Exception as error:
        raise DynsimError(f"The cluster raised {type(error).__name__}: {error}.", remedy=_SAME_PACKAGES) from error


def _library_folders() -> tuple[str, ...]:
    """The standard library's, and those on the import path that packages have been installed into."""
    installed = [folder for folder in sys.path if folder and any(Path(folder).glob("*.dist-info"))]
    return tuple(os.path.join(folder, "") for folder in (sysconfig.get_paths()["stdlib"], *installed))


def _own_modules() -> list[ModuleType]:
    """The imported modules that are the user's own, and that cloudpickle would send by name."""
    libraries = _library_folders()
    left_alone = {"dynsim", "__main__", *cloudpickle.list_registry_pickle_by_value()}

    def is_own(name: str, module: object) -> bool:
        if not isinstance(module, ModuleType) or name != module.__name__:
            return False
        package, _, _ = name.partition(".")
        file = vars(module).get("__file__")
        return package not in left_alone and bool(file) and not str(file).startswith(libraries)

    return [module for name, module in list(sys.modules.items()) if is_own(name, module)]


def _packed(functions: object) -> bytes:
    """The user's own modules go by value: a worker may lack them, or worse, have an older copy."""
    own = _own_modules()
    try:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        with contextlib.suppress(Exception):  # a library that is installed from its source may not go by value
            return cloudpickle.dumps(functions)
    finally:
        for module in own:
            with contextlib.suppress(ValueError):
                cloudpickle.unregister_pickle_by_value(module)

    try:
        return cloudpickle.dumps(functions)
    except Exception as error:
        raise DynsimError(
            f"The model cannot be sent to the workers: {error}.",
            remedy="Let it read only numbers, arrays and functions.",
        ) from error


def _chunk(number: int, call: str, parcel: bytes, version: str) -> tuple[int, object]:
    """On a worker. Dask gives each of its threads a chunk, so each keeps to one core."""
    if version != __version__:
        raise DynsimError(f"A worker has dynsim {__version__}, and this process has {version}.", remedy=_SAME_PACKAGES)

    received = _unpacked(call, parcel)
    token = SINGLE_CORE.set(received.stop)
    try:
        with checking_once(), numerical_context():
            return number, received.function(number)
    finally:
        SINGLE_CORE.reset(token)


def _unpacked(call: str, parcel: bytes) -> _ReceivedCall:
    with _receiving:
        if call not in _received:
            function, check = pickle.loads(parcel)
            check()
            _received[call] = _ReceivedCall(function=function, stop=np.zeros(1, np.uint8))
        _received.move_to_end(call)
        if len(_received) > _KEPT_CALLS:
            _received.popitem(last=False)
        return _received[call]


def _stop(call: str) -> None:
    """On a worker."""
    received = _received.get(call)
    if received is not None:
        received.stop[0] = 1
