"""Transition moments: the discount over one step of a tree, and the state's mean and variance.

A tree values a step as  V(x) = discount(x)·Σ probability·V(successor),  and chooses the
probabilities to match the mean and the variance. There are three rules for those:

    FirstOrderMoments            Euler's, for any model, with an error of first order;
    AffineMoments                exact, for an affine model;
    TransformedGaussianMoments   exact for the factor, and of second order in the discounting.

The discount is outside the sum, so the last two take their moments under the step's forward
measure, which allows for the correlation between the discount and the state at the step's end.

A curve-fitted tree has one free `level` α in each step. Given the Arrow-Debreu prices Q at the
step's start, `fit` solves  Σₓ Q(x)·discount(x; α) = P(0, t + Δt),  as `drift_fit.py` describes.
"""

import abc
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxrates.curves.base import LogDiscount, instantaneous_forward
from jaxrates.curves.compounding import TreeCompounding, quote_of, rate_of
from jaxrates.curves.dates import INSTANT
from jaxrates.models.capabilities import required
from jaxrates.models.dynamics import Dynamics
from jaxrates.models.lamperti import LampertiTransform
from jaxrates.numerics.smoothing import derivatives_only
from jaxrates.numerics.solvers.roots import find_root
from jaxrates.numerics.special import epsilon
from jaxrates.numerics.workarounds import larger, smaller

# Two events that coincide can lie a rounding error out of order, and a huge rate would magnify that
# negative step. So the logarithm of a step's discount is capped, far above any true value.
_MOST_LOG_DISCOUNT = 10
# A step is an instant if it is shorter than the rounding error to this power: 4e-10 years in double
# precision. Over it, a difference of logarithms would give the forward rate too few digits.
_INSTANT_POWER = 0.6
_FEWEST_SMOOTHED = 3  # nodes, which a central difference needs


class Move(NamedTuple):
    """A step's discount factor from each node, and the mean and variance of the next state."""

    discount: Float[Array, "*nodes"]
    mean: Float[Array, "*nodes"]
    variance: Float[Array, "*#nodes"]


class FitTarget(NamedTuple):
    """What a fitted step must match: ln P at its end, and the forward rate in its middle."""

    log_discount: Array
    forward: Array

    @classmethod
    def over(cls, log_discount: LogDiscount, start: Array, end: Array) -> "FitTarget":
        """The targets that a curve sets for the steps from `start` to `end`."""
        return cls(log_discount(end), instantaneous_forward(log_discount, (start + end) / 2))


@dataclass(frozen=True)
class AbstractTransitionMoments(abc.ABC):
    """A rule for the discount and the moments of one step, from any state x."""

    model: Dynamics

    @abc.abstractmethod
    def terms(self, start: Array, end: Array) -> PyTree:
        """The coefficients that all nodes share, for each of an array of steps.

        The other methods take one step's entry of these.
        """

    @abc.abstractmethod
    def moments(self, terms: PyTree, x: Array) -> tuple[Array, Array]:
        """The mean and variance at the step's end, without any part that depends on the level."""

    @abc.abstractmethod
    def move(self, terms: PyTree, x: Array, level: Array) -> Move:
        """The discount, mean and variance of a step with this level."""

    @abc.abstractmethod
    def fit(self, terms: PyTree, x: Array, state_prices: Array, target: FitTarget) -> Array:
        """The level at which these Arrow-Debreu prices, discounted, sum to the target's bond."""

    @property
    def lamperti(self) -> LampertiTransform:
        """The change of variable in which the nodes are evenly spaced."""
        return required(self.model.lamperti)

    def shock_variance(self, start: Array, end: Array) -> Array:
        """The variance that a step adds to the Lamperti variable, which sets the nodes' spacing."""
        return self.lamperti.step_variance(start, end)


class _Line(NamedTuple):
    """The function intercept + slope·x."""

    intercept: Array
    slope: Array


class _AffineTerms(NamedTuple):
    """A step's ln(discount), mean and variance, each of which is linear in the state."""

    log_discount: _Line
    mean: _Line
    variance: _Line


class AffineMoments(AbstractTransitionMoments):
    """An affine model's exact one-step bond, and the exact moments with that bond as numeraire.

    The level is the integral over the step of a shift in the rate, so its fit has a closed form.
    """

    def terms(self, start: Array, end: Array) -> _AffineTerms:
        def at(x: Array) -> tuple[Array, ...]:
            moments = required(self.model.transition).forward_moments(start, x, end)
            return self.model.log_bond(start, x, end), *moments

        zero = jnp.zeros_like(start)
        intercepts, slopes = jax.jvp(at, (zero,), (zero + 1,))
        return _AffineTerms(*map(_Line, intercepts, slopes))

    def moments(self, terms: _AffineTerms, x: Array) -> tuple[Array, Array]:
        mean = terms.mean.intercept + terms.mean.slope * x
        if self.model.has_constant_diffusion:
            return mean, terms.variance.intercept
        return mean, terms.variance.intercept + terms.variance.slope * x

    def move(self, terms: _AffineTerms, x: Array, level: Array) -> Move:
        intercept, slope = terms.log_discount
        return Move(jnp.exp(intercept - level + slope * x), *self.moments(terms, x))

    def fit(self, terms: _AffineTerms, x: Array, state_prices: Array, target: FitTarget) -> Array:
        unfitted = self.move(terms, x, jnp.zeros((), x.dtype)).discount
        return jnp.log(jnp.sum(state_prices * unfitted)) - target.log_discount


class _Terms(NamedTuple):
    """The coefficients of a step in which each node has one rate.

    Attributes:
        start, length: in years.
        gain: what multiplies the state in a transformed Gaussian model's rate over the step.
        decay: the mean at the step's end for each unit of the state, where that is exact.
        variance: what the step adds to the Lamperti variable.
    """

    start: Array
    length: Array
    gain: Array
    decay: Array
    variance: Array


