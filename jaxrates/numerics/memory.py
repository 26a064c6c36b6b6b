"""Refusing a result that could not be held."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax


@functools.cache
def _capacity() -> float:
    """In bytes: that of the accelerators, or else of the machine or its container."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit * jax.device_count()
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows does not say
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits) * jax.process_count()


def check_room(what: str, size: int, advice: str) -> None:
    """Results of `size` bytes may need as much again while they are put together."""
    if 2 * size > (capacity := _capacity()):
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, which is more than half of the "
            f"{capacity / 1e9:,.1f} GB of memory. {advice}"
        )
