"""The trinomial tree, on any list of times.

The method is Hull and White's (J. Hull and A. White, "Numerical procedures for implementing term
structure models I: single-factor models", Journal of Derivatives 2, 1994). The spacing in the
Lamperti variable is h = √(3v), where v is a step's variance, so that a centred move also has the
fourth moment of a normal. The error is of second order with exact transition moments, and of first
order with Euler's.

Each node branches to the node nearest its mean, and to that one's two neighbours. Measured from the
middle successor, let the outer ones lie at d < 0 < u, and let the move have the mean m and the
second moment s = variance + m². The probabilities that match both are

    p_up = (s − m·d)/(u·(u − d)),    p_down = (m·u − s)/(d·(u − d)),    p_middle = 1 − the others.

None is negative if  max(m·d, m·u) ≤ s ≤ m·(d + u) − d·u.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxrates.curves.dates import INSTANT
from jaxrates.lattices.base import AbstractGrid, following
from jaxrates.lattices.step_moments import AbstractTransitionMoments, FirstOrderMoments, Move
from jaxrates.lattices.trees.tree import DEVIATIONS, AbstractTree, Branches, Slice, Step, mean_path
from jaxrates.numerics.special import epsilon, safe_sqrt
from jaxrates.numerics.workarounds import clamped, larger, smaller, zero_padded

# With a variance of h²/3, p_middle = 2/3 − (m/h)². So the mean may lie at most this many spacings
# from the middle successor.
MOST_OFFSET = math.sqrt(2 / 3)
# Hull and White's 1 − √(2/3), rounded up. Once reversion pulls a node's mean this many spacings
# inward, the next node in is near enough to be its middle successor.
_INWARD_TURN = 0.184
# Steps in which swaying nodes drift by one spacing. Tuned: a faster sway moves the means further
# from the middle successors, and a slower one averages over fewer cycles.
_SWAY_STEPS = 4

_NODE_GROUP = 8  # a half-width is a multiple of this, since a processor takes nodes in groups
_SPARE_NODES = 2  # on either side, for the outermost branches


def half_width(steps: int) -> int:
    """How many nodes a slice needs on either side of its centre.

    Each step adds a third of a squared spacing to the variance.
    """
    needed = DEVIATIONS * math.sqrt(steps / 3) + _SPARE_NODES
    return _NODE_GROUP * math.ceil(needed / _NODE_GROUP)


def is_still(spacing: Array, state: Array) -> Array:
    """Whether nodes with this spacing, around this state, differ by little more than rounding."""
    return spacing <= epsilon(spacing) ** 0.75 * jnp.abs(state)


@dataclasses.dataclass(frozen=True)
class Trinomial(AbstractTree):
    """A tree whose slices are centred on the state's mean, with three branches from each node.

    Attributes:
        signed: whether a branch may have a slightly negative weight. Beside a boundary, no three
            nodes may have as little variance as a move should. A negative weight then keeps the
            variance, and so the tree's order. Without one, only the mean is kept.
    """

    signed: bool = False

    @classmethod
    def grow(
        cls,
        transition: AbstractTransitionMoments,
        root: Array,
        times: Array,
        usual_step: Callable[[Array], Array],
        half_width: int,
        sways: bool = False,
    ) -> Self:
        """The unfitted tree from the state `root`, with a slice at each of the `times`.

        `usual_step` gives the length of a step at each time, and that alone sets the spacing. So an
        event that cuts a step short does not draw the nodes together.

        If the tree `sways`, its nodes drift to and fro by a whole spacing. Otherwise an exercise
        boundary could keep its place between two nodes, and put a ripple in gamma.
        """
        terms = transition.terms(times, following(times))
        means, deviations = mean_path(transition, terms, root, times)
        since = larger(times - usual_step(times), times[0])
        usual_spacing = safe_sqrt(3 * transition.shock_variance(since, since + usual_step(times)))
        # The slice must also span the state's distribution. That asks for a wider spacing only
        # where the volatility has fallen far, or the mean repels.
        spacing = larger(usual_spacing, (DEVIATIONS - 1) / half_width * deviations)
        if not transition.model.has_constant_diffusion:
            spacing = jnp.where(times > times[0], spacing, 0)  # keeps the root off the boundary
        first = jnp.full_like(times, -half_width)
        if sways:
            phase = lax.stop_gradient((times - times[0]) / jnp.maximum(usual_step(times), INSTANT))
            first += 1 - jnp.abs(phase / _SWAY_STEPS % 2 - 1)  # a triangle wave from 0 to 1
        slices = Slice(times, means, first, spacing)
        steps = Step(slices, following(slices), terms, jnp.zeros_like(times))
        return cls(transition, steps, 2 * half_width)

    @property
    def _is_textbook(self) -> bool:
        """Whether the moments are Euler's, as in Hull and White's own tree."""
        return type(self.transition) is FirstOrderMoments

    @property
    def _is_banded(self) -> bool:
        """Whether a middle successor lies within one node of its parent, so no gather is needed."""
        return not (self.is_bounded or self._is_textbook or self.model.has_stepped_volatility)

    def _first_inside(self, where: Slice) -> Array:
        """The index of the lowest node that is at least half a spacing above the boundary."""
        return jnp.where(where.spacing > 0, jnp.ceil(self.boundary(where) + 0.5), 0)

    def states(self, where: Slice, index: Array | None = None) -> Array:
        """The state at each node, with those below `_first_inside` moved onto the boundary."""
        index = jnp.arange(self.nodes, dtype=where.first.dtype) if index is None else index
        x = super().states(where, index)
        if not self.is_bounded:
            return x
        # A floor that rises with time may lie above the model's lowest state.
        floor = self.lowest
        if not isinstance(floor, float):
            floor = larger(floor, super().states(where, self.boundary(where)))
        return jnp.where(index < self._first_inside(where), floor, x)

    def _middle_successor(self, there: Slice, move: Move) -> Array:
        """The index of each node's middle successor: the nearest to its mean that is allowed."""
        place = self.position(there, move.mean)
        middle, own = jnp.floor(place + 0.5), jnp.arange(self.nodes, dtype=place.dtype)
        if self.is_bounded:
            middle = jnp.minimum(middle, self.last_inside(there) - 1)
            middle = jnp.maximum(middle, self._first_inside(there))
        elif self._is_banded:
            middle = jnp.clip(middle, own - 1, own + 1)
        elif self._is_textbook and not self.model.has_stepped_volatility:
            # Hull and White turn inward at the first node where the probabilities allow it.
            inward = jnp.sign(own + there.first)
            turns = (own - place) * inward >= _INWARD_TURN
            middle = jnp.where(turns & (middle == own), own - inward, middle)
        return jnp.clip(middle, 1, self.nodes - 2)

    def branches_from(self, x: Array, there: Slice, move: Move) -> Branches:
        """The three branches from each state x, which match the mean and variance of its move."""
        middle = self._middle_successor(there, move)
        centre = self.states(there, middle)
        # Successors that are as good as one node count as the middle one.
        if self.is_bounded:
            down, up = (self.states(there, middle + side) - centre for side in (-1, 1))
            still = is_still(up, centre)
        else:
            down, up = -there.spacing, there.spacing
            still = is_still(up, there.anchor)
        down, up = jnp.where(still, -1, down), jnp.where(still, 1, up)

        # At a slice's edge the mean may be out of reach. Beside a floor it may be the floor itself.
        least_mean = down * (1 if self.is_bounded else MOST_OFFSET)
        mean = clamped(move.mean - centre, least_mean, up * MOST_OFFSET)
        second_moment = move.variance + mean * mean
        if self.is_bounded:
            least, most = larger(mean * down, mean * up), mean * (down + up) - down * up
            if not self.signed:
                # The margin keeps rounding error from deciding the case, and so the derivative.
                is_too_small = second_moment < least - epsilon(up) ** 0.6 * up * up
                second_moment = jnp.where(is_too_small, least, second_moment)
            second_moment = smaller(second_moment, most)
        over_width = jnp.where(still, 0, 1 / (up - down))
        rise = (second_moment - mean * down) * (over_width / up)
        fall = (mean * up - second_moment) * (over_width / down)
        return Branches(
            move.discount, (middle - 1, middle, middle + 1), (fall, 1 - fall - rise, rise)
        )

    def reached(self, branches: Branches, values: Array) -> list[Array]:
        if not self._is_banded:
            return super().reached(branches, values)
        # Every successor is within two nodes of its parent, so five shifted copies hold them all.
        padded = zero_padded(values, 2)
        shifted = [padded[..., start : start + self.nodes] for start in range(5)]
        offset = branches.successors[1] - jnp.arange(self.nodes, dtype=values.dtype)
        return [
            jnp.where(offset < 0, shifted[b], jnp.where(offset > 0, shifted[b + 2], shifted[b + 1]))
            for b in range(3)
        ]