@dataclass(frozen=True)
class FirstOrderMoments(AbstractTransitionMoments):
    """The textbooks' Euler step: a node's rate and drift hold throughout it.

    The mean is x + μ·Δt, the variance is σ²·Δt, and the rate is quoted in this `compounding`.
    """

    compounding: TreeCompounding

    def terms(self, start: Array, end: Array) -> _Terms:
        one = jnp.ones_like(start)
        transformed = self.model.transformed_gaussian
        gain = one if transformed is None else transformed.mean_scale(start, end)
        return _Terms(start, end - start, gain, one, self.shock_variance(start, end))

    def shock_variance(self, start: Array, end: Array) -> Array:
        return self.lamperti.first_order_variance(start, end)

    def moments(self, terms: _Terms, x: Array) -> tuple[Array, Array]:
        middle = terms.start + terms.length / 2
        drift = self.model.state_drift(middle, x)
        local_volatility = self.lamperti.local_volatility(middle, x)
        return x + drift * terms.length, terms.variance * local_volatility * local_volatility

    def quote(self, terms: _Terms, x: Array, level: Array) -> Array:
        """The rate for the step from state x, in the tree's compounding."""
        if (transformed := self.model.transformed_gaussian) is not None:
            return transformed.function.rate(level, terms.gain * x)
        if self.model.fitted_curve is not None:
            return level + x
        rate = self.model.short_rate(terms.start, x)
        if self.model.shadow is None or jnp.size(x) < _FEWEST_SMOOTHED:
            return rate
        # A node keeps its own rate, but the kink at a lower bound is smoothed in the derivatives.
        return lax.stop_gradient(rate) + derivatives_only(self.model.rate_on_nodes(terms.start, x))

    def _rate(self, terms: _Terms, x: Array, level: Array) -> Array:
        """The rate for the step from state x, compounded continuously."""
        return rate_of(self.quote(terms, x, level), terms.length, self.compounding)

    def log_discount(self, terms: _Terms, x: Array, level: Array) -> Array:
        """−Δt·r, for the step from state x."""
        return smaller(-terms.length * self._rate(terms, x, level), _MOST_LOG_DISCOUNT)

    def _discount(self, terms: _Terms, x: Array, level: Array) -> Array:
        return jnp.exp(self.log_discount(terms, x, level))

    def move(self, terms: _Terms, x: Array, level: Array) -> Move:
        return Move(self._discount(terms, x, level), *self.moments(terms, x))

    def fit(self, terms: _Terms, x: Array, state_prices: Array, target: FitTarget) -> Array:
        """The level α that reprices the target, by Newton's method.

        With the weights w = Q/ΣQ, and f as the curve's forward rate over the step, α solves

            Σₓ w(x)·I(r(x; α)) = I(f),    I(r) = (1 − exp(−Δt·r))/Δt.

        In this form the equation keeps its digits as Δt → 0, where it becomes Σ w·r = f.
        """
        bond = jnp.sum(state_prices)
        weights = state_prices / bond
        is_instant = terms.length < epsilon(x) ** _INSTANT_POWER
        length = jnp.where(terms.length > INSTANT, terms.length, INSTANT)
        mean_forward = (jnp.log(bond) - target.log_discount) / jnp.where(is_instant, 1, length)
        forward = jnp.where(is_instant, target.forward, mean_forward)
        if (transformed := self.model.transformed_gaussian) is not None:
            forward = larger(forward, transformed.function.lowest_rate())

        def interest(rate: Array) -> Array:
            return -jnp.expm1(-length * rate) / length

        def excess(level: Array) -> Array:
            return jnp.sum(weights * interest(self._rate(terms, x, level))) - interest(forward)

        def mean_quote(level: Array) -> Array:
            return jnp.sum(larger(weights, 0) * self.quote(terms, x, level))

        # The guess is the level at which the mean quote is the forward rate's. By Jensen's
        # inequality that is too low, so Newton's steps cannot overshoot.
        quoted = quote_of(forward, terms.length, self.compounding)
        mean, slope = jax.jvp(mean_quote, (quoted,), (jnp.ones_like(quoted),))
        guess = lax.stop_gradient(quoted - (mean - quoted) / slope)
        return find_root(excess, guess, -jnp.inf, jnp.inf, accuracy=1.0, plain_steps=0)[0]


class TransformedGaussianMoments(FirstOrderMoments):
    """A Gaussian factor's exact moments, with its rate's discounting right to second order.

    The step's rate is taken at x·(1 + decay)/2, the factor's expected average over the step.
    """

    def shock_variance(self, start: Array, end: Array) -> Array:
        return self.lamperti.step_variance(start, end)

    def terms(self, start: Array, end: Array) -> _Terms:
        transformed = required(self.model.transformed_gaussian)
        step = transformed.factor.moments(start, end)
        gain = transformed.mean_scale(start, end) * (1 + step.decay) / 2
        return _Terms(start, end - start, gain, step.decay, step.variance)

    def moments(self, terms: _Terms, x: Array) -> tuple[Array, Array]:
        return terms.decay * x, terms.variance

    def move(self, terms: _Terms, x: Array, level: Array) -> Move:
        discount, slope = jax.jvp(
            lambda x: self._discount(terms, x, level), (x,), (jnp.ones_like(x),)
        )
        # Paths that end low are discounted less. So the forward measure moves the mean by
        # −Cov(next x, ∫r dt), which to leading order is −½·Δt·r′·variance, and slope ≈ −Δt·r′.
        mean, variance = self.moments(terms, x)
        return Move(discount, mean + slope * variance / 2, variance)
