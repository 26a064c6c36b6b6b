"""Where a case runs: a device and a precision."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrates.core.devices import Device, posing_as_accelerator

_POSED_MEMORY = 2**33
"""The bytes that a CPU claims as it poses as an accelerator: those of a small GPU."""


class Target(NamedTuple):
    """A device, "float64" or "float32", and whether to take an accelerator's branches on a CPU."""

    device: Device
    precision: str
    poses: bool = False

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """In this thread, build and run everything here. With float32, JAX makes no float64."""
        with (
            jax.default_device(self.device),
            jax.enable_x64(self.precision == "float64"),
            posing_as_accelerator(_POSED_MEMORY) if self.poses else contextlib.nullcontext(),
        ):
            yield

    def fetched(self, result: Array) -> np.ndarray:
        """A result on the host, once it is seen to come from this device and in this precision."""
        if result.devices() != {self.device} or result.dtype != self.precision:
            raise RuntimeError(
                f"A result is in {result.dtype} on {result.devices()}, and should be in "
                f"{self.precision} on {self.device}."
            )
        return np.asarray(result)


def has_float64(device: Device) -> bool:
    """Whether the device adds in full double precision. Some refuse to, and some round early."""
    terms = np.float64(1), np.finfo(np.float64).eps
    try:
        with Target(device, "float64").in_use():
            return float(jax.lax.add(*terms)) == sum(terms)
    except (RuntimeError, TypeError, ValueError):
        return False
