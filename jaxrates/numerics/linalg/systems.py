"""Symmetric linear systems of a few unknowns, as an optimiser's steps need.

A system has its own axes first, and any further axes run over many systems at once. That puts a
grid of several hundred systems along the axis that XLA vectorises. `small_matrices` has the other
convention, since a state's factors lie on a last axis.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

_WRITTEN_OUT = 6
"""The most unknowns whose elimination is written out. Its code grows as their cube."""


def is_definite(matrix: Array) -> Array:
    """Whether one symmetric matrix is positive definite: whether all its pivots are positive."""
    n = len(matrix)
    if n > _WRITTEN_OUT:
        return jnp.isfinite(jnp.linalg.cholesky(matrix)).all()
    rows = [{j: matrix[i, j] for j in range(i, n)} for i in range(n)]
    for i, row in enumerate(rows):
        for k in range(i + 1, n):
            rows[k] = {j: entry - row[k] / row[i] * row[j] for j, entry in rows[k].items()}
    return functools.reduce(jnp.logical_and, (row[i] > 0 for i, row in enumerate(rows)))


def solve_definite(
    matrix: Float[Array, "n n *systems"],
    right: Float[Array, "n *systems"],
    free: Bool[Array, "n ..."],
) -> Float[Array, "n *systems"]:
    """Solve a positive definite system for the `free` unknowns, with the others held at zero."""
    n = len(right)
    if n > _WRITTEN_OUT:
        identity = jnp.expand_dims(jnp.eye(n, dtype=right.dtype), range(2, matrix.ndim))
        matrix = jnp.where(free[:, None] & free[None], matrix, identity)
        matrices = jnp.moveaxis(matrix, (0, 1), (-2, -1))
        columns = jnp.moveaxis(right * free, 0, -1)[..., None]
        return jnp.moveaxis(jnp.linalg.solve(matrices, columns)[..., 0], -1, 0)

    # Gaussian elimination on the upper triangle, with the right-hand side as column n. Taking a
    # pivot's reciprocal as zero holds its unknown at zero, and keeps it out of the other rows.
    rows = [{j: matrix[i, j] for j in range(i, n)} | {n: right[i]} for i in range(n)]
    inverses = []
    for i, row in enumerate(rows):
        inverses.append(jnp.where(free[i], 1 / row[i], 0))
        for k in range(i + 1, n):
            factor = row[k] * inverses[i]
            rows[k] = {j: entry - factor * row[j] for j, entry in rows[k].items()}
    solution: dict[int, Array] = {}
    for i in reversed(range(n)):
        known = sum(rows[i][j] * value for j, value in solution.items())
        solution[i] = (rows[i][n] - known) * inverses[i]
    return jnp.stack([solution[i] for i in range(n)])


def schur_complement(matrix: Array, pivots: np.ndarray, free: Array) -> Array:
    """What is left of one symmetric system when those `pivots` that are `free` are eliminated.

    This is Gauss's elimination with no exchange of rows, which is stable if the pivots' block is
    positive definite. Their own rows and columns come out as zero, to rounding error.
    """

    def eliminate(rest: Array, k: int | Array | np.ndarray) -> Array:
        return rest - jnp.where(free[k], rest[:, k, None] * rest[k] / rest[k, k], 0)

    if len(pivots) <= _WRITTEN_OUT:
        return functools.reduce(eliminate, pivots.tolist(), matrix)
    return lax.scan(lambda rest, k: (eliminate(rest, k), None), matrix, pivots)[0]
