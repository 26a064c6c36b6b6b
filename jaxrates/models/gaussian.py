"""What the one-factor Gaussian models share:  dx = (θ − a·x) dt + σ dW,  r = x + φ(t).

Vasicek and Merton have a constant θ and no shift. Hull-White and Ho-Lee have θ = 0, and the shift

    φ(t) = f(0, t) + Cov(x(t), ∫₀ᵗx),

where f is the curve's instantaneous forward rate. Then the model reprices the curve, and

    ln P(t, T) = ln P(0, T) − ln P(0, t) − B·(x + Cov(x(t), ∫₀ᵗx) + ½B·Var x(t)).

See D. Brigo and F. Mercurio, Interest Rate Models: Theory and Practice, Springer, 2006, chapter 3.
"""

import abc
from dataclasses import dataclass
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrates.curves.base import AbstractCurve, instantaneous_forward
from jaxrates.models.base import AbstractBondModel
from jaxrates.models.capabilities import (
    AffineBond,
    Capabilities,
    IntegrableShift,
    Traits,
    Transition,
)
from jaxrates.models.integrated_rate import area_variance
from jaxrates.models.lamperti import GaussianDiffusion
from jaxrates.models.ornstein_uhlenbeck import OrnsteinUhlenbeck
from jaxrates.numerics.distributions.laws import Normal
from jaxrates.numerics.piecewise import Piecewise, value_at
from jaxrates.numerics.special import decay_areas, safe_sqrt


class AbstractGaussianModel(AbstractBondModel):
    """A model whose state has a linear drift, and a diffusion `sigma` in every state."""

    sigma: eqx.AbstractVar[Array | Piecewise]

    @abc.abstractmethod
    def _factor(self) -> OrnsteinUhlenbeck:
        """The state's mean reversion and diffusion."""

    def state_diffusion(self, t: Array, x: Array) -> Array:
        return value_at(self.sigma, t) * jnp.ones_like(x)

    def _has_gaussian_state(self) -> bool:
        return True

    def _capabilities(self) -> Capabilities:
        factor = type(self)._factor(self)
        transition = _GaussianTransition(self, factor)
        supplied = super()._capabilities()._replace(lamperti=GaussianDiffusion.of(factor))
        return supplied._replace(gaussian=factor, affine=transition, transition=transition)


@dataclass(frozen=True)
class _GaussianTransition(Transition, AffineBond):
    """The normal distribution of a Gaussian state at a later time, and the bond's loading B."""

    model: AbstractGaussianModel
    factor: OrnsteinUhlenbeck

    def rate_loading(self, t: Array, maturity: Array) -> Array:
        return self.factor.rate_loading(t, maturity)

    def distribution(self, t: Array, x: Array, end: Array, market_price_of_risk: Array) -> Normal:
        step = self.factor.moments(t, end)
        from_theta = self.model.state_drift(t, jnp.zeros_like(x)) * step.loading
        mean = x * step.decay + from_theta + market_price_of_risk * step.drift_response
        return Normal(mean, safe_sqrt(step.variance))

    def forward_distribution(self, t: Array, x: Array, end: Array) -> Normal:
        """Weighting paths by exp(−∫x) lowers the mean by the covariance of x(end) with ∫x."""
        risk_neutral = self.distribution(t, x, end, jnp.zeros_like(x))
        return risk_neutral.shifted(-self.factor.moments(t, end).covariance)

    def forward_moments(self, t: Array, x: Array, end: Array) -> tuple[Array, Array]:
        return self.forward_distribution(t, x, end).mean, self.factor.moments(t, end).variance


class AbstractEquilibriumGaussian(AbstractGaussianModel):
    """A Gaussian model with constant parameters, whose state is the short rate."""

    r0: eqx.AbstractVar[Array]
    sigma: eqx.AbstractVar[Array]
    _traits: ClassVar[Traits] = Traits(is_smooth=True, is_power_law=True)

    def initial_state(self) -> Array:
        return self.r0

    def log_bond(self, t: Array, x: Array, maturity: Array) -> Array:
        """ln P = ½σ²·∫B² − μ(x)·∫B − x·(maturity − t), which is smooth through a speed of zero."""
        term = maturity - t
        area, square_area = decay_areas(value_at(self._factor().speed, t), term)
        return self.sigma**2 / 2 * square_area - self.state_drift(t, x) * area - x * term

    def long_rate(self) -> Array:
        """The limit of the zero rate: r0 + μ(r0)/a − σ²/(2a²), for a speed a > 0."""
        today = 0 * self.r0
        speed, drift = value_at(self._factor().speed, today), self.state_drift(today, self.r0)
        reverts = speed > 0
        speed = jnp.where(reverts, speed, 1)
        limit = self.r0 + drift / speed - self.sigma**2 / (2 * speed**2)
        # With no mean reversion, the variance or else the drift grows without bound.
        runaway = jnp.where((self.sigma > 0) | (drift < 0), -jnp.inf, jnp.inf)
        return jnp.where(reverts | ((self.sigma == 0) & (drift == 0)), limit, runaway)


class AbstractFittedGaussian(AbstractGaussianModel):
    """r = φ(t) + x, where x reverts to zero and the shift φ makes the model reprice its curve."""

    curve: eqx.AbstractVar[AbstractCurve]

    def initial_state(self) -> Array:
        return jnp.zeros((), jnp.result_type(*jax.tree.leaves(self.sigma)))

    def state_drift(self, t: Array, x: Array) -> Array:
        return -value_at(self._factor().speed, t) * x

    def log_bond(self, t: Array, x: Array, maturity: Array) -> Array:
        factor = self._factor()
        past, loading = factor.moments(jnp.zeros_like(t), t), factor.rate_loading(t, maturity)
        forward = self.curve.log_discount(maturity) - self.curve.log_discount(t)
        return forward - loading * (x + past.covariance + loading * past.variance / 2)

    def long_rate(self) -> Array:
        return self.curve.long_rate()

    def _capabilities(self) -> Capabilities:
        return super()._capabilities()._replace(shift=_GaussianShift(self))


@dataclass(frozen=True)
class _GaussianShift(IntegrableShift):
    """∫₀ᵗφ = ½·Var ∫₀ᵗx − ln P(0, t), so that φ(t) = f(0, t) + Cov(x(t), ∫₀ᵗx)."""

    model: AbstractFittedGaussian

    def rate(self, t: Array) -> Array:
        convexity = self.model._factor().moments(jnp.zeros_like(t), t).covariance
        return instantaneous_forward(self.model.curve.log_discount, t) + convexity

    def integral(self, t: Array) -> Array:
        variance = area_variance(self.model._factor(), jnp.zeros_like(t), t)
        return variance / 2 - self.model.curve.log_discount(t)
