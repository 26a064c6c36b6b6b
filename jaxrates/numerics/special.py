"""Elementary functions for the models' formulas.

Textbook formulas such as (1 − e⁻ˣ)/x and ln(1 + x)/x cancel near zero, which is where a mean
reversion or a volatility vanishes. Each function here switches to a power series there, so that it
and its derivatives keep their digits.

Two habits recur. The branch not taken is fed a harmless argument, because `jnp.where` would
otherwise let its infinities into the gradient. And each function ends in a division or a root,
because XLA stores the results of those, and recomputes anything cheaper at every use.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrates.core.arrays import AnyArray
from jaxrates.numerics.autodiff import by_partials, elementwise

LOG_SERIES_RADIUS = 0.25
"""Below this |x|, ln(1 + x) comes from a series. Above it, x − ln(1 + x) loses about one digit."""

_LOG_TERMS = 9
"""Terms of the series in q², where q = x/(2 + x). Within the radius q² ≤ 1/49, and 49⁻⁹ < 1e-15."""

_DECAY_TERMS = 14
"""Terms of Σ (−x)ⁿ/(n + 3)!. For |x| < ln 2 the next, (ln 2)¹⁴/17!, is 2e-17."""

_NORMAL_REACH = 39.0
"""Beyond this many standard deviations, a normal's tail is below the least float64."""

# fmt: off
_MILLS_RATIO = (
    (0.5, 0.7746095354949963, 0.5936563612558198, 0.28904963294446234, 0.09757023210979601,
     0.023582277887999048, 0.004080617591568557, 0.0004891310871503624, 3.713411588425649e-05,
     1.380160313594938e-06),
    (1.0, 2.3471036317928515, 2.5600304729237466, 1.7131177597873726, 0.7812346892901765,
     0.25461471932253804, 0.06033115567951584, 0.010321672846495456, 0.0012295293621194295,
     9.30814248267387e-05, 3.459548865591113e-06),
)
"""The ascending coefficients of P and Q, where P(a)/Q(a) = Φ(−a)·exp(a²/2) from 0 to that reach.

They are the minimax fit of these degrees, by Lawson's reweighted least squares in 60 digits. Its
relative error is 5e-17. All are positive, so nothing cancels.
"""
# fmt: on


def epsilon(x: ArrayLike) -> float:
    """The machine epsilon of `x`'s floating-point type: 2e-16, or 1e-7 in single precision."""
    return float(jnp.finfo(jnp.result_type(x)).eps)


def series_length(x: Array, double: int) -> int:
    """How many terms a series needs in `x`'s precision, if it needs `double` in float64."""
    return double if epsilon(x) < 1e-10 else double // 2 + 1


