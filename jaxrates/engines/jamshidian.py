"""A European option on several cash flows under one affine factor, by Jamshidian's decomposition.

At expiry each zero bond is Pⱼ = Aⱼ·exp(−Bⱼ·x), where Bⱼ grows with the maturity. If the amounts cⱼ
change sign once, as a strike followed by coupons does, then Σ cⱼ·Pⱼ has one root x*, the exercise
boundary. Exercise pays on one side of it, so the option is worth

    Σⱼ cⱼ·P(t, Tⱼ)·Qⱼ(x lies on that side of x*),

where Qⱼ is the measure that has the j-th zero bond as numeraire. Qⱼ is the expiry's forward
measure, tilted by exp(−Bⱼ·x). The result is exact.

F. Jamshidian, "An exact bond option formula", Journal of Finance 44, 1989.
"""

import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxrates.numerics.autodiff import derivative
from jaxrates.numerics.distributions.laws import AbstractStateLaw
from jaxrates.numerics.solvers.exponential_sum_root import exponential_sum_root
from jaxrates.numerics.workarounds import quick_sum, stored

MOST_WIDTHS = 40.0
"""No distribution has any weight this many of its widths from its mean.

A width is a distribution's own unit, which for a normal is its standard deviation.
"""

_ROOT_ACCURACY = 0.6
"""The boundary is found to within ε to this power. A price has the square of that error."""

_BEYOND_REACH = 100
"""A boundary that was not found is put this many times further out than the search's limit."""

_Arguments: TypeAlias = tuple[Array, Array, AbstractStateLaw]


@jax.custom_jvp
def jamshidian(
    values: Float[Array, " flows"], loadings: Float[Array, " flows"], distribution: AbstractStateLaw
) -> Float[Array, ""]:
    """The value of the option to take some cash flows, of which the strike is one.

    Args:
        values: each flow's present value, cⱼ·P(t, Tⱼ).
        loadings: each flow's Bⱼ at expiry, in ascending order.
        distribution: the factor's at expiry, in that date's forward measure.
    """
    boundary, side = exercise_boundary(values, loadings, distribution)
    return _value_given_boundary(values, loadings, distribution, boundary, side)


@jamshidian.defjvp
def _jamshidian_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[Array, Array]:
    # The payoff is zero on the boundary, so moving it changes nothing to first order. Leaving
    # that term out saves its cost, and its rounding error at low volatility. Higher derivatives
    # still see the boundary move.
    boundary, side = exercise_boundary(*primals)
    with_boundary_held = functools.partial(_value_given_boundary, boundary=boundary, side=side)
    return jax.jvp(with_boundary_held, primals, tangents)


def exercise_boundary(
    values: Float[Array, " flows"], loadings: Float[Array, " flows"], distribution: AbstractStateLaw
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The state at which the flows are worth nothing, and the side of it on which exercise pays.

    The state is in widths from the mean. The side is +1 for below it, and −1 for above.
    """
    slopes, offsets = distribution.tilt(loadings)
    lowest = -MOST_WIDTHS - jnp.abs(lax.stop_gradient(slopes[-1]))  # a tilt lowers the mean
    root, found, side = exponential_sum_root(
        values, slopes, offsets, lowest, MOST_WIDTHS, _ROOT_ACCURACY
    )
    # With no boundary in reach, exercise is certain or impossible, to every derivative.
    return stored(jnp.where(found, root, _BEYOND_REACH * root)), stored(side)


def _value_given_boundary(
    values: Array, loadings: Array, distribution: AbstractStateLaw, boundary: Array, side: Array
) -> Array:
    return quick_sum(values * distribution.tilted_probability(loadings, boundary, side))


def linear_option(offset: Array, slope: Array, distribution: AbstractStateLaw) -> Float[Array, ""]:
    """E[(offset − slope·X)⁺], for X with this distribution.

    That is mean·Prob(exercise) − slope·E[(X − E X)·1(exercise)]. The second term is the derivative
    of the probability of exercise under the tilt exp(−ε·slope·X), at ε = 0.
    """
    mean = offset - slope * distribution.mean
    side = jnp.where(slope > 0, 1, -1).astype(slope.dtype)
    width = derivative(lambda loading: distribution.tilt(loading)[0], 0 * slope)
    fall_per_width = slope * width
    is_certain = jnp.abs(mean) >= MOST_WIDTHS * jnp.abs(fall_per_width)
    boundary = jnp.where(is_certain, 0, mean) / jnp.where(is_certain, 1, fall_per_width)
    probability, partial_moment = jax.jvp(
        lambda loading: distribution.tilted_probability(loading, boundary, side),
        (0 * slope,),
        (slope,),
    )
    return jnp.where(is_certain, jnp.where(mean < 0, 0, mean), mean * probability + partial_moment)
