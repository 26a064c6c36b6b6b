"""What a model can do. Engines ask for one of these capabilities, and never name a model.

Methods act on one case, and are elementwise in their times. They work on the model's own state x.
In a curve-fitted model that is the short rate less a shift, so its drift needs no θ(t).
"""

import abc
import math
from typing import ClassVar, Self, dataclass_transform

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrates.core.value import Value, nested, numbers
from jaxrates.curves.base import AbstractCurve, curve_field, parameter
from jaxrates.curves.compounding import TreeCompounding
from jaxrates.numerics.distributions.laws import AbstractLaw
from jaxrates.numerics.lamperti import Lamperti
from jaxrates.numerics.piecewise import Piecewise, average


@dataclass_transform(field_specifiers=(eqx.field, numbers, nested, parameter, curve_field))
class AbstractModel(Value):
    """dx = state_drift(t, x) dt + state_diffusion(t, x) dW, in the risk-neutral world.

    A model of your own defines `initial_state`, `state_drift` and `state_diffusion`, and
    `lowest_state` if x has a floor. Its state is the short rate. Each method sees one member of a
    batch, and is elementwise in t and x. The others, and the class's attributes, are private.

    >>> class Quadratic(jxr.AbstractModel):
    ...     r0: jax.Array
    ...     sigma: jax.Array = jxr.parameter(0.001, 0.1)
    ...     def initial_state(self): return self.r0
    ...     def state_drift(self, t, r): return 0.01 - 4 * r**2
    ...     def state_diffusion(self, t, r): return self.sigma + 0 * r
    >>> print(f"{jxr.zero_rate(Quadratic(r0=0.05, sigma=0), 5):.6f}")
    0.050000
    """

    volatilities: ClassVar[tuple[str, ...]] = ("sigma",)
    """The parameters that vega shifts."""

    quotes_lognormal_yields: ClassVar[bool] = False
    """Whether its yield volatilities are, by custom, relative to the yield."""

    shows_short_rate: ClassVar[bool] = True
    """Whether the `state` that users see is the short rate. Otherwise it is x."""

    is_even: ClassVar[bool] = False
    """Whether the diffusion is the same in every state."""

    is_tame: ClassVar[bool] = False
    """Whether the drift and diffusion are known to be simple, as lines and powers are."""

    @abc.abstractmethod
    def initial_state(self) -> Array: ...

    @abc.abstractmethod
    def state_drift(self, t: Array, x: Array, /) -> Array: ...

    @abc.abstractmethod
    def state_diffusion(self, t: Array, x: Array, /) -> Array: ...

    @property
    def factors(self) -> int:
        """How many numbers its state has."""
        return 1

    def today(self) -> Array:
        """Time zero, in the model's precision."""
        return jnp.zeros((), self.initial_state().dtype)

    def dynamics(self, t: Array, x: Array) -> tuple[Array, Array]:
        """The drift and the diffusion in the shape of x, even if a user's method gives a number."""
        zero = jnp.zeros_like(x)
        return zero + self.state_drift(t, x), zero + self.state_diffusion(t, x)

    def short_rate(self, t: Array, x: Array) -> Array:
        return x

    def shown_state(self, t: Array, x: Array) -> Array:
        """The `state` that users see."""
        return self.short_rate(t, x) if self.shows_short_rate else x

    def state_of(self, t: Array, short_rate: Array) -> Array:
        """x, from the `state` that users see."""
        return short_rate

    def moved_state(self, t: Array, bump: Array) -> Array:
        """The state at t in which the short rate is `bump` above today's."""
        return self.state_of(t, self.short_rate(jnp.zeros_like(t), self.initial_state()) + bump)

    def resolved(self) -> "AbstractModel":
        """The model that engines see, with anything that it must first solve for worked out."""
        return self

    def rate_compounding(self) -> TreeCompounding:
        """That of the rate in which the model is written."""
        return "continuous"

    def lowest_state(self) -> Array | float:
        """It may be an array, and then −∞ too, if it depends on the parameters."""
        return -math.inf

    @property
    def is_bounded(self) -> bool:
        """Whether a model of this kind may have a lowest state."""
        lowest = self.lowest_state()
        return not (isinstance(lowest, float) and lowest == -math.inf)

    @property
    def is_rough(self) -> bool:
        """Whether the drift or diffusion is known to wiggle, as one estimated from data does."""
        return False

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

    # If state_diffusion = noise(t)·g(t, x), then w = ∫dx/g has the same diffusion in every state,
    # and a tree that is evenly spaced in w recombines (Nelson and Ramaswamy 1990).

    def noise(self) -> Array | Piecewise:
        return jnp.ones_like(self.initial_state())

    def shock_variance(self, start: Array, end: Array) -> Array:
        """The variance that an interval adds to w, at least to first order."""
        return average(self.noise(), start, end, power=2) * (end - start)

    def stretch(self, t: Array, x: Array) -> Array:
        """g(t, x)."""
        return jnp.abs(self.dynamics(t, x)[1])

    def displacement(self, t: Array, x: Array, w: Array) -> Array:
        """How far the state moves from x, as w moves by this much."""
        return jnp.vectorize(lambda t, x, w: self._lamperti(t).displacement(x, w))(t, x, w)

    def distance(self, t: Array, x: Array, y: Array) -> Array:
        """How far w moves, as the state goes from x to y."""

        def between(t: Array, x: Array, y: Array) -> Array:
            table = self._lamperti(t)
            return table.variable(y) - table.variable(x)

        return jnp.vectorize(between)(t, x, y)

    def _lamperti(self, t: Array) -> Lamperti:
        return Lamperti.of(lambda x: self.stretch(t, x), jnp.asarray(self.lowest_state(), t.dtype))


