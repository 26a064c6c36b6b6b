"""Bounds on a vector of unknowns, and the minimum of a quadratic within them.

    minimise g·x + ½·xᵀHx    subject to    lower ≤ x ≤ upper

Both methods here are exact, for a positive definite H.

- A few unknowns are eliminated one at a time, with no loop. With the others at their best, the
  quadratic is convex in the last unknown. So that one's best value is its unbounded best, clipped.
  Finding this is a problem in one unknown fewer, and so is finding the others once it is known.
- More take the primal active-set method (J. Nocedal and S. Wright, Numerical Optimization, 2006).
  Each iteration takes Newton's step in the free unknowns. If a bound is in the way, the step stops
  there and that unknown is held. If none is, the held unknown whose gradient points most steeply
  into the box is freed. When neither happens, x is the minimum.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxrates.numerics.linalg.products import total
from jaxrates.numerics.linalg.systems import solve_definite
from jaxrates.numerics.special import epsilon
from jaxrates.numerics.workarounds import stored

_TOUCHING = 1e-9
"""An unknown is on a bound if it is within this share of the bound's size, or of the box's width.

A width above 1 counts as 1.
"""

FEW_UNKNOWNS = 4
"""The most unknowns that are eliminated one at a time. The code for it doubles with each."""


class Box(NamedTuple):
    """A lower and an upper bound for each unknown. Either may be infinite."""

    lower: Array
    upper: Array

    def clip(self, unknowns: Array) -> Array:
        return jnp.clip(unknowns, self.lower, self.upper)

    def touched(self, unknowns: Array) -> tuple[Array, Array]:
        """Which unknowns lie on their lower bound, and which on their upper."""
        slack = max(_TOUCHING, 2 * epsilon(unknowns))
        width = jnp.minimum(self.upper - self.lower, 1) * _TOUCHING
        return (
            unknowns <= self.lower + width + slack * jnp.abs(self.lower),
            unknowns >= self.upper - width - slack * jnp.abs(self.upper),
        )


def minimise_in_box(
    hessian: Float[Array, "n n *problems"],
    gradient: Float[Array, "n *problems"],
    lower: Array,
    upper: Array,
    damping: Array | float,
    *,
    is_convex: bool = False,
) -> tuple[Float[Array, "n *problems"], Float[Array, "*problems"]]:
    """The step x that minimises gradient·x + ½·x·hessian·x, and the predicted reduction.

    The Hessian's diagonal is first scaled by 1 + damping, as Marquardt does. It must then be
    positive definite in the unknowns that leave their bounds. If it is so in all of them, then
    `is_convex` allows a quicker method. Any further axes hold separate problems.
    """
    n = len(gradient)
    identity = jnp.expand_dims(jnp.eye(n, dtype=bool), range(2, hessian.ndim))
    # An unknown that nothing depends on gets 1 on the diagonal, and so stays at zero.
    matrix = jnp.where(identity, jnp.where(hessian > 0, hessian * (1 + damping), 1), hessian)
    if is_convex and n <= FEW_UNKNOWNS:
        x = _by_elimination(matrix, gradient, lower, upper)
    else:
        x = _by_active_set(matrix, gradient, lower, upper)
    return x, -total(x * (gradient + total(matrix[:, j] * x[j] for j in range(n)) / 2))


def _by_elimination(matrix: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """The minimum, by a recursion in which each problem leads to two of one unknown fewer.

    In the first of those the last unknown is unbounded, so their Hessian is its Schur complement.
    In the second it is held. Neither Hessian depends on a bound, so all of one size are found
    together: those that come from case k are the cases 2k and 2k + 1 on a last axis. Each problem
    is divided by its last pivot, which does not move its minimum.
    """
    hessians, scaled = matrix[..., None], {}
    for size in range(len(gradient), 0, -1):
        # The pivot's own place, which would hold 1, holds its reciprocal.
        is_pivot = np.arange(size * size).reshape(size, size, *[1] * gradient.ndim) == size**2 - 1
        scaled[size] = stored(jnp.where(is_pivot, 1, hessians) / hessians[-1, -1])
        block, couplings = scaled[size][:-1, :-1], scaled[size][-1, :-1]
        change = (couplings[:, None] * couplings)[..., None] * np.array([1, 0], matrix.dtype)
        hessians = (block[..., None] - change).reshape(*block.shape[:-1], 2 * block.shape[-1])

    def minimum(slopes: list[Array], case: int) -> list[Array]:
        if not slopes:
            return []
        *couplings, inverse = scaled[len(slopes)][-1, ..., case]
        *slopes, last_slope = (slope * inverse for slope in slopes)
        pairs = list(zip(slopes, couplings, strict=True))
        others = minimum([slope - coupling * last_slope for slope, coupling in pairs], 2 * case)
        unbounded = -total([last_slope, *map(operator.mul, couplings, others)])
        last = jnp.clip(unbounded, lower[len(pairs)], upper[len(pairs)])
        others = minimum([slope + coupling * last for slope, coupling in pairs], 2 * case + 1)
        return [*others, last]

    return stored(jnp.stack(minimum(list(gradient), 0)))


class _ActiveSet(NamedTuple):
    x: Float[Array, "n *problems"]
    slope: Float[Array, "n *problems"]  # g + Hx
    free: Bool[Array, "n *problems"]
    has_changed: Bool[Array, ""]  # whether the last iteration held or freed any unknown
    iterations: Array


def _by_active_set(matrix: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """The minimum, from the point of the box that is nearest to zero."""
    n = len(gradient)
    scale = jnp.stack([lax.rsqrt(matrix[i, i]) for i in range(n)])

    def slope_at(x: Array) -> Array:
        return gradient + total(matrix[:, j] * x[j] for j in range(n))

    def inward_descent(x: Array, slope: Array) -> Array:
        """How steeply the quadratic falls as each unknown leaves its bound, in a common unit."""
        return jnp.where(x <= lower, -slope, slope) * scale * (lower < upper)

    def advance(state: _ActiveSet) -> _ActiveSet:
        step = -solve_definite(matrix, state.slope, state.free)
        bound_ahead = jnp.where(step > 0, upper, lower)
        room = jnp.where(step == 0, jnp.inf, (bound_ahead - state.x) / step)  # in steps
        least_room = functools.reduce(jnp.minimum, room)
        blocked = (room == least_room) & (least_room < 1)
        moved = jnp.clip(state.x + jnp.minimum(least_room, 1) * step, lower, upper)
        x = jnp.where(blocked, bound_ahead, moved)

        slope = slope_at(x)
        descent = jnp.where(state.free, 0, inward_descent(x, slope))
        steepest = functools.reduce(jnp.maximum, descent)
        released = (descent == steepest) & (steepest > 0) & (least_room >= 1)
        free = state.free & ~blocked | released
        return _ActiveSet(x, slope, free, jnp.any(blocked | released), state.iterations + 1)

    def is_unfinished(state: _ActiveSet) -> Array:
        # There is time to hold and to free each unknown once. Stopping sooner still goes downhill.
        return state.has_changed & (state.iterations < 2 * n + 2)

    x = jnp.clip(jnp.zeros_like(gradient), lower, upper)
    slope = slope_at(x)
    free = ((lower < x) & (x < upper)) | (inward_descent(x, slope) > 0)
    start = _ActiveSet(x, slope, free, jnp.asarray(True), jnp.asarray(0))
    return lax.while_loop(is_unfinished, advance, start).x