class _Point(NamedTuple):
    """The step from one slice, and its variance in squared spacings: ⅓ at the usual length."""

    step: Step
    step_variance: Array


class TrinomialGrid(AbstractGrid):
    """A trinomial tree as a lattice for the backward induction. Every event has its own slice."""

    def __init__(self, tree: Trinomial, usual_step: Callable[[Array], Array]) -> None:
        """`usual_step` gives the length of a step at each time, as it did to grow the tree."""
        start, end = tree.steps.here.time, tree.steps.there.time
        usual = usual_step(end)
        self.tree, self.shape = tree, (tree.nodes,)
        self.points = _Point(tree.steps, (end - start) / jnp.where(usual > 0, 3 * usual, 1))

    def step_back(self, point: _Point, values: Array) -> Array:
        branches = self.tree.branches(point.step)
        return branches.discount * self.tree.average(branches, values)

    def expectation(self, point: _Point, values: Array) -> Array:
        return self.tree.average(self.tree.branches(point.step), values)

    def step_variance(self, point: _Point) -> Array:
        return point.step_variance

    def present_value(self, point: _Point, flows: tuple[Array, Array]) -> Array:
        return self.tree.present_value(point.step.here, *flows)

    def at_initial_state(self, values: Array) -> Array:
        return values[..., self.tree.nodes // 2]
