"""Least squares over a sample, whose members are on the last axis."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrates.numerics.linear import matmul, total
from jaxrates.numerics.special import epsilon

_DEGREE = 7


def least_squares(rows: Array, target: Array) -> Array:
    """The weights of the rows. A row that is zero, or that others explain, does no harm."""
    gram = matmul(rows, rows.T)
    sizes = lax.stop_gradient(jnp.diag(gram))
    scale = lax.rsqrt(jnp.where(sizes > 0, sizes, 1))
    ridge = epsilon(gram) ** 0.7 * jnp.eye(len(gram), dtype=gram.dtype)
    return scale * jnp.linalg.solve(
        gram * scale * scale[:, None] + ridge, scale * matmul(rows, target)
    )


class Regression(NamedTuple):
    """A multiple of a `hint`, plus a polynomial in a bounded function of x that tames its tails."""

    centre: Array
    scale: Array
    weights: Array

    @classmethod
    def fit(cls, x: Array, hint: Array, target: Array, chosen: Array) -> "Regression":
        share, still = chosen / jnp.maximum(chosen.sum(), 1).astype(x.dtype), lax.stop_gradient(x)
        centre = jnp.sum(share * still)
        spread = jnp.sqrt(jnp.sum(share * (still - centre) ** 2))
        varies = spread > 100 * epsilon(x) * jnp.abs(centre)
        blank = cls(centre, jnp.where(varies, 1 / spread, 0), x[:0])
        rows = jnp.stack(blank._rows(x, hint))
        return blank._replace(weights=least_squares(rows * chosen, jnp.where(chosen, target, 0)))

    def _rows(self, x: Array, hint: Array) -> list[Array]:
        z = (x - self.centre) * self.scale
        u = z * lax.rsqrt(4 + z * z)
        rows = [jnp.ones_like(u), u]
        while len(rows) <= _DEGREE:
            rows.append(2 * u * rows[-1] - rows[-2])
        return [*rows, hint]

    def __call__(self, x: Array, hint: Array) -> Array:
        return total(self.weights[i] * row for i, row in enumerate(self._rows(x, hint)))
