"""One step of the term-structure equation, ∂V/∂t + drift·V′ + ½ diffusion²·V″ = r·V."""

import math
from typing import Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxrates.models.base import AbstractModel
from jaxrates.numerics.linear import solve_tridiagonal

Scheme: TypeAlias = Literal["second_order", "implicit"]
_STAGE = 1 - math.sqrt(0.5)


def _before(row: Array) -> Array:
    return jnp.concatenate([row[:1], row[:-1]])


def _after(row: Array) -> Array:
    return jnp.concatenate([row[1:], row[-1:]])


class Stencil(NamedTuple):
    """The step's length times its operator: down·(V₋ − V) + up·(V₊ − V) − interest·V.

    Attributes:
        side: 0 at a node in use. A coarse grid's spare ones copy the node above (+1) or below.
    """

    down: Array
    up: Array
    interest: Array
    side: Array

    @classmethod
    def over(
        cls, model: AbstractModel, t: Array, length: Array, ends: Array, tails: Array, side: Array
    ) -> "Stencil":
        """For nodes that move between their two `ends` in this step, whose middle is at t.

        Differences are central. Where `tails` is 1 they lean upwind as far as they must to keep
        the weights positive. The outermost nodes have only such drift as points inward: exact on
        a boundary where the diffusion vanishes, whether or not it can be reached.
        """
        x = (ends[0] + ends[1]) / 2
        shift = model.state_drift(t, x) * length - (ends[1] - ends[0])
        variance = model.state_diffusion(t, x) ** 2 * length
        below, above = x - _before(x), _after(x) - x
        live = jnp.pad(side == 0, 1)
        has_below, has_above = live[1:-1] & live[:-2], live[1:-1] & live[2:]
        below, above = jnp.where(has_below, below, 1), jnp.where(has_above, above, 1)

        needed = tails * jnp.where(shift > 0, shift * above, -shift * below)
        variance = jnp.where(needed > jnp.abs(variance), needed, variance)
        # Comparing with the length keeps the derivative of an empty step that of a short one.
        rises = (shift > 0) | (length == 0) & has_above
        down = jnp.where(has_above, (variance - shift * above) / (below + above), -shift * ~rises)
        up = jnp.where(has_below, (variance + shift * below) / (below + above), shift * rises)
        return cls(down / below * has_below, up / above * has_above, jnp.zeros_like(x), side)

    def _implicit(self, values: Array, share: float) -> Array:
        """The change in one backward Euler step. Solving for that keeps its digits."""
        down, up = share * self.down + (self.side < 0), share * self.up + (self.side > 0)
        interest = share * self.interest * (self.side == 0)
        diagonal = (self.side == 0) + down + up + interest

        def operator(v: Array) -> Array:
            return down * (_before(v) - v) + up * (_after(v) - v) - interest * v

        def transposed(_: object, right: Array) -> Array:
            return solve_tridiagonal(-jnp.roll(up, 1), diagonal, -jnp.roll(down, -1), right)

        return lax.custom_linear_solve(
            lambda v: v * (self.side == 0) - operator(v),
            operator(values),
            lambda _, right: solve_tridiagonal(-down, diagonal, -up, right),
            transposed,
        )

    def back(self, values: Array, scheme: Scheme) -> Array:
        """The second-order scheme has two implicit stages (Alexander 1977).

        Unlike Crank and Nicolson's it is L-stable, so it damps a kink and does not ring.
        """
        if scheme == "implicit":
            return values + self._implicit(values, 1)
        staged = values + (1 / _STAGE - 1) * self._implicit(values, _STAGE)
        return staged + self._implicit(staged, _STAGE)
