"""What the square-root models share: the Riccati solution and the χ² transition."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrates.core.inputs import Requirement
from jaxrates.models.base import AbstractTransitionModel
from jaxrates.numerics.distributions.chi_square import NoncentralChiSquare
from jaxrates.numerics.special import (
    decay_integral,
    elementwise,
    log1p_ratios,
    safe_sqrt,
    series_length,
)

_SERIES_RADIUS = 0.5


class Riccati(NamedTuple):
    """The solution of B′ = 1 − speed·B − ½ sigma² B², with B(0) = 0."""

    loading: Array
    area: Array  # ∫B
    slope: Array  # B′


@elementwise
def riccati(speed: Array, sigma: Array, term: Array) -> Riccati:
    """Accurate, and smooth in its parameters, down to speed = sigma = 0.

    The textbook's ln A divides by sigma², and its γ = √(speed² + 2 sigma²) has no derivative at
    the origin. Here sigma² cancels against a logarithm, and a series replaces γ where it is small.
    """
    k = sigma**2 / 2
    small = (speed**2 + 4 * k) * term**2 < _SERIES_RADIUS**2
    near = jnp.where(small, term, 0)
    v, dv = _linearised_series(speed, k, near)

    # With γ of the same sign as the speed, their sum never cancels.
    gamma = jnp.sqrt(jnp.where(small, 1, speed**2 + 4 * k)) * jnp.where(speed < 0, -1, 1)
    half_sum = (gamma + jnp.where(small, 0, speed)) / 2
    decay = jnp.exp(jnp.where(small, -speed * near, -gamma * term))
    integral = (1 - decay) / gamma

    u = jnp.where(small, k * v, -k / half_sum * integral)
    ratio, inverse = log1p_ratios(u)[0], 1 / (1 + u)
    return Riccati(
        loading=jnp.where(small, dv, integral) * inverse,
        area=jnp.where(small, v * ratio, (term - integral * ratio) / half_sum),
        slope=decay * inverse * inverse,
    )


def _linearised_series(speed: Array, k: Array, term: Array) -> tuple[Array, Array]:
    """v and v′, where v″ + speed·v′ − k·v = 1 from rest, so that B = v′/(1 + k·v)."""
    pull, spread = speed * term, k * term * term
    one = jnp.ones_like(pull)
    previous, current, v, dv = jnp.zeros_like(pull), one, one / 2, one
    for n in range(3, series_length(term, 16)):
        previous, current = current, spread * previous - pull * current
        v, dv = v + current * (1 / math.factorial(n)), dv + current * (1 / math.factorial(n - 1))
    return v * term * term, dv * term


def pushed_up(model: Any) -> Requirement:
    return Requirement(
        model.speed * model.level >= 0,
        f"{type(model).__name__} needs speed × level ≥ 0, or the rate would be pushed below "
        "zero, but its speed is {} and its level {}",
        (model.speed, model.level),
    )


class AbstractSquareRootModel(AbstractTransitionModel):
    """A model whose state follows dx = speed (level − x) dt + sigma √x dW from r0."""

    r0: eqx.AbstractVar[Array]
    speed: eqx.AbstractVar[Array]
    level: eqx.AbstractVar[Array]
    sigma: eqx.AbstractVar[Array]

    def requirements(self) -> Iterable[Requirement]:
        yield pushed_up(self)

    def initial_state(self) -> Array:
        return self.r0

    def lowest_state(self) -> float:
        return 0.0

    def state_drift(self, t: Array, x: Array) -> Array:
        return self.speed * (self.level - x)

    def state_diffusion(self, t: Array, x: Array) -> Array:
        return self.sigma * safe_sqrt(x)

    def noise(self) -> Array:
        return self.sigma

    def stretch(self, t: Array, x: Array) -> Array:
        return safe_sqrt(x)

    def displacement(self, t: Array, x: Array, w: Array) -> Array:
        root = safe_sqrt(x)
        return jnp.where(root + w / 2 < 0, -x, w * (root + w / 4))

    def distance(self, t: Array, x: Array, y: Array) -> Array:
        return 2 * (safe_sqrt(y) - safe_sqrt(x))

    def risk_drift(self, t: Array, x: Array) -> Array:
        """The market price of risk is κ√x, which keeps the process a square-root one."""
        return self.sigma * x

    def rate_loading(self, t: Array, maturity: Array) -> Array:
        return riccati(self.speed, self.sigma, maturity - t).loading

    def factor_log_bond(self, term: Array, x: Array) -> Array:
        """ln E[exp(−∫x)] over the next `term` years."""
        solution = riccati(self.speed, self.sigma, term)
        return -self.speed * self.level * solution.area - solution.loading * x

    def transition(
        self, t: Array, x: Array, end: Array, market_price_of_risk: Array
    ) -> NoncentralChiSquare:
        speed = self.speed - market_price_of_risk * self.sigma
        return self._law(decay_integral(speed, end - t), x * jnp.exp(-speed * (end - t)))

    def forward_transition(self, t: Array, x: Array, end: Array) -> NoncentralChiSquare:
        solution = riccati(self.speed, self.sigma, end - t)
        return self._law(solution.loading, x * solution.slope)

    def forward_moments(self, t: Array, x: Array, end: Array) -> tuple[Array, Array]:
        loading, _, slope = riccati(self.speed, self.sigma, end - t)
        inflow = self.speed * self.level * loading
        return inflow + x * slope, self.sigma**2 * loading * (inflow / 2 + x * slope)

    def _law(self, loading: Array, remembered: Array) -> NoncentralChiSquare:
        return NoncentralChiSquare(
            central=self.speed * self.level * loading,
            noncentral=remembered,
            spread=self.sigma * safe_sqrt(loading / 2),
            shift=jnp.zeros_like(remembered),
        )
