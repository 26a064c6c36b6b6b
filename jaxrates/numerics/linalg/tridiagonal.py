"""One diagonally dominant system: before·x[i − 1] + diagonal·x[i] + after·x[i + 1] = right."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.jit
def solve_tridiagonal(before: Array, diagonal: Array, after: Array, right: Array) -> Array:
    """By the method that suits the device. The first `before` and the last `after` are ignored.

    A large batch of `lax.linalg.tridiagonal_solve` beside its own derivative can hang on two cores.
    """
    system = before, diagonal, after, right
    return lax.platform_dependent(*system, cpu=by_elimination, default=by_reduction)


def by_elimination(before: Array, diagonal: Array, after: Array, right: Array) -> Array:
    """Thomas's method: the least work, but two steps for each row, one after another."""

    def eliminate(above: tuple[Array, Array], row: Any) -> Any:
        before, diagonal, after, right = row
        pivot = diagonal - before * above[0]
        reduced = after / pivot, (right - before * above[1]) / pivot
        return reduced, reduced

    def substitute(below: Array, row: tuple[Array, Array]) -> Any:
        return (row[1] - row[0] * below,) * 2

    zero = jnp.zeros_like(right[0])
    rows = lax.scan(eliminate, (zero, zero), (before, diagonal, after, right))[1]
    return lax.scan(substitute, zero, rows, reverse=True)[1]


def by_reduction(before: Array, diagonal: Array, after: Array, right: Array) -> Array:
    """Parallel cyclic reduction, in log₂ n steps over all the rows.

    Each step takes a row's two neighbours out of it, which leaves it with ones twice as far away.
    """
    count = len(right)

    def reduce(level: Array, rows: Array) -> Array:
        padded, reach = (
            jnp.pad(rows, [(0, 0), (count, count), *[(0, 0)] * (rows.ndim - 2)]),
            1 << level,
        )
        above, below = (
            lax.dynamic_slice_in_dim(padded, count + shift, count, 1) for shift in (-reach, reach)
        )
        up, down = rows[0] * above, rows[1] * below
        return jnp.stack([-up[0], -down[1], rows[2] - up[2] - down[2]]) / (1 - up[1] - down[0])

    rows = jnp.stack(jnp.broadcast_arrays(before, after, right)) / diagonal
    return lax.fori_loop(0, (count - 1).bit_length(), reduce, rows)[2]
