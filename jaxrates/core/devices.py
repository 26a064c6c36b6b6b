"""Whether work will run on a CPU or on an accelerator. No other module asks JAX.

`jax.default_backend()` cannot say, since it ignores `jax.default_device` and arrays that are
committed to another device. An accelerator differs from a CPU here in these ways:

- It takes more members of a batch, and more paths, at a time (`memory.py`).
- A few kernels have a second form, with fewer and wider steps (`by_platform`).
- A batch is not shared among threads (`cores.py`), and no fit waits in a queue for others.
- No result is read back just to choose the next program (`inputs.is_on_host`).
- Its programs get none of the options that shorten a CPU's compilations (`programs.py`).

Under `posing_as_accelerator` a CPU does all that, so that they can be checked without one.
"""

import functools
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
from jax import lax
from jax.extend.backend import backends
from jaxtyping import PyTree

from jaxrates.core.placing import setting

Device: TypeAlias = Any
"""A `jax.Device`, which type checkers do not take for a class."""

ResultT = TypeVar("ResultT")


class Hardware(NamedTuple):
    """All that the library's choices may depend on.

    Attributes:
        platform: JAX's name for the kind of device, such as "cpu", "gpu" or "tpu".
        is_accelerator: whether it is anything but a CPU, or is a CPU that poses as such.
        memory: the bytes that JAX may use on an accelerator. None if it does not say, or on a CPU.
    """

    platform: str
    is_accelerator: bool
    memory: int | None


# It is part of the key of all JAX's caches, so a trace from inside a pose never serves outside it.
_pose: Any = jax.make_user_context(None)


def hardware() -> Hardware:
    """The default device's hardware, with regard to `jax.default_device` and to any pose."""
    return _pose.value or hardware_of(setting("jax_default_device"))


@functools.cache
def hardware_of(device: Device | str | None) -> Hardware:
    """The hardware of a device, or of the first device of a named or the default platform."""
    device = _resolved(device)
    if device.platform == "cpu":
        return Hardware("cpu", False, None)
    return Hardware(device.platform, True, (device.memory_stats() or {}).get("bytes_limit") or None)


def default_device() -> Device:
    """Where a call runs if none of its arrays is committed to a device."""
    return _resolved(setting("jax_default_device"))


def _resolved(device: Device | str | None) -> Device:
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def committed_elsewhere(leaves: Iterable[object]) -> Device | None:
    """The device that these arrays will draw a call to, if it is not of the default's platform.

    Under `jax.jit` an array's device is unknown, and so this is None.
    """
    if _has_one_platform():
        return None
    for leaf in leaves:
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            device = next(iter(leaf.sharding.addressable_devices), None)
            default = hardware_of(setting("jax_default_device"))
            return None if hardware_of(device).platform == default.platform else device
    return None


@functools.cache
def _has_one_platform() -> bool:
    return len(backends()) == 1


def export_platform() -> str | None:
    """The default device's platform as `jax.export` spells it, or None if that is not known."""
    platform = default_device().platform
    if platform == jax.default_backend():  # noqa: TID251
        return jax.export.default_export_platform()  # "cuda" or "rocm", where a device says "gpu"
    return "cpu" if platform == "cpu" else None


def by_platform(
    *arguments: PyTree, cpu: Callable[..., ResultT], accelerator: Callable[..., ResultT]
) -> ResultT:
    """One of two forms of a kernel, which must give the same result to rounding.

    The choice is made as the program is lowered, so it is right under `jax.jit` and `jax.export`.
    """
    if _pose.value is not None:
        return accelerator(*arguments)
    return lax.platform_dependent(*arguments, cpu=cpu, default=accelerator)  # noqa: TID251


def posing_as_accelerator(memory: int | None) -> AbstractContextManager[None]:
    """In this thread, make every choice as for an accelerator with so many bytes of memory."""
    return _pose(Hardware(hardware().platform, True, memory))
