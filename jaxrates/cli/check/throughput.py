"""How many prices a device gives in a second, in batches of several sizes."""

import statistics
import time
from typing import NamedTuple

import numpy as np

from jaxrates.cli.check.agreement import difference
from jaxrates.cli.check.cases import INPUTS, Case
from jaxrates.cli.check.targets import Target

_GROWTH = 32
SIZES = tuple(_GROWTH**power for power in range(5))

_SECONDS_OF_CALLS, _LONGEST_CALL = 0.2, 2.0
"""A batch is priced again for so many seconds, and is not tried if one call may exceed these."""


class Timing(NamedTuple):
    """The median seconds of a warm call, and the `difference` of its prices from the reference."""

    seconds: float
    difference: float


def timed(case: Case, target: Target, size: int, reference: np.ndarray) -> Timing:
    """Time plain calls of `price` on a batch of this size, with each result fetched to the host.

    Its members repeat those that have `reference` prices, so that all of them can be checked.
    """
    members = np.arange(size) % len(reference)
    with target.in_use():
        price = case.pricer(INPUTS[:, members].astype(target.precision))
        prices, calls = target.fetched(price()), list[float]()
        while sum(calls) < _SECONDS_OF_CALLS:
            start = time.perf_counter()
            np.asarray(price())
            calls.append(time.perf_counter() - start)
    # The reference itself leads both rows, so that every size has the same largest price.
    found, expected = (np.append(reference, each) for each in (prices, reference[members]))
    return Timing(statistics.median(calls), difference(found, expected))


def is_next_too_slow(seconds: list[float]) -> bool:
    """Whether the next size would take too long, after calls of the smaller ones took so long.

    Until a device is full, a call's time hardly grows with its batch. So the next step is taken to
    be four times as steep as the last, and at most in proportion to the size.
    """
    if not seconds:
        return False
    last_step = seconds[-1] / seconds[-2] if seconds[1:] else 1
    return seconds[-1] * min(4 * max(last_step, 1), _GROWTH) > _LONGEST_CALL


def is_out_of_memory(error: BaseException) -> bool:
    """XLA has no class for this, so its message must tell."""
    text = str(error).lower()
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text