def horner(coefficients: Sequence[AnyArray], x: Array) -> Array:
    """c₀ + c₁x + c₂x² + …, by Horner's rule. The coefficients may be numbers or arrays."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def power_series(coefficients: tuple[float, ...], x: Array) -> Array:
    """c₀ + c₁x + c₂x² + …, summed in pairs (Estrin), since a processor can overlap those."""
    terms: list[AnyArray] = list(coefficients)
    while len(terms) > 1:
        terms, x = [horner(terms[i : i + 2], x) for i in range(0, len(terms), 2)], x * x
    return terms[0] if len(coefficients) > 1 else jnp.full_like(x, terms[0])


@power_series.defjvp
def _power_series_jvp(
    coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    slopes = tuple(n * c for n, c in enumerate(coefficients))[1:] or (0.0,)
    return power_series(coefficients, *primals), power_series(slopes, *primals) * tangents[0]


def powers(x: Array, count: int) -> Array:
    """x⁰ to x^(count − 1) on a new last axis, by repeated squaring."""
    order, result = np.arange(count), jnp.ones_like(x, shape=(*x.shape, count))
    for bit in range((count - 1).bit_length()):
        result *= jnp.where(order >> bit & 1, x[..., None] ** (1 << bit), 1)
    return result


class _Decay(NamedTuple):
    """e⁻ˣ, and the remainders of its series, which hold only where x `is_small`."""

    is_small: Array  # |x| < ln 2
    x: Array  # x itself if it is small, and else a harmless number
    second: Array  # (e⁻ˣ − 1 + x)/x² = Σ (−x)ⁿ/(n + 2)!
    third: Array  # (½ − second)/x = Σ (−x)ⁿ/(n + 3)!
    exponential: Array  # e⁻ˣ, for any x


def _decay(x: Array) -> _Decay:
    """Write x = m·ln 2 + rest, so that e⁻ˣ = 2⁻ᵐ·exp(−rest), and sum one series in the rest.

    For a small x, m is 0 and that series also gives the remainders. This is much cheaper than a
    series beside `jnp.exp`.
    """
    kind = jnp.finfo(x.dtype)
    limit = (kind.maxexp - 2) * math.log(2)  # within which 2⁻ᵐ is a normal float
    x = jnp.where(x > limit, limit, jnp.where(x < -limit, -limit, x))
    halvings = lax.stop_gradient(jnp.trunc(x * (1 / math.log(2))))
    rest = x - halvings * math.log(2)
    terms = range(series_length(x, _DECAY_TERMS))
    third = power_series(tuple((-1) ** n / math.factorial(n + 3) for n in terms), rest)
    second = 0.5 - rest * third
    # 2⁻ᵐ is built from its bits: the biased exponent, above a mantissa of zeros.
    exponent = (kind.maxexp - 1 - halvings).astype(jnp.int32).astype(f"int{kind.bits}")
    scale = lax.bitcast_convert_type(exponent << kind.nmant, x.dtype)
    return _Decay(halvings == 0, rest, second, third, scale * (1 - rest + rest * rest * second))


@jax.custom_jvp
@jax.jit
def decay_integral(speed: Array, time: Array) -> Array:
    """B = (1 − e^(−speed·time))/speed, which is `time` at speed 0."""
    x = speed * time
    small, near, second, _, decay = _decay(x)
    return time * jnp.where(small, 1 - near * second, 1 - decay) / jnp.where(small, 1, x)


@elementwise
def _slope_in_speed(speed: Array, time: Array) -> Array:
    """∂B/∂speed = −∫s·e^(−speed·s) ds."""
    x = speed * time
    small, near, second, _, decay = _decay(x)
    scaled = jnp.where(small, (1 + near) * second - 1, (1 + x) * decay - 1)
    return time * time * scaled / jnp.where(small, 1, x * x)


decay_integral.defjvp(
    by_partials(decay_integral, _slope_in_speed, lambda speed, time: jnp.exp(-speed * time)),
    symbolic_zeros=True,
)


@elementwise
def decay_areas(speed: Array, time: Array) -> tuple[Array, Array]:
    """∫B and ∫B² from 0 to `time`, where B is the `decay_integral`.

    With x = speed·time and s = 1 − e⁻ˣ, they are (x − s)/speed² and (x − s − s²/2)/speed³.
    """
    x = speed * time
    small, near, second, third, decay = _decay(x)
    near_square = second - third - near * second * second / 2
    spent = 1 - decay
    far_area = x - spent
    far_square = far_area - spent * spent / 2
    unit = time / jnp.where(small, 1, x)
    return (
        unit * unit * jnp.where(small, second, far_area),
        unit * unit * unit * jnp.where(small, near_square, far_square),
    )


def log1p_remainder_series(x: Array) -> Array:
    """(x − ln(1 + x))/x², for real or complex x with |x| < `LOG_SERIES_RADIUS`."""
    inverse = 1 / (2 + x)
    q = x * inverse  # ln(1 + x) = 2 artanh(q)
    tail = power_series(tuple(2 / (2 * n + 3) for n in range(series_length(x, _LOG_TERMS))), q * q)
    return inverse * (1 - q * inverse * tail)


@elementwise
def log1p_ratios(x: Array) -> tuple[Array, Array]:
    """ln(1 + x)/x and (x − ln(1 + x))/x², which are 1 and ½ at zero."""
    small = jnp.abs(x) < LOG_SERIES_RADIUS
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    remainder, log = log1p_remainder_series(near), jnp.log(1 + far)
    return (
        jnp.where(small, 1 - near * remainder, log) / far,
        jnp.where(small, remainder, far - log) / (far * far),
    )


@jax.custom_jvp
def safe_sqrt(x: Array) -> Array:
    """√x, but 0 with finite derivatives of every order where x is negligible."""
    # Inside a scan, reverse mode drops the rule below, so this must be safe to differentiate too.
    negligible = x < epsilon(x) ** 2
    return jnp.where(negligible, 0, jnp.sqrt(jnp.where(negligible, 1, x)))


@safe_sqrt.defjvp
def _safe_sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = safe_sqrt(*primals)
    return root, tangents[0] * (jnp.where(root == 0, 0, 0.5) / jnp.where(root == 0, 1, root))


@jax.custom_jvp
@jax.jit
def normal_cdf(x: Array) -> Array:
    """Φ(x), to a relative error of about (2 + x²)·ε. It takes half the time of XLA's `erfc`.

    The tail is Φ(−a) = exp(−a²/2)·P(a)/Q(a) for a ≥ 0, where P/Q stands for Mills's ratio.
    """
    is_below = x < 0
    distance = jnp.where(is_below, -x, x)
    distance = jnp.where(distance > _NORMAL_REACH, _NORMAL_REACH, distance)
    numerator, denominator = (horner(each, distance) for each in _MILLS_RATIO)
    tail = jnp.exp(-0.5 * distance * distance) * numerator
    return jnp.where(is_below, tail, denominator - tail) / denominator


def normal_pdf(x: Array) -> Array:
    """φ(x), the standard normal density."""
    return jnp.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


normal_cdf.defjvp(by_partials(normal_cdf, normal_pdf), symbolic_zeros=True)
