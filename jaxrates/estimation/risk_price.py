"""The market price of risk λ that joins real-world dynamics to today's market.

The risk-neutral drift is the real-world one less λ times the model's risk drift, which is usually
its diffusion. Newton's method, from λ = 0, minimises Σ weight·(model − market)² over the quotes.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrates.calibration.checks import check_quotes
from jaxrates.calibration.quotes import AbstractQuotes, joined
from jaxrates.core.batching import batched, map_batch
from jaxrates.core.display import Readable, data_frame
from jaxrates.core.inputs import Requirement, check_type
from jaxrates.core.memory import chunk_for_device
from jaxrates.core.programs import Program
from jaxrates.core.validity import is_valid
from jaxrates.engines.engine import AbstractEngine
from jaxrates.estimation.result import masked_unless
from jaxrates.estimation.runaway import Runaway, warn_of_runaway
from jaxrates.models.dynamics import Dynamics
from jaxrates.models.real_world import RealWorld, to_risk_neutral
from jaxrates.numerics.solvers.box import Box
from jaxrates.numerics.solvers.likelihood import minimise
from jaxrates.numerics.special import epsilon, safe_sqrt
from jaxrates.pricing.arguments import check_engine

if TYPE_CHECKING:
    import pandas

_CHUNK = 64
"""Markets at a time: enough to vectorise, and few enough not to wait long for the slowest."""


class _Market(NamedTuple):
    """Everything that the loss depends on, besides the market price of risk."""

    real_world: RealWorld
    quotes: tuple[AbstractQuotes, ...]
    engine: AbstractEngine | None


class RiskPriceFit(Readable):
    """The result of `fit_market_price_of_risk`.

    Attributes:
        market_price_of_risk: the fitted λ, or κ for CIR.
        model: the risk-neutral model at that `market_price_of_risk`.
        residuals, rmse, converged: as for `calibrate`. A price of risk that runs away to infinity
            has not converged, and a warning says so.
    """

    market_price_of_risk: Array
    model: Any
    residuals: Array
    rmse: Array
    converged: Array

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each market."""
        names = ("market_price_of_risk", "rmse", "converged")
        columns = {name: getattr(self, name) for name in names}
        return data_frame(self.rmse.shape, columns | {"residual": self.residuals})


def fit_market_price_of_risk(
    real_world: RealWorld,
    quotes: AbstractQuotes | Sequence[AbstractQuotes],
    *,
    engine: AbstractEngine | None = None,
) -> RiskPriceFit:
    """The λ at which `to_risk_neutral(real_world, λ)` best fits the quotes, by least squares.

    For CIR it is κ, where λ = κ√r. The short rate and the real-world parameters are held.

    >>> history = jxr.RealWorld(jxr.Vasicek(r0=0.003, speed=0.136, level=0.0168, sigma=0.0119))
    >>> maturities = [0.5, 1, 2, 3, 5, 7, 10, 20, 30]
    >>> rates = jnp.array([0.45, 0.58, 0.74, 0.86, 1.15, 1.40, 1.55, 1.88, 2.24]) / 100
    >>> fit = jxr.fit_market_price_of_risk(history, jxr.ZeroRateQuotes(maturities, rates))
    >>> print(f"{fit.market_price_of_risk:.3f}")  # Hull, section 31.4
    -0.175
    """
    check_type("real_world", real_world, RealWorld, "a RealWorld, such as an estimate's model")
    check_engine(engine)
    listed: tuple[Any, ...] = tuple(quotes) if isinstance(quotes, list | tuple) else (quotes,)
    check_quotes(real_world.model, listed)
    message = (
        f"A market price of risk would take this {type(real_world.model).__name__} out of its own "
        "family. Write its drift and diffusion as a Diffusion, which can take any"
    )
    Requirement(~_leaves_its_family(real_world), message).enforce()
    fit, runs_away = _fit(real_world, listed, engine)
    warn_of_runaway(runs_away * Runaway.RISK_PRICE.value)
    return fit


@batched
def _leaves_its_family(real_world: RealWorld) -> Array:
    """Whether a small price of risk gives a drift that no model of this class has."""
    small = 1e-3 + 0 * real_world.market_price_of_risk  # in that field's shape and precision
    if real_world.market_price_of_risk.ndim:  # the fit is of one number, not of one for each factor
        return jnp.asarray(True)
    if real_world.slope is not None:
        return ~real_world.model._with_affine_risk_price(small, real_world.slope)[1]
    return ~Dynamics(real_world.model).with_added_drift(small)[1]


@Program
def _fit(
    real_world: RealWorld, quotes: tuple[AbstractQuotes, ...], engine: AbstractEngine | None
) -> tuple[RiskPriceFit, Array]:
    chunk = chunk_for_device(_CHUNK)
    risk_price, *rest, runs_away = map_batch(_fit_one, real_world, quotes, engine, chunk=chunk)
    return RiskPriceFit(risk_price, to_risk_neutral(real_world, risk_price), *rest), runs_away


def _residuals(risk_price: Array, given: _Market) -> Array:
    real_world, quotes, engine = given
    model = to_risk_neutral(real_world, risk_price[0])
    return jnp.concatenate([each.implied_by(model, engine) for each in quotes]) - joined(quotes)[0]


def _loss(risk_price: Array, given: _Market) -> Array:
    """Each quote's squared error, in units of 1% of the quotes' size.

    The solver's tolerances suit a log-likelihood, and this unit puts the loss on that scale. A
    quote counts as at least 10 basis points in size, so that quotes of zero still give a unit.
    """
    market, weights = joined(given.quotes)
    size = jax.lax.stop_gradient(jnp.sum(weights * (market**2 + 1e-6)))
    return 1e4 * weights * jnp.where(weights > 0, _residuals(risk_price, given), 0) ** 2 / size


def _fit_one(
    real_world: RealWorld, quotes: tuple[AbstractQuotes, ...], engine: AbstractEngine | None
) -> tuple[Array, ...]:
    """One market's price of risk, residuals, RMSE, and whether it converged or ran away."""
    given = _Market(real_world, quotes, engine)
    market, weights = joined(given.quotes)
    missing = jnp.isnan(jnp.concatenate([each.market() for each in given.quotes]))
    start = jnp.zeros(1, market.dtype)
    best = minimise(_loss, given, start, Box(start - jnp.inf, start + jnp.inf))
    residuals = _residuals(best.unknowns, given)
    mean_square = jnp.sum(jnp.where(weights > 0, residuals, 0) ** 2) / jnp.sum(weights > 0)
    valid = (
        is_valid((real_world, quotes)) & jnp.isfinite(mean_square) & ~_leaves_its_family(real_world)
    )
    runs_away = _does_as_well_further_out(*jax.lax.stop_gradient((best.unknowns, given)))
    ending = (
        jnp.where(missing, jnp.nan, residuals),
        safe_sqrt(mean_square),
        best.converged & ~runs_away,
    )
    return masked_unless(valid, (best.unknowns[0], *ending, runs_away))


def _does_as_well_further_out(risk_price: Array, given: _Market) -> Array:
    """Whether the loss is no higher at 2λ ± 1, further from zero, so that λ is no minimum."""
    pair = jnp.stack([risk_price, 2 * risk_price + jnp.where(risk_price < 0, -1, 1)])
    here, further = jax.vmap(_loss, (0, None))(pair, given).sum(axis=-1)
    return further <= here * (1 + 16 * epsilon(here))
