"""Sums over a short axis, written out so that they fuse into one kernel."""

import functools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrates.numerics.workarounds import matmul, stored

_SHORT_SUM = 16
"""The most terms that are written out. Each adds to the program, and so to its compile time."""


def total(terms: Iterable[Array]) -> Array:
    """The sum of a few arrays, or over an array's short first axis, as one fused expression."""
    return functools.reduce(operator.add, terms)


def gram_matrix(
    rows: Float[Array, "n terms"], weights: Float[Array, " terms"]
) -> Float[Array, "n n"]:
    """Σₖ weightsₖ·rows[i, k]·rows[j, k]. A short sum is written out, which suits a batch."""
    if len(weights) > _SHORT_SUM:
        return matmul(rows * weights, rows.T)
    pairs = zip(jnp.unstack(rows, axis=-1), jnp.unstack(weights), strict=True)
    return stored(total((column * weight)[:, None] * column for column, weight in pairs))
