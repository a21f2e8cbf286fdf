"""How a call's members are cut into chunks."""

import math

from dynsim.core.checks import whole_number
from dynsim.core.messages import option
from dynsim.core.tiling import Tiling
from dynsim.engine.devices import visible
from dynsim.engine.settings import Placement
from dynsim.runs.work import Call

_CHUNKS_IN_A_RUN = 64
"""The number aimed at: enough to share among workers, and for a run that is killed to lose little."""

_CHUNK_BYTES = 2**24
"""The largest results of one chunk, which a worker holds and a reader of the store loads at once."""

_ACCELERATOR_CHUNK_BYTES = 16 * _CHUNK_BYTES
"""The same where a chunk must be large enough to fill accelerators."""

_MEMBERS_PER_ACCELERATOR = 2**18
"""As many as the `xla` engine runs side by side on one. A smaller chunk would leave lanes idle."""


def is_divided(options: Placement) -> bool:
    """Whether the user has asked for chunks."""
    return any(options.get(name) is not None for name in Placement.__annotations__)


def tiling_for(call: Call, options: Placement, member_bytes: int) -> Tiling:
    """The chunks of a new run. They do not follow the number of workers, so that results do not either.

    Args:
        call: What is to be computed.
        options: Where the user wants it computed and kept.
        member_bytes: The size of one member's results.
    """
    shape = tuple(call.sizes.values())
    count = math.prod(shape)
    most = call.most or count
    chunk_size = options.get("chunk_size")
    if not call.divisible:
        return Tiling(shape, shape)
    if chunk_size is not None:
        return Tiling.of(shape, whole_number(chunk_size, option("chunk_size")))
    if not is_divided(options):
        return Tiling.of(shape, most)

    wanted = max(math.ceil(count / _CHUNKS_IN_A_RUN), call.fewest)
    room = _CHUNK_BYTES
    is_local = options.get("client") is None
    accelerators = sum(device.is_accelerator for device in visible()) if is_local else 0
    if accelerators:
        wanted = max(wanted, _MEMBERS_PER_ACCELERATOR * accelerators)
        room = _ACCELERATOR_CHUNK_BYTES
    return Tiling.of(shape, min(wanted, most, room // max(member_bytes, 1)))
