"""How much work a device takes at a time, and refusing a result that it could not hold.

Chunks of a batch, tiles of a book and blocks of paths are each tuned, where they are defined, to a
CPU's cache. An accelerator needs far more to keep it busy, so it takes a multiple of each, which
follows from its memory. No figure depends on that multiple, except by rounding.
"""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxrates.core.devices import committed_elsewhere, hardware, hardware_of

_BYTES_FOR_A_CPU_CHUNK = 2**29
"""The accelerator's memory that is set aside for each CPU's chunk that it takes, which is 512 MiB.

The largest chunk at default settings, that of finite differences, needs about a quarter of it. The
rest is for the batch and its results. See `test_a_widened_chunk_leaves_most_of_the_memory_free`.
"""

_MOST_WIDENING = 64
"""A block of 4,096 paths then has 262,144, about as many as a large GPU runs threads at once."""

_ASSUMED_BYTES = 2**32
"""The memory of an accelerator that does not report it, which is 4 GiB."""

_FEW_CASES, _CAUTION = 32, 8
"""A chunk of fewer cases than the first is widened less, by a factor of the second.

Its cases are large, such as grids of two factors, and a user's settings can make them far larger.
So is a chunk whose cases keep every step for their derivatives.
"""


def device_widening() -> int:
    """How many times as much as a CPU the default device takes at once. It is a power of two."""
    if not (device := hardware()).is_accelerator:
        return 1
    chunks = (device.memory or _ASSUMED_BYTES) // _BYTES_FOR_A_CPU_CHUNK
    return min(2 ** (max(chunks, 1).bit_length() - 1), _MOST_WIDENING)


def chunk_for_device(chunk: int, *, with_derivatives: bool = False) -> int:
    """How many cases the default device takes at a time, where a CPU takes `chunk`."""
    caution = _CAUTION if with_derivatives or chunk < _FEW_CASES else 1
    return chunk * max(device_widening() // caution, 1)


def blocks_for_device(blocks: int, fullness: float) -> int:
    """How many of so many blocks of paths the default device simulates side by side.

    `fullness` is a block's size over that which suits a CPU's cache, and is above 1 if paths have
    very many steps. The blocks are shared evenly among the fewest turns, so few are spare.
    """
    most = max(int(device_widening() / max(fullness, 1)), 1)
    return math.ceil(blocks / math.ceil(blocks / most))


def check_room(what: str, size: int, advice: str, shared_like: PyTree = None) -> None:
    """Refuse a result of `size` bytes if it would take more than half of the memory.

    A result may need as much again while it is put together. It lies on one device, unless it is
    `shared_like` a mesh or some sharded arrays.
    """
    if 2 * size > (capacity := _capacity(shared_like)):
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, which is more than half of the "
            f"{capacity / 1e9:,.1f} GB of memory. {advice}"
        )


def _capacity(shared_like: PyTree) -> float:
    """The bytes of memory on the accelerators that share a result, or else on their machines."""
    leaves = jax.tree.leaves(shared_like)
    parts, device = max(map(_parts, leaves), default=1), committed_elsewhere(leaves)
    if limit := (hardware() if device is None else hardware_of(device)).memory:
        return limit * parts
    return _host_bytes() * math.ceil(parts / jax.local_device_count())


def _parts(leaf: object) -> int:
    """How many pieces a mesh or an array is split into. Under `jit`, only the mesh is known."""
    if isinstance(leaf, Mesh):
        return leaf.size
    if isinstance(leaf, jax.core.Tracer):
        return max(jax.typeof(leaf).sharding.mesh.size, jax.sharding.get_abstract_mesh().size, 1)
    if isinstance(leaf, jax.Array) and leaf.size:
        return leaf.size // math.prod(leaf.sharding.shard_shape(leaf.shape))
    return 1


@functools.cache
def _host_bytes() -> float:
    """The machine's physical memory, or its container's limit if that is lower."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows does not say
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)
