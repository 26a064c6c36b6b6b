"""Greeks, by differentiating the price."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrates.core.batching import batched
from jaxrates.core.display import Readable, data_frame
from jaxrates.core.inputs import ArrayLike, check_choice, checked
from jaxrates.curves.curve import Curve
from jaxrates.engines.choice import over_batch, prepare
from jaxrates.engines.engine import AbstractEngine
from jaxrates.engines.shift import has_projection, shifted, with_projection_shifted
from jaxrates.instruments.schedule import AbstractInstrument
from jaxrates.models.base import AbstractModel
from jaxrates.models.deterministic import Source, as_model
from jaxrates.models.origin import Origin
from jaxrates.models.real_world import for_each_factor
from jaxrates.numerics.linalg.linear import total
from jaxrates.numerics.piecewise import Piecewise
from jaxrates.numerics.special import derivative
from jaxrates.pricing.arguments import Factors, check_priceable, check_source


class Greeks(Readable):
    """Sensitivities of each batch member, per unit change. One that does not apply is None.

    Attributes:
        price: the dirty value.
        delta, gamma: first and second derivatives in the short rate, with the model's drift held.
            With several factors they are in each factor of the state, on one last axis and on two.
        duration: −delta/price, in years. It is 0 where the price is.
        convexity: gamma/price, likewise.
        vega: to an equal shift of every volatility parameter.
        theta: per year, with the short rate, or the state, held.
        key_rates: to each zero rate of the model's curve, on a last axis.
        model: the whole gradient, in the shape of the model.
        projection_key_rates: to the zero rates of the instrument's `projection` curve, at the same
            pillars. With `key_rates`, which hold that curve still, they make a parallel shift.
    """

    price: Array
    delta: Array
    gamma: Array | None
    duration: Array
    convexity: Array | None
    vega: Array | None
    theta: Array
    key_rates: Array | None
    model: Any
    projection_key_rates: Array | None = None

    def to_pandas(self) -> Any:
        """A row for each batch member, and a column for each Greek and key rate."""
        names = ("price", "delta", "gamma", "duration", "convexity", "vega", "theta", "key_rates")
        columns = {name: getattr(self, name) for name in (*names, "projection_key_rates")}
        return data_frame(self.price.shape, {k: v for k, v in columns.items() if v is not None})


def greeks(
    model: Source,
    instrument: AbstractInstrument,
    engine: AbstractEngine | None = None,
    *,
    order: int = 2,
) -> Greeks:
    """The price and its sensitivities, from one reverse pass. `order=1` leaves out gamma.

    Given a curve in place of a model, delta and gamma are to a parallel shift of its zero rates.

    >>> model = jxr.Vasicek(r0=0.03, speed=0.1, level=0.05, sigma=0.01)
    >>> print(f"{jxr.greeks(model, jxr.ZeroBond(4)).duration:.2f}")  # B(0, 4)
    3.30
    """
    check_priceable(model, instrument, engine)
    check_choice("order", order, (1, 2))
    return _greeks(model, instrument, engine, order=order)


def expected_return(
    model: AbstractModel,
    instrument: AbstractInstrument,
    market_price_of_risk: ArrayLike,
    engine: AbstractEngine | None = None,
) -> Array:
    """The instrument's expected return per year over the next instant, in the real world.

    It is r − λ × duration × the short rate's volatility, with λ as in `to_real_world`.

    >>> model = jxr.Merton(r0=0.03, drift=0, sigma=0.01)
    >>> print(f"{jxr.expected_return(model, jxr.ZeroBond(5), -0.2):.4f}")
    0.0400
    """
    check_source(model, AbstractModel, "a model")
    check_priceable(model, instrument, engine)
    risk_price = for_each_factor(model, checked("market_price_of_risk", market_price_of_risk))
    wrapped = Factors(risk_price) if model.factors > 1 else risk_price
    return _expected_return(model, instrument, wrapped, engine)


def _moved_value(
    source: Source,
    bump: Array,
    t: Array,
    shift: Curve | None,
    instrument: AbstractInstrument,
    engine: AbstractEngine | None,
) -> Array:
    """The value at time t, if the short rate (or each factor) is then `bump` above today's."""
    model, schedule, engine = prepare(source, instrument, engine)
    start = model.initial_state()
    moved = model.moved_state(t, bump)
    # It is the start, without the rounding error of the way there and back.
    x = jax.lax.stop_gradient(start) + (moved - jax.lax.stop_gradient(moved))
    origin = Origin(model, t, x, "nearby")
    if shift is not None:
        origin, schedule = shifted(origin, schedule, shift)
    return engine.value(origin, schedule)


