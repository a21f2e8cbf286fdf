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
from typing import TypeVar

import numpy as np

from dynsim.core.errors import DynsimError, warn
from dynsim.core.snapshots import checking_once
from dynsim.core.verbs import numerical_context
from dynsim.core.version import __version__
from dynsim.engine.devices import SINGLE_CORE

try:
    import cloudpickle
    import distributed
except ImportError as error:
    raise DynsimError(
        'A cluster needs Dask. Install it with `pip install ".[cluster]"` in dynsim\'s folder.'
    ) from error

Result = TypeVar("Result")
_SAME_PACKAGES = (
    "Install the same versions of Python, dynsim and the model's imports on the scheduler and every worker."
)
_KEPT_CALLS = 4
_SECONDS_BETWEEN_LOOKS = 1.0
_received: OrderedDict[str, tuple[Callable[[int], object], np.ndarray]] = OrderedDict()
"""On a worker: each call's function, unpickled once so that it compiles once, and the byte that stops it."""
_receiving = threading.Lock()


def checked_client(client: object) -> distributed.Client:
    if not isinstance(client, distributed.Client):
        raise DynsimError(
            f"`client` must be a distributed.Client, but is {client!r:.60}. Write client=distributed.Client(...), "
            "with a cluster or a scheduler's address."
        )
    if client.asynchronous or client.status != "running":
        state = "asynchronous" if client.asynchronous else client.status
        raise DynsimError(f"The Dask client is {state}. Give an open, synchronous one.")
    return client


def connected(address: str) -> distributed.Client:
    try:
        return distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise DynsimError(
            f"Cannot reach a Dask scheduler at '{address}': {error}. Start one with `dask scheduler`, and give the "
            "address that it prints."
        ) from error


def spread(
    client: distributed.Client,
    function: Callable[[int], Result],
    check: Callable[[], None],
    numbers: list[int],
    keep: Callable[[int, Result], None],
) -> None:
    """Have the workers call `function` with each of the `numbers`, after one `check`.

    Dask repeats what a dead worker had in hand.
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
        while True:
            try:
                future = finished.get(timeout=_SECONDS_BETWEEN_LOOKS)
                break
            except queue.Empty:
                has_workers = _has_workers(client)
            if had_workers and not has_workers and client.status == "running":
                warn(
                    "The cluster has lost its last worker, and the run waits for a new one. Start one, or stop the "
                    "run: a store keeps its chunks."
                )
            had_workers = has_workers
        had_workers = True
        yield future


def _has_workers(client: distributed.Client) -> bool:
    """If the scheduler does not answer, the futures will say so."""
    with contextlib.suppress(Exception):
        return bool(client.nthreads())
    return True


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except DynsimError as error:
        raise DynsimError(str(error)) from None
    except distributed.KilledWorker as error:
        raise DynsimError(
            "Several workers died on one chunk, perhaps for want of memory. Give them more, or lower `chunk_size`."
        ) from error
    except CancelledError as error:
        raise DynsimError(
            "The scheduler was lost, or cancelled the run. Connect again and repeat the call. A store keeps its chunks."
        ) from error
    except Exception as error:
        raise DynsimError(f"The cluster raised {type(error).__name__}: {error}. {_SAME_PACKAGES}") from error


def _library_folders() -> tuple[str, ...]:
    """The standard library's, and those on the import path that packages have been installed into."""
    installed = [folder for folder in sys.path if folder and any(Path(folder).glob("*.dist-info"))]
    return tuple(os.path.join(folder, "") for folder in (sysconfig.get_paths()["stdlib"], *installed))


def _packed(functions: object) -> bytes:
    """The user's own modules go by value: a worker may lack them, or worse, have an older copy."""
    libraries = _library_folders()
    own = [
        module
        for name, module in list(sys.modules.items())
        if isinstance(module, ModuleType)
        and name == module.__name__
        and name.partition(".")[0] not in ("dynsim", "__main__", *cloudpickle.list_registry_pickle_by_value())
        and not (vars(module).get("__file__") or libraries[0]).startswith(libraries)
    ]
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
            f"The model cannot be sent to the workers: {error}. Let it read only numbers, arrays and functions."
        ) from error


def _chunk(number: int, call: str, parcel: bytes, version: str) -> tuple[int, object]:
    """On a worker. Dask gives each of its threads a chunk, so each keeps to one core."""
    if version != __version__:
        raise DynsimError(f"A worker has dynsim {__version__}, and this process has {version}. {_SAME_PACKAGES}")
    with _receiving:
        if call not in _received:
            function, check = pickle.loads(parcel)
            check()
            _received[call] = function, np.zeros(1, np.uint8)
        _received.move_to_end(call)
        function, stop = _received[call]
        if len(_received) > _KEPT_CALLS:
            _received.popitem(last=False)
    token = SINGLE_CORE.set(stop)
    try:
        with checking_once(), numerical_context():
            return number, function(number)
    finally:
        SINGLE_CORE.reset(token)


def _stop(call: str) -> None:
    if received := _received.get(call):
        received[1][0] = 1
