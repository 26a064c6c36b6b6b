"""How bonds, yields and forward rates move, all derived from the model's bond price by autodiff.

Arguments are as for `discount`. Volatilities are per √year.
"""

import jax.numpy as jnp
from jax import Array

from jaxrates.curves.compounding import quote_of
from jaxrates.curves.dates import SAME_TIME
from jaxrates.models.base import AbstractModel
from jaxrates.numerics.batching import batched, nan_unless
from jaxrates.numerics.inputs import ArrayLike
from jaxrates.numerics.special import derivative
from jaxrates.pricing.arguments import Viewpoint, check_source, viewpoint
from jaxrates.pricing.engine import AbstractEngine
from jaxrates.pricing.rates import mean_forward


def bond_volatility(
    model: AbstractModel,
    maturity: ArrayLike,
    *,
    t: ArrayLike = 0.0,
    state: ArrayLike | None = None,
    engine: AbstractEngine | None = None,
) -> Array:
    """The volatility of a zero bond's return: B(t, maturity) × the short rate's volatility.

    >>> model = jxr.Merton(r0=0.03, drift=0, sigma=0.01)
    >>> print(f"{jxr.bond_volatility(model, 5):.4f}")
    0.0500
    """
    return _measure(*_checked(model, maturity, t, state, engine), name="bond")


def yield_volatility(
    model: AbstractModel,
    maturity: ArrayLike,
    *,
    t: ArrayLike = 0.0,
    state: ArrayLike | None = None,
    engine: AbstractEngine | None = None,
) -> Array:
    """The absolute volatility of the zero rate: `bond_volatility`/(maturity − t).

    That of `BlackDermanToy` is lognormal instead: of the zero rate's logarithm.

    >>> model = jxr.Vasicek(r0=0.03, speed=0.1, level=0.05, sigma=0.01)
    >>> print(f"{jxr.yield_volatility(model, 4):.6f}")
    0.008242
    """
    return _measure(*_checked(model, maturity, t, state, engine), name="yield")


def forward_volatility(
    model: AbstractModel,
    maturity: ArrayLike,
    *,
    t: ArrayLike = 0.0,
    state: ArrayLike | None = None,
    engine: AbstractEngine | None = None,
) -> Array:
    """The absolute volatility of the instantaneous forward rate: ∂`bond_volatility`/∂maturity.

    >>> model = jxr.Vasicek(r0=0.03, speed=0.1, level=0.05, sigma=0.01)
    >>> print(f"{jxr.forward_volatility(model, 10):.6f}")  # sigma/e
    0.003679
    """
    return _measure(*_checked(model, maturity, t, state, engine), name="forward")


def forward_drift(
    model: AbstractModel,
    maturity: ArrayLike,
    *,
    t: ArrayLike = 0.0,
    state: ArrayLike | None = None,
    engine: AbstractEngine | None = None,
) -> Array:
    """The risk-neutral drift of the instantaneous forward rate, per year.

    It is `forward_volatility` × `bond_volatility` (Heath, Jarrow and Morton 1992).

    >>> print(f"{jxr.forward_drift(jxr.Merton(r0=0.03, drift=0, sigma=0.01), 5):.4f}")
    0.0005
    """
    return _measure(*_checked(model, maturity, t, state, engine), name="drift")


def _checked(
    model: AbstractModel,
    maturity: ArrayLike,
    t: ArrayLike,
    state: ArrayLike | None,
    engine: AbstractEngine | None,
) -> tuple[Viewpoint, Array]:
    check_source(model, AbstractModel, "a model")
    return viewpoint(model, maturity, t, state, engine)


def _of_bond(view: Viewpoint, maturity: Array) -> Array:
    model, t, x = view.model, view.t, view.x
    loading = -derivative(lambda x: view.log_bond(x, maturity), x)
    return loading * model.state_diffusion(t, x)


def _of_forward(view: Viewpoint, maturity: Array) -> Array:
    return derivative(lambda maturity: _of_bond(view, maturity), maturity)


def of_yield(view: Viewpoint, maturity: Array) -> Array:
    term = maturity - view.t
    instant = term < SAME_TIME
    mean = _of_bond(view, maturity) / jnp.where(instant, 1, term)
    absolute = jnp.where(instant, _of_forward(view, view.t + term / 2), mean)
    if not view.model.quotes_lognormal_yields:
        return absolute
    rate = mean_forward(view, view.t, maturity)
    return absolute * derivative(
        lambda r: jnp.log(quote_of(r, 0 * r, view.model.rate_compounding())), rate
    )


def _drift(view: Viewpoint, maturity: Array) -> Array:
    return _of_bond(view, maturity) * _of_forward(view, maturity)


@batched
def _measure(view: Viewpoint, maturity: Array, *, name: str) -> Array:
    measures = {"bond": _of_bond, "yield": of_yield, "forward": _of_forward, "drift": _drift}
    return nan_unless(view.reaches(maturity), measures[name](view, maturity))
