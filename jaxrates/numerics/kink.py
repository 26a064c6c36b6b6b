"""The positive part of a smooth function that is known on evenly spaced nodes.

A sum over nodes of max(f, 0) is saw-toothed in the place of the kink, and has no curvature.
Averaging the kink over ten nodes mends both. The kernel is a cubic spline whose first seven
moments vanish (after Kreiss, Thomée and Widlund 1970), so it adds next to no bias of its own.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial

from jaxrates.numerics.extremes import larger
from jaxrates.numerics.linalg.linear import matmul, total
from jaxrates.numerics.special import horner, normal_cdf, normal_pdf, powers, stored

# The averaged ramp, at a distance a on its flat side, is Σ weight·(knot − a)₊⁵ over knots 1 to 5.
_WEIGHTS = (-1669 / 21600, 4369 / 151200, -541 / 100800, 1261 / 1814400, -41 / 907200)
_REACH = len(_WEIGHTS)


def positive_part(f: Array) -> Array:
    return jnp.where(f > 0, f, 0)


@jax.jit
def kink_correction(f: Array) -> Array:
    """What to add to max(f, 0) at each node, on the last axis, for the zero nearest the middle."""
    if f.ndim > 1 and len(f) == 1:  # mapped, its slices would become a gather and a scatter
        return kink_correction(f[0])[None]
    if f.ndim > 1:
        return jax.vmap(kink_correction)(f)
    count, dtype = len(f), f.dtype
    cell, middle = np.arange(count - 1), count // 2
    # Cells are ranked outward from the middle, so that an odd rank lies below it.
    ranks = np.where(cell < middle, 2 * (middle - cell) - 1, 2 * (cell - middle))
    ranks = np.where((cell >= _REACH - 1) & (cell < count - _REACH), ranks, 2 * count)
    rank = jnp.min(jnp.where((f[:-1] > 0) != (f[1:] > 0), ranks.astype(np.int32), 2 * count))
    found, left = rank < 2 * count, middle + jnp.where(rank & 1, ~(rank >> 1), rank >> 1)

    near = lax.dynamic_slice_in_dim(f, left - 2, 6, allow_negative_indices=False)
    rising = stored(near * jnp.where(found, jnp.where(near[3] > 0, 1, -1), 0))
    interpolation, correction = (jnp.asarray(table, dtype) for table in _tables())
    value, *taylor = matmul(rising, interpolation).reshape(4, 6)
    place = _powers(_zero_of(value))
    terms = matmul(jnp.stack(taylor), place[:6])[:, None] * place
    window = matmul(terms.ravel(), correction)
    return lax.dynamic_update_slice_in_dim(
        jnp.zeros_like(f), window, left + 1 - _REACH, 0, allow_negative_indices=False
    )


@functools.cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    """Two linear maps, in powers of the zero's place θ between its two nodes.

    The first takes six values to the function and its next three Taylor coefficients. Its quintic
    joins its neighbours' with two derivatives, so nothing jumps as the zero passes a node. The
    second takes those coefficients to the correction at each of ten nodes.
    """
    slope, square, cube = (
        np.array(row) / divisor
        for row, divisor in (
            ([1, -8, 0, 8, -1], 12),
            ([-1, 16, -30, 16, -1], 24),
            ([-1, 2, 0, -2, 1], 12),
        )
    )
    at_left, at_right = (
        np.pad([np.eye(5)[2], slope, square, cube], [(0, 0), ends]) for ends in ((0, 1), (1, 0))
    )
    derive = np.diag(np.arange(1.0, 6), 1)
    orders = (np.eye(6), derive, derive @ derive / 2)
    conditions = [order[0] for order in orders] + [order.sum(axis=0) for order in orders]
    quintic = np.linalg.solve(conditions, np.vstack([at_left[:3], at_right[:3]]))
    third = np.pad([at_left[3], at_right[3] - at_left[3]], [(0, 4), (0, 0)])
    interpolation = np.vstack([*(order @ quintic for order in orders), third]).T

    correction = np.zeros((3, 8, 2 * _REACH))
    for column, node in enumerate(range(1 - _REACH, _REACH + 1)):
        side = 1 if node > 0 else -1
        for knot in range(max(node, 1 - node), _REACH + 1):
            room = Polynomial([knot - side * node, side])
            for row, shape in enumerate((room**5, -side * room**6 / 3, room**7 / 7)):
                correction[row, : len(shape), column] += _WEIGHTS[knot - 1] * np.array(
                    shape.coef, float
                )
    return interpolation, correction.reshape(24, -1)


@jax.custom_jvp
def _powers(x: Array) -> Array:
    """x⁰ to x⁷."""
    return stored(powers(x, 8))


@_powers.defjvp
def _powers_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    row = _powers(*primals)
    slopes = jnp.arange(8, dtype=row.dtype) * jnp.pad(row[:-1], (1, 0))
    return row, stored(slopes) * tangents[0]


def _slope(quintic: Array, x: Array) -> Array:
    """Kept above a part of the chord's, in case the nodes are too few to show the function."""
    least = larger(total(quintic[1:]) / 4, jnp.finfo(x.dtype).tiny ** 0.25)
    return larger(horner([n * c for n, c in enumerate(quintic)][1:], x), least)


@jax.custom_jvp
def _zero_of(quintic: Array) -> Array:
    """Where it rises through zero between 0 and 1, by Newton's method from the middle."""

    def improve(_: Any, x: Array) -> Array:
        return jnp.clip(x - horner(list(quintic), x) / _slope(quintic, x), 0, 1)

    return lax.fori_loop(0, 4, improve, jnp.full_like(quintic[0], 0.5), unroll=True)


@_zero_of.defjvp
def _zero_of_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    root = _zero_of(*primals)
    return root, jnp.sum(tangents[0] * (_powers(root)[:6] / -_slope(primals[0], root)))


_WIDTH = 0.87  # in nodes


def plane_correction(f: Array) -> Array:
    """The same on a plane of nodes, the last two axes, for a kink that runs in any direction.

    The kink is averaged across itself, with a Gaussian kernel of eighth order.
    """
    down, across = jnp.gradient(f, axis=(-2, -1))
    square = down * down + across * across
    near = (f * f < (8 * _WIDTH) ** 2 * square) & (square > jnp.finfo(f.dtype).tiny ** 0.45)
    width = _WIDTH * jnp.sqrt(jnp.where(near, square, 1))
    u, side = jnp.where(near, f, 0) / width, jnp.where(f > 0, -1, 1).astype(f.dtype)
    bump = normal_pdf(u) * horner((15 / 48, 12 / 48, -1 / 48), u * u)
    return jnp.where(near, width * (side * u * normal_cdf(side * u) + bump), 0)
