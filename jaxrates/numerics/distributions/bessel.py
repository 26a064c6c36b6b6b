"""The logarithm of the non-central χ² density, whose Bessel function is needed in every order."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial

from jaxrates.numerics.special import series_length

_LARGE = 20.0


def log_density(y: Array, shape: Array, x: Array) -> Array:
    """At y > 0, for a gamma variable of that shape plus a Poisson count with mean x.

    That is χ²/2, with 2·shape degrees of freedom and non-centrality 2x. The density is
    exp(−x − y)·(y/x)^(ν/2)·I_ν(2√(xy)), where ν = shape − 1. It is good to about 1e-11, relative,
    however far out in a tail.
    """
    y, shape, x = jnp.broadcast_arrays(y, shape, x)
    large = (shape - 1) ** 2 + 4 * x * y > _LARGE**2
    near = _by_series(*(jnp.where(large, 1, each) for each in (y, shape, x)))
    far = _by_expansion(*(jnp.where(large, each, _LARGE) for each in (y, shape, x)))
    return jnp.where(large, far, near)


def _by_series(y: Array, shape: Array, x: Array) -> Array:
    """With Γ(shape) written as Γ(shape + 1)/shape, so that a shape of zero is no special case."""

    def nest(inner: Array, k: Array) -> tuple[Array, None]:
        return 1 + inner * x * y / ((k + 1) * (shape + k)), None

    inner = lax.scan(nest, jnp.ones_like(y), jnp.arange(34, 0, -1, dtype=y.dtype))[0]
    power = (shape - 1) * jnp.log(y) - lax.lgamma(shape + 1)
    return jnp.log(shape + x * y * inner) + power - x - y


def _by_expansion(y: Array, shape: Array, x: Array) -> Array:
    """Debye's, in powers of 1/√(ν² + 4xy), so that either part may be large (DLMF 10.41)."""
    order = shape - 1
    size = jnp.sqrt(order**2 + 4 * x * y)
    share = (order / size) ** 2

    # Loops, since the fourth derivative of 55 terms written out takes minutes to compile.
    def nest(inner: Array, row: Array) -> tuple[Array, None]:
        return inner / size + jnp.polyval(row, share, unroll=1), None

    rows = jnp.asarray(_debye(series_length(y, 10)), y.dtype)
    series = lax.scan(nest, jnp.zeros_like(size), rows)[0]
    excess = (order - x + y) * (order + x - y) / (size + x + y)  # size − x − y
    exponent = excess + order * jnp.log(2 * y / (order + size))
    return exponent + jnp.log(series / jnp.sqrt(2 * math.pi * size))


@functools.cache
def _debye(count: int) -> np.ndarray:
    """A row for each U_k(p)/p^k, in powers of p². The highest k and power come first."""
    rows, u = np.zeros((count, count)), Polynomial([1.0])
    for k in range(count):
        rows[k, : k + 1] = np.asarray(u.coef)[k::2]
        u = Polynomial([0, 0, 1, 0, -1]) * u.deriv() / 2 + (Polynomial([1, 0, -5]) * u).integ() / 8
    return rows[::-1, ::-1]