class AbstractEvenModel(AbstractModel):
    """A model whose diffusion is `noise` in every state, so that w is x itself."""

    is_even: ClassVar[bool] = True
    is_tame: ClassVar[bool] = True

    @abc.abstractmethod
    def noise(self) -> Array | Piecewise: ...

    def stretch(self, t: Array, x: Array) -> Array:
        return jnp.ones_like(x)

    def displacement(self, t: Array, x: Array, w: Array) -> Array:
        return w

    def distance(self, t: Array, x: Array, y: Array) -> Array:
        return y - x


class AbstractBondModel(AbstractModel):
    """A model with a closed-form zero bond. Yours adds `log_bond` and `long_rate` to the others.

    >>> class Drifting(jxr.AbstractBondModel):
    ...     r0: jax.Array
    ...     sigma: jax.Array
    ...     def initial_state(self): return self.r0
    ...     def state_drift(self, t, r): return 0 * r
    ...     def state_diffusion(self, t, r): return self.sigma + 0 * r
    ...     def long_rate(self): return self.r0 - float("inf")
    ...     def log_bond(self, t, r, maturity):
    ...         return self.sigma**2 * (maturity - t) ** 3 / 6 - r * (maturity - t)
    >>> print(f"{jxr.discount(Drifting(r0=0.03, sigma=0.01), 30):.12f}")
    0.637628151622
    """

    is_tame: ClassVar[bool] = True

    has_cheap_bonds: ClassVar[bool] = True
    """If not, a grid rolls an option's underlying back, and does not ask for it at each stop."""

    @abc.abstractmethod
    def log_bond(self, t: Array, x: Array, maturity: Array, /) -> Array:
        """ln P(t, maturity) in state x."""

    @abc.abstractmethod
    def long_rate(self) -> Array:
        """The limit of today's zero rate at long maturities."""

    def log_discount(self, maturity: Array) -> Array:
        if (curve := self.fitted_curve) is not None:
            return curve.log_discount(maturity)
        return self.log_bond(self.today(), self.initial_state(), maturity)


class AbstractAffineModel(AbstractBondModel):
    """A model in which ln P is linear in x."""

    @abc.abstractmethod
    def rate_loading(self, t: Array, maturity: Array) -> Array:
        """B(t, maturity) = −∂ ln P/∂x."""


class AbstractTransitionModel(AbstractAffineModel):
    """An affine model with an exact transition, and so closed-form options."""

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


def has_cheap_bonds(model: AbstractModel) -> bool:
    return isinstance(model, AbstractBondModel) and model.has_cheap_bonds
