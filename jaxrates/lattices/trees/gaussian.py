"""The trinomial tree of a Gaussian short rate, whose steps need only a few products at each node.

The nodes are evenly spaced in the state, and a step's mean and ln(discount) are linear in it. So at
the node that lies j places above the middle of its slice,

    move(j) = move₀ + move₁·j,        discount(j) = discount₀·exp(discount₁·j),

where the move is the distance from the next slice's node j to the mean, in spacings. With the
variance v in squared spacings, five numbers describe a step, and are found for all steps at once.

The middle successor k is the node nearest the mean, which lies m = j + move(j) − k above it. The
probabilities of `trinomial.py` are then ½·(v + m² ± m) up and down. So, in terms of the differences
Δ₊ = V(k + 1) − V(k) and Δ₋ = V(k − 1) − V(k),

    E[V] = V(k) + ½·m·(Δ₊ − Δ₋) + ½·(v + m²)·(Δ₊ + Δ₋).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxrates.core.batching import any_member
from jaxrates.lattices.base import AbstractGrid
from jaxrates.lattices.trees.tree import Slice
from jaxrates.lattices.trees.trinomial import MOST_OFFSET, Trinomial, TrinomialGrid, is_still
from jaxrates.numerics.special import power_series
from jaxrates.numerics.workarounds import smaller, zero_padded

# A tree with more nodes than this has steps so short that ln(discount) varies little across a
# slice, and the exponential's Taylor series of degree 8 gives the discount. The threshold is tuned.
_MANY_NODES = 80
_EXPONENTIAL_SERIES = tuple(1 / math.factorial(n) for n in range(9))

_NEAR = 1.5
"""In spacings. A shorter move has its middle successor within one node of its parent."""

_MOST_VARIANCE = 2 / 3
"""In squared spacings: twice that of a usual step. Much more would make the steps unstable.

It binds only where the volatility is so slight that the spacing underflows, as 1e-7 is in float32.
"""

_Row: TypeAlias = Float[Array, " nodes"]
_Successors: TypeAlias = tuple[_Row, list[_Row]]
"""For each node, m and the values V(k − 1), V(k) and V(k + 1)."""


class _Point(NamedTuple):
    """One slice and the step from it, or each of many.

    Attributes:
        coefficients: move₀, move₁, v, discount₀ and discount₁. One array is quicker to look up.
        step_variance: as in `TrinomialGrid`.
    """

    here: Slice
    coefficients: Float[Array, "*steps 5"]
    step_variance: Float[Array, "*steps"]


class GaussianGrid(AbstractGrid):
    """The values of a `TrinomialGrid`, sooner, for `AffineMoments` and a constant diffusion."""

    def __init__(self, tree: Trinomial, usual_step: Callable[[Array], Array]) -> None:
        self.tree, self.shape = tree, (tree.nodes,)
        (here, there, terms, level), middle = tree.steps, tree.nodes // 2
        x = here.anchor + here.spacing * (here.first + middle)
        discount, mean, variance = tree.transition.move(terms, x, level)
        # With no volatility all the nodes are in one place, and each is its own successor.
        moves = ~is_still(there.spacing, there.anchor)
        per_spacing = moves / jnp.where(moves, there.spacing, 1)
        coefficients = (
            (mean - there.anchor) * per_spacing - moves * (there.first + middle),
            terms.mean.slope * here.spacing * per_spacing - moves,
            smaller(variance * per_spacing * per_spacing, _MOST_VARIANCE),
            discount,
            terms.log_discount.slope * here.spacing,
        )
        step_variance = TrinomialGrid(tree, usual_step).points.step_variance
        self.points = _Point(here, jnp.stack(coefficients, -1), step_variance)

    def step_back(self, point: _Point, values: Array) -> Array:
        return self._roll(point.coefficients, values, discounts=True)

    def expectation(self, point: _Point, values: Array) -> Array:
        return self._roll(point.coefficients, values, discounts=False)

    def step_variance(self, point: _Point) -> Array:
        return point.step_variance

    def at_initial_state(self, values: Array) -> Array:
        return values[..., self.tree.nodes // 2]

    def present_value(self, point: _Point, flows: tuple[Array, Array]) -> Array:
        return self.tree.present_value(point.here, *flows)

    def _roll(self, coefficients: Float[Array, " 5"], values: _Row, *, discounts: bool) -> _Row:
        # A gradient is quicker to repeat a step's few products than to store them for each node.
        near, far = (
            jax.checkpoint(functools.partial(_step, each, discounts=discounts), prevent_cse=False)
            for each in (_near_successors, _any_successors)
        )
        if not self.tree.model.has_stepped_volatility:
            return near(coefficients, values)
        # The spacing jumps with the volatility. Only such a step needs a gather, which is slow.
        move_0, move_1 = jnp.abs(lax.stop_gradient(coefficients[:2]))
        longest_move = move_0 + move_1 * (len(values) // 2)
        return lax.cond(any_member(longest_move >= _NEAR), far, near, coefficients, values)


def _step(
    successors: Callable[[_Row, _Row], _Successors],
    coefficients: Float[Array, " 5"],
    values: _Row,
    *,
    discounts: bool,
) -> _Row:
    """E[V] at each node, times its discount if the step `discounts`."""
    move_0, move_1, variance, discount_0, discount_1 = coefficients
    j = np.arange(len(values), dtype=values.dtype) - len(values) // 2
    m, (lower, middle, upper) = successors(move_0 + move_1 * j, values)
    # At a slice's edge the mean may be out of reach. This is `clamped`, in a third of the work.
    m = jnp.where(m > MOST_OFFSET, MOST_OFFSET, m)
    m = jnp.where(m < -MOST_OFFSET, -MOST_OFFSET, m)
    rise, fall = upper - middle, lower - middle
    mean = middle + 0.5 * (m * (rise - fall) + (variance + m * m) * (rise + fall))
    if not discounts:
        return mean
    if len(values) > _MANY_NODES:
        return discount_0 * power_series(_EXPONENTIAL_SERIES, discount_1 * j) * mean
    return discount_0 * jnp.exp(discount_1 * j) * mean


def _near_successors(move: _Row, values: _Row) -> _Successors:
    """The successors if the middle one must be within a node of its parent, from shifted copies."""
    nodes = len(values)
    # The moves at which the branches turn up and down. At the edges they must stay in the slice.
    up_from, down_from = (np.full(nodes, half, move.dtype) for half in (0.5, -0.5))
    up_from[0], up_from[-2:] = -np.inf, np.inf
    down_from[:2], down_from[-1] = -np.inf, np.inf

    def by_turn(if_down: _Row, if_level: _Row, if_up: _Row) -> _Row:
        return jnp.where(move >= up_from, if_up, jnp.where(move < down_from, if_down, if_level))

    padded = zero_padded(values, 2)
    shifted = [padded[start : start + nodes] for start in range(5)]
    return by_turn(move + 1, move, move - 1), [by_turn(*shifted[b : b + 3]) for b in range(3)]


def _any_successors(move: _Row, values: _Row) -> _Successors:
    """The successors of moves of any length, by a gather."""
    own = np.arange(len(values), dtype=move.dtype)
    middle = jnp.clip(jnp.floor(own + lax.stop_gradient(move) + 0.5), 1, len(values) - 2)
    index = middle.astype(jnp.int32)
    reached = [
        values.at[index + side].get(mode="clip", wrap_negative_indices=False) for side in (-1, 0, 1)
    ]
    return move + (own - middle), reached
