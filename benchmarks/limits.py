"""How fast this machine could do a case, if its algorithm's bare work were all that there was."""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.timing import duration, medians
from jaxrates.simulation.draws import independent


class Work(NamedTuple):
    """Counts, for one member of a batch. A normal distribution counts as one exponential."""

    exponentials: float = 0
    flops: float = 0
    normals: float = 0
    reads: float = 0  # of float64 numbers that are not in the processor's nearest caches
    writes: float = 0  # of them into memory that the system must first supply

    def distance(self, seconds):
        """This time in units of the limit, and the work that makes up most of that."""
        costs = np.multiply(self, unit_costs())
        ratio = seconds / costs.sum()
        return f"{ratio:.{int(ratio < 10)}f}× ({self._fields[costs.argmax()]})"


@cache
def unit_costs():
    """The seconds for one of each, in a large compiled operation that does nothing else."""
    size = 2**20
    rows, square = list(jnp.ones((5, size))), jnp.ones((1024, 1024))

    def exponentials(x):
        for _ in range(8):
            x = jnp.exp(-x)
        return x

    def normals(key):
        return independent(key, jnp.arange(4096, dtype=jnp.uint32), size // 4096).normals

    jobs = (
        (exponentials, rows[0], 8 * size),
        (lambda a: jnp.matmul(a, a, precision="highest"), square, 2 * 1024**3),
        (normals, jax.random.key(0), size),
        (sum, rows, 5 * size),
        (lambda x: jnp.full(8 * size, x), 1.0, 8 * size),
    )
    calls = [partial(jax.jit(function), argument) for function, argument, _ in jobs]
    return Work(*np.divide(medians(*calls, rounds=6), [count for *_, count in jobs]))


def summary():
    costs = unit_costs()
    return (
        f"An exponential took {duration(costs.exponentials)}, a normal draw "
        f"{duration(costs.normals)}, reading a number {duration(costs.reads)} and writing one to "
        f"fresh memory {duration(costs.writes)}. A matrix product ran at "
        f"{1e-9 / costs.flops:.0f} GFLOP/s."
    )
