"""Sums over a short axis, written out so that they fuse into one kernel."""

import functools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrates.numerics.workarounds import matmul, stored, summed_together

_SHORT_SUM = 16
"""The most terms that are written out. Each adds to the program, and so to its compile time."""
_FEW_ROWS = 3
"""With no more rows, a Gram matrix is found sooner in one loop than by a call to a library."""


def total(terms: Iterable[Array]) -> Array:
    """The sum of a few arrays, or over an array's short first axis, as one fused expression."""
    return functools.reduce(operator.add, terms)


def gram_matrix(
    rows: Float[Array, "n terms"], weights: Float[Array, " terms"]
) -> Float[Array, "n n"]:
    """Σₖ weightsₖ·rows[i, k]·rows[j, k]. A short sum is written out, which suits a batch."""
    if len(weights) > _SHORT_SUM and len(rows) <= _FEW_ROWS:
        places = [(i, j) for i in range(len(rows)) for j in range(i + 1)]
        sums = summed_together(*(weights * rows[i] * rows[j] for i, j in places))
        entries, order = dict(zip(places, sums, strict=True)), range(len(rows))
        return jnp.array([[entries[max(i, j), min(i, j)] for j in order] for i in order])
    if len(weights) > _SHORT_SUM:
        return matmul(rows * weights, rows.T)
    pairs = zip(jnp.unstack(rows, axis=-1), jnp.unstack(weights), strict=True)
    return stored(total((column * weight)[:, None] * column for column, weight in pairs))
