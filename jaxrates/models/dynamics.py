"""A model as the engines see it: its SDE, and whichever capabilities it supplies.

Methods act on one member of a batch, and on the model's own state x. That is a number for one
factor, and has a last axis of factors for several. Times broadcast with its other axes.
"""

import copy
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxrates.core.value import specs
from jaxrates.models.base import AbstractModel
from jaxrates.models.capabilities import (
    AffineTransform,
    GaussianFactors,
    IntegrableShift,
    Traits,
    required,
)
from jaxrates.models.fitted import AbstractFittedModel, with_shift
from jaxrates.numerics.linalg.small_matrices import applied
from jaxrates.numerics.piecewise import Piecewise, knots_of
from jaxrates.numerics.smoothing import positive_part_on_nodes


def traits_of(model: AbstractModel | type[AbstractModel]) -> Traits:
    """What is true of every model of this class."""
    return model._traits


class Dynamics:
    """One model's SDE, with each of its `Capabilities` as an attribute that is None if it lacks it.

    Building one does no arithmetic. So on the host it can say what a whole batch of models can do.

    Attributes:
        parameters: the model itself, which holds the parameters.
        gaussian_factors, transform: the `affine_factors`, if they are Gaussian or have a transform.
        shadow, lower: under a lower bound, the Gaussian shadow rate's dynamics, and that bound.
    """

    _earliest_kink: Array | None = None

    def __init__(self, model: AbstractModel) -> None:
        # The method is looked up on the class, since Equinox builds a pytree for each bound one.
        supplied = type(model)._capabilities(model)
        if isinstance(model, AbstractFittedModel):
            supplied = with_shift(model, supplied)
        self.parameters, self.traits = model, traits_of(model)
        self._sde, self._coordinates = supplied.sde, supplied.coordinates
        self.bounds, self.lamperti, self.bonds = supplied.bounds, supplied.lamperti, supplied.bonds
        self.fitted_curve, self.shift = supplied.fitted_curve, supplied.shift
        self.repriced_curve = supplied.fitted_curve or supplied.repriced_curve
        self.affine, self.transition = supplied.affine, supplied.transition
        self.gaussian, self.square_root = supplied.gaussian, supplied.square_root
        self.transformed_gaussian = supplied.transformed_gaussian
        self.compounding = supplied.compounding
        self.affine_factors = factors = supplied.affine_factors
        self.gaussian_factors = factors if isinstance(factors, GaussianFactors) else None
        self.transform = factors if isinstance(factors, AffineTransform) else None
        bound = supplied.lower_bound
        self.shadow: Dynamics | None = None if bound is None else Dynamics(bound.shadow)
        self.lower = None if bound is None else bound.lower

    @classmethod
    def resolved(cls, model: AbstractModel) -> "Dynamics":
        """The dynamics of one case, with anything that its model must solve for worked out."""
        return cls(model._resolved())

    def without_gradient(self) -> "Dynamics":
        """A copy through which no derivative in the parameters flows."""
        return Dynamics(lax.stop_gradient(self.parameters))

    def since(self, t: Array) -> "Dynamics":
        """A copy whose earlier `kinks` lie on t, so that a grid which starts then can meet all."""
        later = copy.copy(self)
        later._earliest_kink = t
        return later

    # What kind of model it is

    @property
    def name(self) -> str:
        """The name of the model's class, for messages."""
        return type(self.parameters).__name__

    @property
    def factors(self) -> int:
        """How many numbers the state has."""
        return self.parameters.factors

    @property
    def brownian_motions(self) -> int:
        """How many independent normals drive each step of a path."""
        return getattr(self.parameters, "brownian_motions", None) or self.factors

    @property
    def has_cheap_bonds(self) -> bool:
        """Whether a zero bond is a short formula, which a grid can afford at every event."""
        return self.bonds is not None and self.bonds.is_cheap

    @property
    def has_cheap_scalar_bonds(self) -> bool:
        """Whether it has one factor and `has_cheap_bonds`, so a search can try hundreds of fits."""
        return self.has_cheap_bonds and self.factors == 1

    @property
    def suits_a_pde(self) -> bool:
        """Whether it has few enough factors for finite differences."""
        return self.factors <= 2

    @property
    def has_constant_diffusion(self) -> bool:
        """Whether the model has one factor, whose diffusion is the same in every state."""
        return self.lamperti is not None and self.lamperti.is_identity

    @property
    def has_stepped_volatility(self) -> bool:
        """Whether the model has one factor, whose volatility changes in steps."""
        return self.lamperti is not None and isinstance(self.lamperti.volatility(), Piecewise)

    @property
    def is_bounded(self) -> bool:
        """Whether the state may have a lower boundary."""
        return self._sde.is_bounded

    @property
    def is_rough(self) -> bool:
        """Whether the drift or diffusion is known to wiggle, as one estimated from data does."""
        return self.parameters._is_rough()

    @property
    def is_driven_by_its_own_brownian_motions(self) -> bool:
        """Whether paths must follow `state_diffusion`, and not any root of the covariance."""
        return self._sde.is_driven_by_its_own_brownian_motions

    @property
    def shows_short_rate(self) -> bool:
        """Whether the `state` that users see is the short rate."""
        return self._coordinates.is_short_rate

    @property
    def state_follows_the_curve(self) -> bool:
        """Whether the `state` that users see holds a shift that fits a curve."""
        return self.shift is not None and (
            self.shows_short_rate or self._coordinates.holds_the_shift
        )

    # The SDE

    def initial_state(self) -> Array:
        """Today's x."""
        start = self.parameters.initial_state()
        if self.factors > 1 and jnp.shape(start) != (self.factors,):
            raise ValueError(
                f"{self.name} has factors = {self.factors}, but its state has shape "
                f"{jnp.shape(start)}. Set factors on the class to the length of initial_state()."
            )
        return start

    def today(self) -> Array:
        """Time zero, in the model's precision."""
        return jnp.zeros((), self.initial_state().dtype)

    def state_drift(self, t: Array, x: Array) -> Array:
        """The risk-neutral drift of x."""
        return self._sde.drift(t, x)

    def state_diffusion(self, t: Array, x: Array) -> Array:
        """The diffusion of x. With several factors it has one more axis, of Brownian motions."""
        return self._sde.diffusion(t, x)

    def state_covariance(self, t: Array, x: Array) -> Array:
        """The covariance of dx per year."""
        return self._sde.covariance(t, x)

    def drift_and_diffusion(self, t: Array, x: Array) -> tuple[Array, Array]:
        """One factor's drift and diffusion in the shape of x, even if a user's gives a scalar."""
        zero = jnp.zeros_like(x)
        return zero + self.state_drift(t, x), zero + self.state_diffusion(t, x)

    def lowest_state(self) -> Array | float:
        """The lower boundary of x, which is −∞ where there is none."""
        return self._sde.lowest_state()

    def floors(self) -> tuple[float, ...]:
        """The lower boundary of each factor, as plain numbers that can decide a grid's layout."""
        return self._sde.floors()

    def kinks(self, *, with_curve: bool = True) -> Array:
        """The times at which a parameter is not smooth or, `with_curve`, the curve is not."""
        own = self.shadow or self
        fields = (getattr(own.parameters, name) for name in specs(type(own.parameters)))
        of_curve = own.fitted_curve.kinks() if with_curve and own.fitted_curve is not None else None
        times = [each for each in (of_curve, knots_of(*fields)) if each is not None]
        if not times:
            return jnp.zeros(0, jnp.float32)
        kinks = times[0] if len(times) == 1 else jnp.concatenate(times)
        if (earliest := self._earliest_kink) is None:
            return kinks
        return jnp.where(kinks <= earliest, earliest, kinks)

    # The real world

    def risk_drift(self, t: Array, x: Array) -> Array:
        """The scale of each factor's market price of risk. Its effect is the `added_drift`."""
        return self.parameters._risk_drift(t, x)

    def added_drift(
        self, t: Array, x: Array, risk_price: Array | float, slope: Array | None = None
    ) -> Array:
        """The real-world drift of x less the risk-neutral one, if λ = risk_price + slope·state."""
        if slope is not None:
            state = self.public_state(t, x)
            risk_price = risk_price + (applied(slope, state) if self.factors > 1 else slope * state)
        return self.parameters._added_drift(t, x, risk_price)

    def with_added_drift(self, market_price_of_risk: Array) -> tuple[AbstractModel, Array]:
        """The model with `market_price_of_risk` × `risk_drift` added, and whether one exists."""
        return self.parameters._with_added_drift(market_price_of_risk)

    # From x to what users see, and back

    def unshifted_rate(self, t: Array, x: Array) -> Array:
        """The short rate, less any shift that fits a curve."""
        return self._coordinates.rate(t, x)

    def short_rate(self, t: Array, x: Array) -> Array:
        """The short rate at time t in state x."""
        rate = self.unshifted_rate(t, x)
        return rate if self.shift is None else self.shift.rate(t) + rate

    def rate_on_nodes(self, t: Array, x: Array) -> Array:
        """The `unshifted_rate` on a grid that has an axis for each factor.

        The kink at any lower bound is averaged over the nearby nodes, so that a price and its
        derivatives do not depend on where between two of them it lies.
        """
        if self.shadow is None:
            return self.unshifted_rate(t, x)
        lower = required(self.lower)
        return lower + positive_part_on_nodes(self.shadow.short_rate(t, x) - lower, self.factors)

    def integrated_shift(self, t: Array) -> Array:
        """The integral from today to t of the shift that fits a curve, which is zero with none."""
        if self.shift is None:
            return jnp.zeros_like(t)
        assert isinstance(self.shift, IntegrableShift)
        return self.shift.integral(t)

    def public_state(self, t: Array, x: Array) -> Array:
        """The `state` that users see, which with one factor is usually the short rate."""
        if self.shows_short_rate:
            return self.short_rate(t, x)
        return self._coordinates.public_state(t, x)

    def internal_state(self, t: Array, state: Array) -> Array:
        """x, from the `state` that users see."""
        if self.shows_short_rate and self.shift is not None:
            state = state - self.shift.rate(t)
        return self._coordinates.internal_state(t, state)

    def bumped_state(self, t: Array, bump: Array) -> Array:
        """The x at time t whose short rate, or each of whose factors, is `bump` above today's."""
        start = self.initial_state()
        if (own := self._coordinates.bumped_state(start, bump)) is not None:
            return own
        return self.internal_state(t, self.public_state(jnp.zeros_like(t), start) + bump)

    # Zero bonds

    def log_bond(self, t: Array, x: Array, maturity: Array) -> Array:
        """ln P(t, maturity) in state x, for a model that has a bond formula."""
        return required(self.bonds).log_bond(t, x, maturity)

    def log_discount(self, maturity: Array) -> Array:
        """ln P(0, maturity), for a model that has a fitted curve or a bond formula."""
        if self.fitted_curve is not None:
            return self.fitted_curve.log_discount(maturity)
        if self.bonds is None:
            raise TypeError(f"{self.name} has no closed form for today's discounts.")
        return self.bonds.log_bond(self.today(), self.initial_state(), maturity)

    def long_rate(self) -> Array | None:
        """The limit of today's zero rate at long maturities, or None if only a grid can find it."""
        formula: Callable[[], Array] | None = getattr(self.parameters, "long_rate", None)
        if formula is not None:
            return formula()
        return None if self.fitted_curve is None else self.fitted_curve.long_rate()
