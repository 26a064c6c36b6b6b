"""Functions whose textbook formulas cancel near zero, made smooth through it.

Each switches to a series there. The branch not taken is fed a harmless argument, because
`jnp.where` would otherwise let its infinities into the gradient.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

SERIES_RADIUS = 0.5
LOG_SERIES_RADIUS = 0.25


def epsilon(x: Any) -> float:
    """The rounding error of `x`'s floating-point type."""
    return float(jnp.finfo(jnp.result_type(x)).eps)


def series_length(x: Array, double: int) -> int:
    """Single precision needs about half the terms."""
    return double if epsilon(x) < 1e-10 else double // 2 + 1


def horner(coefficients: Sequence[Any], x: Array) -> Array:
    """c₀ + c₁x + c₂x² + …"""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _exp_remainder(x: Array, order: int) -> Array:
    """Σ (−x)ⁿ/(n + order)!, for |x| within the series' radius."""
    terms = range(series_length(x, 15 - order))
    return horner([(-1) ** n / math.factorial(n + order) for n in terms], x)


@jax.jit
def decay_integral(speed: Array, time: Array) -> Array:
    """B = (1 − e^(−speed·time))/speed, which is `time` at speed 0."""
    x = speed * time
    small = jnp.abs(x) < SERIES_RADIUS
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    return time * jnp.where(small, _exp_remainder(near, 1), (1 - jnp.exp(-far)) / far)


@jax.jit
def decay_areas(speed: Array, time: Array) -> tuple[Array, Array]:
    """∫B and ∫B² from 0 to `time`, where B is the `decay_integral`."""
    x = speed * time
    small = jnp.abs(x) < SERIES_RADIUS
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)

    third = _exp_remainder(near, 3)
    second = 0.5 - near * third
    near_square = second - third - near * second * second / 2

    inverse = 1 / far
    mean = (1 - jnp.exp(-far)) * inverse
    far_area = (1 - mean) * inverse
    far_square = (far_area - mean * mean / 2) * inverse
    return (
        time * time * jnp.where(small, second, far_area),
        time * time * time * jnp.where(small, near_square, far_square),
    )


def log1p_remainder_series(x: Array) -> Array:
    """(x − ln(1 + x))/x², for real or complex |x| within the series' radius."""
    inverse = 1 / (2 + x)
    q = x * inverse  # ln(1 + x) = 2 artanh(q)
    tail = horner([2 / (2 * n + 3) for n in range(series_length(x, 9))], q * q)
    return inverse * (1 - q * inverse * tail)


@jax.jit
def log1p_ratios(x: Array) -> tuple[Array, Array]:
    """ln(1 + x)/x and (x − ln(1 + x))/x², which are 1 and ½ at zero."""
    small = jnp.abs(x) < LOG_SERIES_RADIUS
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    remainder, ratio = log1p_remainder_series(near), jnp.log(1 + far) / far
    return (
        jnp.where(small, 1 - near * remainder, ratio),
        jnp.where(small, remainder, (1 - ratio) / far),
    )


def safe_sqrt(x: Array) -> Array:
    """√x, but 0 with finite derivatives of every order where x is negligible."""
    negligible = x < epsilon(x) ** 2
    return jnp.where(negligible, 0, jnp.sqrt(jnp.where(negligible, 1, x)))


def normal_cdf(x: Array) -> Array:
    """Several times faster than `jax.scipy.special.ndtr`, and as accurate."""
    return 0.5 * jax.lax.erfc(-math.sqrt(0.5) * x)


def normal_pdf(x: Array) -> Array:
    return jnp.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def derivative(function: Any, x: Array) -> Array:
    """The derivative of an elementwise function, at each element of `x`."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]
