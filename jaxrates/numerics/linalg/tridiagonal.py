"""The solution of a diagonally dominant tridiagonal system, with no pivoting.

    before[i]·x[i − 1] + diagonal[i]·x[i] + after[i]·x[i + 1] = right[i]

The rows are on the first axis. A CPU uses Thomas's algorithm, which does least work. An accelerator
uses parallel cyclic reduction, which takes fewest steps.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrates.core.devices import by_platform

_Reduced: TypeAlias = tuple[Array, Array]
"""The ratio and the value of a row x[i] + ratio·x[i + 1] = value."""


@jax.jit
def solve_tridiagonal(before: Array, diagonal: Array, after: Array, right: Array) -> Array:
    """x, by the method that suits the device. The first `before` and the last `after` are ignored.

    JAX's own `lax.linalg.tridiagonal_solve` is avoided: a large batch of it, beside its own
    derivative, can hang on two cores.
    """
    system = before, diagonal, after, right
    return by_platform(*system, cpu=by_elimination, accelerator=by_reduction)


def by_elimination(before: Array, diagonal: Array, after: Array, right: Array) -> Array:
    """Thomas's algorithm: one sweep down the rows, and one back up.

    The first leaves each row as x[i] + ratio·x[i + 1] = value, and the second substitutes.
    """

    def eliminate(above: _Reduced, row: tuple[Array, ...]) -> tuple[_Reduced, _Reduced]:
        (ratio, value), (before, diagonal, after, right) = above, row
        pivot = diagonal - before * ratio
        reduced = after / pivot, (right - before * value) / pivot
        return reduced, reduced

    def substitute(below: Array, row: _Reduced) -> tuple[Array, Array]:
        ratio, value = row
        x = value - ratio * below
        return x, x

    zero = jnp.zeros_like(right[0])
    rows = lax.scan(eliminate, (zero, zero), (before, diagonal, after, right))[1]
    return lax.scan(substitute, zero, rows, reverse=True)[1]


def by_reduction(before: Array, diagonal: Array, after: Array, right: Array) -> Array:
    """Parallel cyclic reduction, in log₂ n steps over all the rows.

    Each step eliminates a row's two neighbours, which couples it to rows twice as far away. Once
    those lie beyond the ends, the row reads x[i] = right[i].
    """
    count = len(right)

    def reduce(level: Array, rows: Array) -> Array:
        """`rows` stacks before, after and right, each divided by the diagonal."""
        padded = jnp.pad(rows, [(0, 0), (count, count), *[(0, 0)] * (rows.ndim - 2)])
        reach = 1 << level
        above, below = (
            lax.dynamic_slice_in_dim(padded, count + shift, count, 1) for shift in (-reach, reach)
        )
        up, down = rows[0] * above, rows[1] * below
        return jnp.stack([-up[0], -down[1], rows[2] - up[2] - down[2]]) / (1 - up[1] - down[0])

    rows = jnp.stack(jnp.broadcast_arrays(before, after, right)) / diagonal
    return lax.fori_loop(0, (count - 1).bit_length(), reduce, rows)[2]
