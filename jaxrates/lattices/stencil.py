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
    """One step, over which the nodes move between their two `ends`.

    Attributes:
        shift: the drift over the step, less the node's own move.
        variance, interest: over the step.
        tails: 1 where differences may lean upwind, as far as keeps their weights positive.
        side: 0 at a node in use. A coarse grid's spare ones copy the node above (+1) or below.
    """

    ends: Array
    shift: Array
    variance: Array
    interest: Array
    tails: Array
    side: Array

    @classmethod
    def over(
        cls, model: AbstractModel, t: Array, length: Array, ends: Array, tails: Array, side: Array
    ) -> "Stencil":
        """With no discounting. The step's middle is at t."""
        x = (ends[0] + ends[1]) / 2
        shift = model.state_drift(t, x) * length - (ends[1] - ends[0])
        variance = model.state_diffusion(t, x) ** 2 * length
        return cls(ends, shift, variance, jnp.zeros_like(x), tails, side)

    def _weights(self, x: Array) -> tuple[Array, Array]:
        """Those of the nodes below and above, by central differences.

        The outermost nodes have only such drift as points inward. That is the equation itself on a
        boundary where the diffusion vanishes, whether or not it can be reached.
        """
        shift, live = self.shift, jnp.pad(self.side == 0, 1)
        has_below, has_above = live[1:-1] & live[:-2], live[1:-1] & live[2:]
        below = jnp.where(has_below, x - _before(x), 1)
        above = jnp.where(has_above, _after(x) - x, 1)
        needed = self.tails * jnp.where(shift > 0, shift * above, -shift * below)
        variance = jnp.where(needed > jnp.abs(self.variance), needed, self.variance)
        inverse = 1 / (below + above)
        down = jnp.where(has_above, (variance - shift * above) * inverse, -shift * (shift <= 0))
        up = jnp.where(has_below, (variance + shift * below) * inverse, shift * (shift >= 0))
        return down * has_below / below, up * has_above / above

    def _implicit(self, values: Array, x: Array, share: float) -> Array:
        """The change in a backward Euler step to the nodes x. Solving for it keeps its digits."""
        down, up = self._weights(x)
        down, up = share * down + (self.side < 0), share * up + (self.side > 0)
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

        Unlike Crank and Nicolson's it is L-stable, so it damps a kink and does not ring. Each stage
        has the nodes of its own time, so a straight line stays one however fast they spread.
        """
        early, late = self.ends
        if scheme == "implicit":
            return values + self._implicit(values, early, 1)

        def stage(values: Array, item: Array) -> tuple[Array, None]:
            x = early + item[0] * (late - early)
            return values + item[1] * self._implicit(values, x, _STAGE), None

        stages = jnp.array([[1 - _STAGE, 1 / _STAGE - 1], [0, 1]], values.dtype)
        return lax.scan(stage, values, stages)[0]
