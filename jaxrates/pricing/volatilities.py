"""How bonds, yields and forward rates move, all derived from the model's bond price by autodiff.

Arguments are as for `discount`. Volatilities are per √year.
"""

import jax.numpy as jnp
from jax import Array

from jaxrates.curves.dates import SAME_TIME
from jaxrates.models.base import AbstractBondModel
from jaxrates.numerics.batching import batched, nan_unless
from jaxrates.numerics.inputs import ArrayLike
from jaxrates.numerics.special import derivative
from jaxrates.pricing.arguments import Viewpoint, check_engine, check_source, viewpoint
from jaxrates.pricing.engine import AbstractEngine


def bond_volatility(
    model: AbstractBondModel,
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
    model: AbstractBondModel,
    maturity: ArrayLike,
    *,
    t: ArrayLike = 0.0,
    state: ArrayLike | None = None,
    engine: AbstractEngine | None = None,
) -> Array:
    """The absolute volatility of the zero rate: `bond_volatility`/(maturity − t).

    >>> model = jxr.Vasicek(r0=0.03, speed=0.1, level=0.05, sigma=0.01)
    >>> print(f"{jxr.yield_volatility(model, 4):.6f}")
    0.008242
    """
    return _measure(*_checked(model, maturity, t, state, engine), name="yield")


def forward_volatility(
    model: AbstractBondModel,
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
    model: AbstractBondModel,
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
    model: AbstractBondModel,
    maturity: ArrayLike,
    t: ArrayLike,
    state: ArrayLike | None,
    engine: AbstractEngine | None,
) -> tuple[Viewpoint, Array]:
    check_source(model, AbstractBondModel, "a model")
    check_engine(engine)
    return viewpoint(model, maturity, t, state)


def _of_bond(view: Viewpoint, maturity: Array) -> Array:
    model, t, x = view.model, view.t, view.x
    loading = -derivative(lambda x: model.log_bond(t, x, maturity), x)
    return loading * model.state_diffusion(t, x)


def _of_forward(view: Viewpoint, maturity: Array) -> Array:
    return derivative(lambda maturity: _of_bond(view, maturity), maturity)


def of_yield(view: Viewpoint, maturity: Array) -> Array:
    term = maturity - view.t
    instant = term < SAME_TIME
    mean = _of_bond(view, maturity) / jnp.where(instant, 1, term)
    return jnp.where(instant, _of_forward(view, view.t + term / 2), mean)


def _drift(view: Viewpoint, maturity: Array) -> Array:
    return _of_bond(view, maturity) * _of_forward(view, maturity)


@batched
def _measure(view: Viewpoint, maturity: Array, *, name: str) -> Array:
    measures = {"bond": _of_bond, "yield": of_yield, "forward": _of_forward, "drift": _drift}
    return nan_unless(view.reaches(maturity), measures[name](view, maturity))
