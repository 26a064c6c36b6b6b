"""Constantinides' model."""

from collections.abc import Iterable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxrates.core.inputs import NON_NEGATIVE, Requirement
from jaxrates.core.value import Number
from jaxrates.curves.base import DECIMAL_RATE, SQUARE_ROOT_VOLATILITY, Fit, parameter
from jaxrates.models.base import AbstractBondModel, AbstractEvenModel
from jaxrates.numerics.special import decay_integral


class Constantinides(AbstractBondModel, AbstractEvenModel):
    """A rate that is quadratic in a Gaussian factor x (Constantinides 1992).

    r = g − sigma² + 2·speed·x (x − alpha) − 2·sigma² (x − alpha)². In the real world,
    dx = −speed·x dt + sigma dW; pricing adds 2·sigma² (x − alpha) to that drift. `g` is the long
    rate, and `speed` must exceed sigma². Each parameter has shape `(*batch,)`. Its `state` is x.

    >>> model = jxr.Constantinides(x0=0.1, g=0.08, speed=0.3, sigma=0.2, alpha=0.25)
    >>> print(f"{jxr.zero_rate(model, 0):.4f} {jxr.discount(model, 5):.12f}")
    0.0292 0.744231980326
    """

    x0: Number = parameter(Fit(-1.0, 2.0, typical=0.75, knee=1.0))
    g: Number = parameter(Fit(-0.05, 0.25, linear=True, follows_rates=True), DECIMAL_RATE)
    speed: Number = parameter(Fit(0.01, 5.0, typical=0.15))
    sigma: Number = parameter(
        Fit(0.001, 0.7, squared=True, typical=0.08), NON_NEGATIVE, SQUARE_ROOT_VOLATILITY
    )
    alpha: Number = parameter(Fit(0.0, 2.0, typical=0.15, knee=0.1))
    shows_short_rate: ClassVar[bool] = False

    def requirements(self) -> Iterable[Requirement]:
        yield Requirement(
            self.speed > self.sigma**2,
            "Constantinides needs speed > sigma², or its rate would have no floor, but its speed "
            "is {} and its sigma {}",
            (self.speed, self.sigma),
        )

    def initial_state(self) -> Array:
        return self.x0

    def state_drift(self, t: Array, x: Array) -> Array:
        return 2 * self.sigma**2 * (x - self.alpha) - self.speed * x

    def state_diffusion(self, t: Array, x: Array) -> Array:
        return self.sigma * jnp.ones_like(x)

    def noise(self) -> Array:
        return self.sigma

    def short_rate(self, t: Array, x: Array) -> Array:
        gap = x - self.alpha
        return self.g - self.sigma**2 + 2 * gap * (self.speed * x - self.sigma**2 * gap)

    def moved_state(self, t: Array, bump: Array) -> Array:
        """On the side of the rate's lowest point where x is now."""
        bend = 2 * (self.speed - self.sigma**2)
        slope = 2 * bend * (self.x0 - self.alpha) + 2 * self.speed * self.alpha
        return self.x0 + 2 * bump / (slope * (1 + jnp.sqrt(1 + 4 * bend * bump / slope**2)))

    def log_bond(self, t: Array, x: Array, maturity: Array) -> Array:
        term = maturity - t
        spent = 2 * self.sigma**2 * decay_integral(2 * self.speed, term)
        gap, fall = x - self.alpha, self.speed * x * decay_integral(self.speed, term)
        # This is (gap − fall)²/(1 − spent) − gap², without its cancellation at short terms.
        square = (fall * (fall - 2 * gap) + spent * gap * gap) / (1 - spent)
        return square - jnp.log1p(-spent) / 2 - self.g * term

    def long_rate(self) -> Array:
        return self.g