def greeks_of_one(
    source: Source,
    instrument: AbstractInstrument,
    engine: AbstractEngine | None,
    *,
    order: int,
    shift: Curve | None = None,
) -> Greeks:
    """With a `shift` of nothing, the key rates are to its pillars."""
    model = as_model(source)
    zero, now = jnp.zeros_like(model.initial_state()), model.today()
    own = getattr(source, "curve", source)
    projects = shift is None and isinstance(own, Curve) and has_projection(instrument)

    def value(source: Source, bump: Array, t: Array, shift: Any, of_projection: Any) -> Array:
        trade = with_projection_shifted(instrument, of_projection) if projects else instrument
        return _moved_value(source, bump, t, shift, trade, engine)

    price, (gradient, delta, theta, to_shift, to_projection) = jax.value_and_grad(
        value, (0, 1, 2, 3, 4)
    )(source, zero, now, shift, _no_shift(own) if projects else None)

    def along(function: Any, bump: Array) -> Array:
        return jax.jacfwd(function)(bump) if bump.ndim else derivative(function, bump)

    def slope(bump: Array) -> Array:
        return along(lambda bump: _moved_value(source, bump, now, None, instrument, engine), bump)

    def relative(change: Array) -> Array:
        return jnp.where(price == 0, 0, change / jnp.where(price == 0, 1, price))

    gamma = along(slope, zero) if order == 2 else None
    curve = getattr(gradient, "curve", None) if isinstance(gradient, AbstractModel) else gradient
    curve = to_shift or curve
    names = getattr(gradient, "volatilities", ())
    volatilities = [getattr(gradient, name) for name in names if hasattr(gradient, name)]
    vegas = [(each.values if isinstance(each, Piecewise) else each).sum() for each in volatilities]
    return Greeks(
        price=price,
        delta=delta,
        gamma=gamma,
        duration=relative(-delta),
        convexity=None if gamma is None else relative(gamma),
        vega=total(vegas) if vegas else None,
        theta=theta,
        key_rates=curve.rates if isinstance(curve, Curve) else None,
        model=gradient,
        projection_key_rates=to_projection.rates if projects else None,
    )


def _no_shift(curve: Any) -> Curve:
    """On the curve's pillars. Hagan and West's scheme has no derivative on a flat curve."""
    linear: Any = "log_linear" if curve.interpolation == "monotone_convex" else curve.interpolation
    return jax.lax.stop_gradient(Curve(curve.maturities, 0 * curve.rates, linear))


_greeks = over_batch(greeks_of_one, prepare, order=1)


@batched
def _expected_return(
    model: AbstractModel,
    instrument: AbstractInstrument,
    risk_price: Array | Factors,
    engine: AbstractEngine | None,
) -> Array:
    x, now = model.initial_state(), model.today()
    seen = model.short_rate if model.factors == 1 else model.shown_state
    prices = risk_price.values if isinstance(risk_price, Factors) else risk_price
    added = prices * model.risk_drift(now, x)
    moves = jax.jvp(lambda x: seen(now, x), (x,), (added,))[1]
    duration = greeks_of_one(model, instrument, engine, order=1).duration
    return model.short_rate(now, x) - jnp.sum(moves * duration)
