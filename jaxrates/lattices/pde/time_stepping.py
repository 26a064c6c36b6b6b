"""Time stepping on a finite-difference grid, backward for values and forward for state prices.

This is what the grids of one factor and of two share. Each supplies a linear map B from the values
at one time to those at the time before. Arrow-Debreu prices Q go forward by its transpose,

    V(t) = B·V(t + Δt),        Q(t + Δt) = Bᵀ·Q(t),

so the two directions agree on every price to rounding error.
"""

import abc
import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxrates.core.batching import any_member
from jaxrates.lattices.base import AbstractGrid
from jaxrates.lattices.drift_fit import carried_forward
from jaxrates.models.dynamics import Dynamics
from jaxrates.numerics.scan import checkpointed_scan


class AbstractDifferenceGrid(AbstractGrid):
    """A finite-difference grid that is valued at its first time, in the state `start`.

    A subclass is a dataclass. Its `points` are a named tuple with at least these fields:

        times: the point's own time and the next.
        mesh: the layout of the nodes.
        log_scale: the logarithm of a discount to the next time that is the same at every node. It
            comes from the shift that fits a model to its curve.
        at_valuation_time: if true, the state is known, and every node holds the value in it.
        cash: the value of 1 that is paid at the point. It differs from 1 only for a payment before
            the valuation time, which has earned interest since.
    """

    model: Dynamics
    start: Array
    _start_weights: Array  # which interpolate the first time's nodes at `start`

    @abc.abstractmethod
    def _roll(self, point: PyTree, values: Array, *, discounts: bool = True) -> Array:
        """Solve the PDE from the next time's nodes back to this one's, without the `log_scale`."""

    @abc.abstractmethod
    def _nodes(self, point: PyTree) -> Array:
        """The state at each node of the mesh."""

    def _with(self, **columns: Array) -> Self:
        """A copy of the grid, with these fields of its points replaced."""
        points = self.points._replace(**columns)
        return dataclasses.replace(self, points=points)  # type: ignore[type-var]

    def in_every_state(self) -> Self:
        """The grid that keeps each node's own value at the valuation time too."""
        return self._with(at_valuation_time=jnp.zeros_like(self.points.at_valuation_time))

    def step_back(self, point: PyTree, values: Array) -> Array:
        return self.on_earlier_nodes(point, self._roll(point, values) * jnp.exp(point.log_scale))

    def expectation(self, point: PyTree, values: Array) -> Array:
        return self.on_earlier_nodes(point, self._roll(point, values, discounts=False))

    def on_earlier_nodes(self, point: PyTree, values: Array) -> Array:
        """The values unchanged, or at the valuation time their interpolation at `start`."""

        def interpolated(values: Array) -> Array:
            # The weights sum to one, but their derivatives are large and sum to zero only roughly.
            # Applying them to differences from one node keeps that error out of delta.
            middle = self.at_initial_state(values)
            at_start = middle + jnp.sum(self._start_weights * (values - middle))
            return jnp.where(point.at_valuation_time, at_start, values)

        return lax.cond(any_member(point.at_valuation_time), interpolated, lambda v: v, values)

    def states(self, point: PyTree) -> Array:
        """The state that each node stands for, which at the valuation time is `start` for all."""
        return jnp.where(point.at_valuation_time, self.start, self._nodes(point))

    def short_rates(self, index: Array) -> Float[Array, "*nodes"]:
        """The short rate at each node of the point with this index."""
        point = jax.tree.map(lambda column: column[index], self.points)
        return self.model.short_rate(point.times[0], self.states(point))

    def cash(self, point: PyTree) -> Array:
        return point.cash

    def at_initial_state(self, values: Array) -> Array:
        """The middle node's value, since at the valuation time all nodes hold the same."""
        return values[(..., *(size // 2 for size in self.shape))]

    def forward_induction(self) -> tuple[Float[Array, " times"], Float[Array, " times"]]:
        """ln P from the first time to each, and the instantaneous forward rate at each.

        From the Arrow-Debreu prices Q, these are ln ΣQ and Σ Q·r/ΣQ. The `log_scale` is left out.
        """

        def advance(prices: Array, point: PyTree) -> tuple[Array, tuple[Array, Array]]:
            rate = self.model.short_rate if self.model.shadow is None else self.model.rate_on_nodes
            forward = jnp.sum(prices * rate(point.times[0], self._nodes(point)))
            later = carried_forward(lambda values: self._roll(point, values), prices)
            # The prices are scaled to sum to one, which keeps a far bond from underflowing.
            discount = jnp.sum(later) / jnp.sum(prices)
            return later / discount, (jnp.log(discount), forward)

        step_logs, forwards = checkpointed_scan(advance, self._start_weights, self.points)[1]
        return jnp.cumsum(jnp.pad(step_logs[:-1], (1, 0))), forwards

    def log_discounts(self) -> Float[Array, " times"]:
        """The logarithm of the value of 1 that is paid at each point, with no `log_scale`."""
        return self.forward_induction()[0] + jnp.log(self.points.cash)
