"""What a model can do. Engines ask for one of these capabilities, and never name a model.

Methods act on one case, and are elementwise in their times. They work on the model's own state x.
In a curve-fitted model that is the short rate less a shift, so its drift needs no θ(t).
"""

import abc
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxrates.curves.base import AbstractCurve
from jaxrates.curves.compounding import TreeCompounding
from jaxrates.numerics.laws import AbstractLaw
from jaxrates.numerics.piecewise import Piecewise, average
from jaxrates.numerics.value import Value


class AbstractModel(Value):
    """dx = state_drift(t, x) dt + state_diffusion(t, x) dW, in the risk-neutral world."""

    volatilities: ClassVar[tuple[str, ...]] = ("sigma",)
    """The parameters that vega shifts."""

    quotes_lognormal_yields: ClassVar[bool] = False
    """Whether its yield volatilities are, by custom, relative to the yield."""

    @abc.abstractmethod
    def initial_state(self) -> Array: ...

    @abc.abstractmethod
    def state_drift(self, t: Array, x: Array) -> Array: ...

    @abc.abstractmethod
    def state_diffusion(self, t: Array, x: Array) -> Array: ...

    def short_rate(self, t: Array, x: Array) -> Array:
        return x

    def state_of(self, t: Array, short_rate: Array) -> Array:
        """The inverse of `short_rate`."""
        return short_rate

    def rate_compounding(self) -> TreeCompounding:
        """That of the rate in which the model is written."""
        return "continuous"

    def lowest_state(self) -> float:
        return -jnp.inf

    def risk_drift(self, t: Array, x: Array) -> Array:
        """What one unit of the market price of risk adds to the drift in the real world."""
        return self.state_diffusion(t, x)

    def with_added_drift(self, market_price_of_risk: Array) -> tuple[Self, Array]:
        """The model of this kind whose drift has that much `risk_drift` added, and if one exists.

        A curve-fitted model has none, since it would no longer fit its curve.
        """
        return self, market_price_of_risk == 0

    @property
    def fitted_curve(self) -> AbstractCurve | None:
        """The curve that the model reprices by construction, if any."""
        return getattr(self, "curve", None)

    def log_discount(self, maturity: Array) -> Array:
        """ln P(0, maturity), if it is known with no engine."""
        if (curve := self.fitted_curve) is None:
            raise TypeError(f"{type(self).__name__} has no closed form for today's discounts.")
        return curve.log_discount(maturity)

    def kinks(self) -> Array:
        """The times at which the curve or a parameter is not smooth."""
        curve = self.fitted_curve
        return jnp.zeros(0, jnp.float32) if curve is None else curve.kinks()


class AbstractTreeModel(AbstractModel):
    """A model with a change of variable that makes its diffusion the same in every state.

    If state_diffusion = noise(t)·g(x), that variable is w = ∫dx/g(x), and a tree that is evenly
    spaced in w recombines (Nelson and Ramaswamy 1990). The defaults are for g = 1.
    """

    @abc.abstractmethod
    def noise(self) -> Array | Piecewise: ...

    def shock_variance(self, start: Array, end: Array) -> Array:
        """The variance that an interval adds to the new variable, at least to first order."""
        return average(self.noise(), start, end, power=2) * (end - start)

    def displacement(self, x: Array, w: Array) -> Array:
        """How far the state moves from x, as the new variable moves by w."""
        return w

    def distance(self, x: Array, y: Array) -> Array:
        """How far the new variable moves, as the state goes from x to y."""
        return y - x


class AbstractBondModel(AbstractModel):
    """A model with a closed-form zero bond."""

    @abc.abstractmethod
    def log_bond(self, t: Array, x: Array, maturity: Array) -> Array:
        """ln P(t, maturity) in state x."""

    @abc.abstractmethod
    def long_rate(self) -> Array:
        """The limit of today's zero rate at long maturities."""

    def log_discount(self, maturity: Array) -> Array:
        if (curve := self.fitted_curve) is not None:
            return curve.log_discount(maturity)
        x = self.initial_state()
        return self.log_bond(jnp.zeros_like(x), x, maturity)


class AbstractAffineModel(AbstractBondModel):
    """A model in which ln P is linear in x, with an exact transition and so closed-form options."""

    @abc.abstractmethod
    def rate_loading(self, t: Array, maturity: Array) -> Array:
        """B(t, maturity) = −∂ ln P/∂x."""

    @abc.abstractmethod
    def transition(
        self, t: Array, x: Array, end: Array, market_price_of_risk: Array
    ) -> AbstractLaw:
        """The law of the state at `end`, given x at t, in the world with this price of risk."""

    @abc.abstractmethod
    def forward_transition(self, t: Array, x: Array, end: Array) -> AbstractLaw:
        """The same law, with the zero bond that matures at `end` as numeraire."""

    @abc.abstractmethod
    def forward_moments(self, t: Array, x: Array, end: Array) -> tuple[Array, Array]:
        """That law's mean and variance, which unlike its width are smooth through end = t."""
