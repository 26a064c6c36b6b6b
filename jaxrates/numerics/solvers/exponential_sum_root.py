"""The root of a sum of exponentials,  Σ weight·exp(−slope·z − offset) = 0.

This is the equation for a bond's yield, and for the exercise boundary in Jamshidian's method. The
root is unique if the weights change sign once as the slopes ascend, which splits the terms into
early ones and late ones. The search follows their log-balance,

    g(z) = ln(early sum/late sum),

which is linear for two terms and nearly so for more. Within each group, take the terms' sizes at z
as probabilities. The derivatives of g are then differences between the cumulants of the slopes:

    g′ = late mean − early mean,    g″ = early variance − late variance.

Each step is Halley's, z ← z − g/(g′ − g·g″/2g′), which converges cubically. The first starts from
z = 0 and needs no exponential. A swaption's boundary usually takes just one more.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrates.numerics.solvers.implicit import divide_by_slope, implicit_root
from jaxrates.numerics.solvers.roots import held_at_a_limit, safeguarded_newton
from jaxrates.numerics.special import epsilon
from jaxrates.numerics.workarounds import also_reading, inside_the_loop, reduced_together, stored


class _Terms(NamedTuple):
    weights: Float[Array, " terms"]
    slopes: Float[Array, " terms"]
    offsets: Float[Array, " terms"]


def exponential_sum_root(
    weights: Float[Array, " terms"],
    slopes: Float[Array, " terms"],
    offsets: Float[Array, " terms"],
    lower: ArrayLike,
    upper: ArrayLike,
    accuracy: float = 0.8,
) -> tuple[Array, Array, Array]:
    """Solve Σ weights·exp(−slopes·z − offsets) = 0, where the slopes ascend.

    The root's error is about the machine epsilon raised to the power `accuracy`.

    Returns:
        The root, whether it lies between the limits, and the sign of the sum below it.
    """
    terms = _Terms(weights, slopes, offsets)
    root, sign = _search(*lax.stop_gradient((terms, lower, upper)), accuracy)
    root = implicit_root(_scaled_sum, divide_by_slope, root, terms)
    return *held_at_a_limit(root, lower, upper), sign


def _search(
    terms: _Terms, lower: ArrayLike, upper: ArrayLike, accuracy: float
) -> tuple[Array, Array]:
    """The root or the limit beyond which it lies, and the sign of the late terms."""
    weights, slopes, offsets = terms
    negative, positive = _groups(weights, slopes, offsets)
    sign = jnp.where(negative.mean > positive.mean, -1, 1).astype(weights.dtype)

    # In the first step, each group's mean offset stands for those of its terms.
    value, slope = _log_balance(negative, positive, sign)
    to_a_limit = jnp.where(value > 0, lower, jnp.where(value < 0, upper, 0))
    first = jnp.clip(jnp.where(slope > 0, -value / slope, to_a_limit), lower, upper)
    if len(weights) <= 2:  # for which it is exact
        return first, sign

    # The second step is not guarded against overflow, and is dropped if it fails.
    at_first = stored(weights * jnp.exp(-slopes * first - offsets))
    value, slope = _log_balance(*_groups(at_first, slopes), sign)
    is_usable = (slope > 0) & jnp.isfinite(also_reading(at_first, value))
    second = jnp.where(is_usable, jnp.clip(first - value / slope, lower, upper), first)
    # Halley's error is step³·(g″²/4g′² − g‴/6g′). If the slopes lie within a span s, then g′ ≤ s,
    # |g″| ≤ s²/4 and |g‴| ≤ s³/5.
    span = jnp.maximum(jnp.abs(slopes[-1] - slopes[0]), slope)
    error = jnp.abs(second - first) ** 3 * (span * span / slope) ** 2 / 20
    # Weights of one sign, or of none, have no root, and the first step has given its limit.
    has_no_root = (negative.size == 0) | (positive.size == 0)
    error = jnp.where(has_no_root, 0, jnp.where(is_usable, error, jnp.inf))

    def guide(z: Array) -> tuple[Array, Array]:
        held = inside_the_loop(terms, z)
        exponents, largest = _exponents(z, held)
        at_z = stored(held.weights * jnp.exp(jnp.minimum(exponents - largest, 0)))
        return _log_balance(*_groups(at_z, held.slopes), sign)

    return safeguarded_newton(guide, second, lower, upper, accuracy, 0, error), sign


class _Group(NamedTuple):
    """The terms of one sign: the sum of their sizes, and means that are weighted by those."""

    size: Array
    mean: Array  # of their slopes
    variance: Array  # likewise
    offset: Array | float


def _groups(weights: Array, slopes: Array, *offsets: Array) -> tuple[_Group, _Group]:
    """The negative terms and the positive ones. The means of an empty group are NaN."""
    sizes = jnp.where(weights < 0, -weights, 0), jnp.where(weights < 0, 0, weights)
    factors: list[Array | int] = [1, slopes, slopes * slopes, *offsets]
    sums = reduced_together([size * factor for factor in factors for size in sizes])

    def group(size: Array, first: Array, second: Array, *offset: Array) -> _Group:
        # A quotient that is used twice is a kernel, so the variance does not reuse the mean.
        variance = (second - first * first / size) / size
        mean_offset = offset[0] / jnp.where(size > 0, size, 1) if offset else 0.0
        return _Group(size, first / size, variance, mean_offset)

    return group(*sums[::2]), group(*sums[1::2])


def _log_balance(negative: _Group, positive: _Group, sign: Array) -> tuple[Array, Array]:
    """g, and the slope with which a Newton step on it is Halley's."""
    log_ratio = jnp.log(negative.size / positive.size) - negative.offset + positive.offset
    value, slope = stored(sign * log_ratio), stored(sign * (positive.mean - negative.mean))
    curvature = sign * (negative.variance - positive.variance)
    # Far from the root Halley's correction can exceed the slope, so it is limited to half of it.
    correction = jnp.clip(value * curvature / (2 * slope * slope), -0.5, 0.5)
    return value, slope * (1 - correction)


def _exponents(z: Array, terms: _Terms) -> tuple[Array, Array]:
    """Each −slope·z − offset, and the largest that has any weight."""
    exponents = -terms.slopes * z - terms.offsets
    has_weight = terms.weights != 0
    count, largest = reduced_together(
        [has_weight.astype(exponents.dtype)],
        [jnp.where(has_weight, lax.stop_gradient(exponents), -jnp.inf)],
    )
    return exponents, jnp.where(count > 0, largest, 0)  # padding has no weight at all


def _scaled_sum(z: Array, terms: _Terms) -> Array:
    """The sum over the largest of its exponentials that has any weight, so that none overflows."""
    exponents, largest = _exponents(z, terms)
    excess = exponents - largest
    # A compiler may round the largest differently here, and if it is huge that matters. So an
    # exponent within a few rounding errors of the largest, or above it, is set to exactly zero.
    over = excess > -8 * epsilon(z) * jnp.abs(largest)
    return jnp.sum(terms.weights * jnp.exp(excess - lax.stop_gradient(jnp.where(over, excess, 0))))
