"""What the Gaussian models share: the exact moments of an Ornstein-Uhlenbeck process."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrates.curves.base import AbstractCurve, instantaneous_forward
from jaxrates.models.base import AbstractEvenModel, AbstractTransitionModel
from jaxrates.numerics.distributions.laws import Normal
from jaxrates.numerics.piecewise import Piecewise, knots_of, value_at
from jaxrates.numerics.special import decay_areas, decay_integral, safe_sqrt


class Moments(NamedTuple):
    """How dx = −speed·x dt + sigma dW carries x over an interval."""

    decay: Array  # ∂x(end)/∂x(start)
    loading: Array  # ∂∫x/∂x(start), which is B
    variance: Array  # of x(end)
    covariance: Array  # of x(end) with ∫x
    push: Array  # what a drift of sigma adds to x(end)

    @classmethod
    def constant(cls, speed: Array, sigma: Array, length: Array) -> "Moments":
        loading, decay = decay_integral(speed, length), jnp.exp(-speed * length)
        push = sigma * loading
        return cls(decay, loading, sigma * push * (1 + decay) / 2, push * push / 2, push)

    def then(self, later: "Moments") -> "Moments":
        """The moments over this interval and the next."""
        carried = later.decay * (self.covariance + later.loading * self.variance)
        return Moments(
            decay=self.decay * later.decay,
            loading=self.loading + self.decay * later.loading,
            variance=later.decay**2 * self.variance + later.variance,
            covariance=carried + later.covariance,
            push=later.decay * self.push + later.push,
        )


@jax.jit
def moments(
    speed: Array | Piecewise, sigma: Array | Piecewise, start: Array, end: Array
) -> Moments:
    knots = knots_of(speed, sigma)

    def over(since: Array, until: Array) -> Moments:
        def clip(t: Array) -> Array:
            # Unlike jnp.clip, this gives a time on a knot wholly to the later piece.
            return jnp.where(t < since, since, jnp.where(t >= until, until, t))

        length = clip(end) - clip(start)
        return Moments.constant(value_at(speed, since), value_at(sigma, since), length)

    if knots is None:
        return Moments.constant(value_at(speed, start), value_at(sigma, start), end - start)
    edges = jnp.pad(knots, 1, constant_values=(-jnp.inf, jnp.inf))
    zero = jnp.zeros_like(end - start)
    nothing = Moments(zero + 1, zero, zero, zero, zero)
    pieces = (edges[:-1], edges[1:])
    return lax.scan(lambda past, piece: (past.then(over(*piece)), None), nothing, pieces)[0]


def pushed_area(
    speed: Array | Piecewise, sigma: Array | Piecewise, start: Array, end: Array
) -> Array:
    """What a drift of sigma adds to ∫x over one interval."""
    knots = knots_of(speed, sigma)
    if knots is None:
        return value_at(sigma, start) * decay_areas(value_at(speed, start), end - start)[0]
    edges = jnp.concatenate([start[None], jnp.clip(knots, start, end), end[None]])
    pieces, since = (edges[:-1], edges[1:]), jnp.pad(knots, (1, 0), constant_values=-jnp.inf)
    within = value_at(sigma, since) * decay_areas(value_at(speed, since), jnp.diff(edges))[0]
    later = moments(speed, sigma, pieces[1], jnp.broadcast_to(end, since.shape)).loading
    return jnp.sum(within + moments(speed, sigma, *pieces).push * later)


class AbstractGaussianModel(AbstractTransitionModel, AbstractEvenModel):
    """A model whose state has a constant pull `speed` and a diffusion `sigma`, or steps in them."""

    if TYPE_CHECKING:  # to which an AbstractVar is an argument, though some models take no speed
        speed: Array | Piecewise = eqx.field(init=False)
    else:
        speed: eqx.AbstractVar[Array | Piecewise]
    sigma: eqx.AbstractVar[Array | Piecewise]

    def state_diffusion(self, t: Array, x: Array) -> Array:
        return value_at(self.sigma, t) * jnp.ones_like(x)

    def noise(self) -> Array | Piecewise:
        return self.sigma

    def shock_variance(self, start: Array, end: Array) -> Array:
        return moments(self.speed, self.sigma, start, end).variance

    def rate_loading(self, t: Array, maturity: Array) -> Array:
        return moments(self.speed, jnp.zeros_like(t, shape=()), t, maturity).loading

    def transition(self, t: Array, x: Array, end: Array, market_price_of_risk: Array) -> Normal:
        step = moments(self.speed, self.sigma, t, end)
        inflow = self.state_drift(t, jnp.zeros_like(x)) * step.loading
        mean = x * step.decay + inflow + market_price_of_risk * step.push
        return Normal(mean, safe_sqrt(step.variance))

    def forward_transition(self, t: Array, x: Array, end: Array) -> Normal:
        law = self.transition(t, x, end, jnp.zeros_like(x))
        return law.shifted(-moments(self.speed, self.sigma, t, end).covariance)

    def forward_moments(self, t: Array, x: Array, end: Array) -> tuple[Array, Array]:
        return self.forward_transition(t, x, end).mean, self.shock_variance(t, end)


class AbstractEquilibriumGaussian(AbstractGaussianModel):
    """A Gaussian model with constant parameters, whose state is the short rate."""

    r0: eqx.AbstractVar[Array]
    if TYPE_CHECKING:  # to which an AbstractVar is an argument, though some models take no speed
        speed: Array = eqx.field(init=False)
    else:
        speed: eqx.AbstractVar[Array]
    sigma: eqx.AbstractVar[Array]

    def initial_state(self) -> Array:
        return self.r0

    def log_bond(self, t: Array, x: Array, maturity: Array) -> Array:
        term = maturity - t
        area, square_area = decay_areas(self.speed, term)
        return self.sigma**2 / 2 * square_area - self.state_drift(t, x) * area - x * term

    def long_rate(self) -> Array:
        reverts = self.speed > 0
        speed, drift = jnp.where(reverts, self.speed, 1), self.state_drift(0 * self.r0, self.r0)
        limit = self.r0 + drift / speed - self.sigma**2 / (2 * speed**2)
        # With no pull, the variance or else the drift grows without bound.
        runaway = jnp.where((self.sigma > 0) | (drift < 0), -jnp.inf, jnp.inf)
        return jnp.where(reverts | ((self.sigma == 0) & (drift == 0)), limit, runaway)


class AbstractFittedGaussian(AbstractGaussianModel):
    """r = shift(t) + x, where x reverts to zero and the shift makes the model reprice its curve."""

    curve: eqx.AbstractVar[AbstractCurve]

    def initial_state(self) -> Array:
        return jnp.zeros((), jnp.result_type(*jax.tree.leaves(self.sigma)))

    def state_drift(self, t: Array, x: Array) -> Array:
        return -value_at(self.speed, t) * x

    def _since_today(self, t: Array) -> Moments:
        return moments(self.speed, self.sigma, jnp.zeros_like(t), t)

    def _shift(self, t: Array) -> Array:
        return instantaneous_forward(self.curve.log_discount, t) + self._since_today(t).covariance

    def short_rate(self, t: Array, x: Array) -> Array:
        return self._shift(t) + x

    def state_of(self, t: Array, short_rate: Array) -> Array:
        return short_rate - self._shift(t)

    def log_bond(self, t: Array, x: Array, maturity: Array) -> Array:
        past, loading = self._since_today(t), self.rate_loading(t, maturity)
        forward = self.curve.log_discount(maturity) - self.curve.log_discount(t)
        return forward - loading * (x + past.covariance + loading * past.variance / 2)

    def long_rate(self) -> Array:
        return self.curve.long_rate()

    def kinks(self) -> Array:
        knots = knots_of(self.speed, self.sigma)
        return super().kinks() if knots is None else jnp.concatenate([super().kinks(), knots])
