"""Quoted rates and yield volatilities.

In every kind of quotes, the last axis runs over one market and any axes before it over many
markets. NaN is a missing quote. `weights` multiply the squared errors.
"""

import abc
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple, cast, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrates.core.batching import batched
from jaxrates.core.inputs import NON_NEGATIVE, Rule
from jaxrates.core.memory import chunk_for_device
from jaxrates.core.value import Row, Value, check_same_length, nested, numbers
from jaxrates.curves.compounding import Compounding, check_compounding, from_continuous
from jaxrates.curves.dates import INSTANT
from jaxrates.curves.par import ParBonds
from jaxrates.curves.parameters import MARKET_RATE, NORMAL_VOLATILITY
from jaxrates.engines.discounts import source_log_discount
from jaxrates.engines.engine import AbstractEngine
from jaxrates.instruments.collection import instruments_field
from jaxrates.models.base import AbstractModel
from jaxrates.models.deterministic import Source
from jaxrates.models.dynamics import Dynamics
from jaxrates.pricing.arguments import check_engine, check_source
from jaxrates.pricing.market_state import MarketState
from jaxrates.pricing.volatilities import yield_volatility_of_one

_CHUNK_ON_GRIDS = 32
"""Markets at a time where each needs a grid, which bounds the memory. It affects only speed."""


class DiscountForm(NamedTuple):
    """Quotes as a function of today's discount factors alone, which lets a fit search globally."""

    dates: Array
    quotes_from: Callable[[Array], Array]  # takes ln P at the dates


def quoted_field(*rules: Rule) -> Any:
    """Declare the field that holds the market's figures, in which NaN is a missing quote."""
    return numbers(*rules, rank=1, missing=True, padding="nan")


@dataclass_transform(field_specifiers=(eqx.field, numbers, nested, quoted_field, instruments_field))
class AbstractQuotes(Value):
    """One market's quotes of one kind, or a batch of markets.

    `model_values`, `residuals` and `loss` take batches. The other methods act on one market.
    """

    _: KW_ONLY
    weights: Row = numbers(NON_NEGATIVE, rank=1, default=None, kw_only=True, kinds=(type(None),))

    quoted: ClassVar[str]
    """The name of the field that holds the market's figures."""

    def _complete(self) -> None:
        market = getattr(self, self.quoted)
        if self.weights is None or self.weights.shape[-1] == 1:
            ones = np.ones(market.shape[-1], market.dtype)
            self.weights = ones if self.weights is None else self.weights * ones
        check_same_length(self, self.quoted, "weights")

    def market(self) -> Array:
        """The market's figures, with NaN for a missing one."""
        return getattr(self, self.quoted)

    def model_values(self, model: Source, engine: AbstractEngine | None = None) -> Array:
        """What a model or curve says that the quotes should be, in the quotes' own unit.

        The result has shape `(*batch, quotes)`, over the batches of both. It is NaN for an
        invalid member. `engine` values the quotes, where that needs numerical work.

        >>> quotes = jxr.ZeroRateQuotes([1, 5], [0.03, 0.04])
        >>> print(quotes.model_values(jxr.Curve.flat(0.035)).round(4))
        [0.035 0.035]
        """
        self._check_source(model, engine)
        return _MODEL_VALUES(model, self, engine)

    def residuals(self, model: Source, engine: AbstractEngine | None = None) -> Array:
        """`model_values` − market, with no weights. It is NaN where a quote is missing.

        >>> quotes = jxr.ZeroRateQuotes([1, 5], [0.03, float("nan")])
        >>> print(quotes.residuals(jxr.Curve.flat(0.035)).round(4))
        [0.005   nan]
        """
        self._check_source(model, engine)
        return _RESIDUALS(model, self, engine)

    def loss(self, model: Source, engine: AbstractEngine | None = None) -> Array:
        """Σ weight·(model − market)², which `calibrate` minimises, with shape `(*batch,)`.

        A missing quote adds nothing to it or to its gradient. An invalid member's is NaN.

        >>> quotes = jxr.ZeroRateQuotes([1, 5], [0.03, float("nan")], weights=2)
        >>> print(f"{quotes.loss(jxr.Curve.flat(0.04)):.4f}")
        0.0002
        """
        self._check_source(model, engine)
        return _LOSS(model, self, engine)

    def _check_source(self, source: Source, engine: AbstractEngine | None) -> None:
        """Refuse arguments that can give these quotes no value."""
        check_source(source)
        check_engine(engine)

    @abc.abstractmethod
    def implied_by(self, source: Source, engine: AbstractEngine | None) -> Array:
        """`model_values` for one model and one market, with no checks."""

    @abc.abstractmethod
    def spans(self) -> Array:
        """The first and last date of each quote, on a last axis, by which messages name it."""

    def discount_form(self) -> DiscountForm | None:
        """The quotes as a function of ln P, or None if they depend on more than today's curve."""
        return None


def joined(quotes: tuple[AbstractQuotes, ...]) -> tuple[Array, Array]:
    """One market's figures and their weights, with zeros for both where a quote is missing."""
    market = jnp.concatenate([each.market() for each in quotes])
    weights, missing = jnp.concatenate([each.weights for each in quotes]), jnp.isnan(market)
    return jnp.where(missing, 0, market), jnp.where(missing, 0, weights)


def _model_values(source: Source, quotes: AbstractQuotes, engine: AbstractEngine | None) -> Array:
    return quotes.implied_by(source, engine)


def _residuals(source: Source, quotes: AbstractQuotes, engine: AbstractEngine | None) -> Array:
    # Choosing NaN, and not subtracting it, keeps it out of the gradient of a masked sum.
    errors = quotes.implied_by(source, engine) - joined((quotes,))[0]
    return jnp.where(jnp.isnan(quotes.market()), jnp.nan, errors)


def _loss(source: Source, quotes: AbstractQuotes, engine: AbstractEngine | None) -> Array:
    market, weights = joined((quotes,))
    errors = jnp.where(weights > 0, quotes.implied_by(source, engine) - market, 0)
    return jnp.sum(weights * errors**2)


def _markets_at_once(source: Source, _: object, engine: AbstractEngine | None) -> int | None:
    has_no_bonds = isinstance(source, AbstractModel) and Dynamics(source).bonds is None
    return chunk_for_device(_CHUNK_ON_GRIDS) if has_no_bonds or engine is not None else None


_MODEL_VALUES, _RESIDUALS, _LOSS = (
    batched(kernel, _markets_at_once) for kernel in (_model_values, _residuals, _loss)
)


class AbstractRateQuotes(AbstractQuotes):
    """A figure for each of a list of maturities."""

    maturities: eqx.AbstractVar[Array]

    def _complete(self) -> None:
        check_same_length(self, "maturities", self.quoted)
        super()._complete()

    def implied_by(self, source: Source, engine: AbstractEngine | None) -> Array:
        dates, quotes_from = cast(DiscountForm, self.discount_form())
        return quotes_from(source_log_discount(source, engine)(dates))

    def spans(self) -> Array:
        return jnp.stack([jnp.zeros_like(self.maturities), self.maturities], axis=-1)


class ZeroRateQuotes(AbstractRateQuotes):
    """Zero `rates`, as decimals, at `maturities` in years. Both have shape `(*batch, quotes)`.

    >>> quotes = jxr.ZeroRateQuotes([1, 5, 10], [0.03, float("nan"), 0.04], weights=[1, 1, 2])
    """

    maturities: Row = numbers(NON_NEGATIVE, rank=1)
    rates: Row = quoted_field(MARKET_RATE)
    compounding: Compounding = eqx.field(static=True, default="continuous", kw_only=True)
    quoted = "rates"

    def _complete(self) -> None:
        check_compounding(self.compounding)
        super()._complete()

    def discount_form(self) -> DiscountForm:
        dates = jnp.maximum(self.maturities, INSTANT)
        return DiscountForm(
            dates, lambda logs: from_continuous(-logs / dates, dates, self.compounding)
        )


class ParYieldQuotes(AbstractRateQuotes):
    """The `yields` of par bonds that pay `frequency` times a year, as `par_yield` defines them.

    Shapes are as for `ZeroRateQuotes`. The maturities must be concrete.

    >>> jxr.ParYieldQuotes([0.5, 2, 10], [[0.05, 0.045, 0.04], [0.051, 0.044, 0.041]]).batch_shape
    (2,)
    """

    maturities: Row = numbers(NON_NEGATIVE, rank=1)
    yields: Row = quoted_field(MARKET_RATE)
    frequency: Row = numbers(rank=1, default=2, derived=True)
    _bonds: ParBonds = nested(ParBonds, expected="left out", default=None, kw_only=True)
    quoted = "yields"

    def __post_init__(self) -> None:
        self._bonds = ParBonds.maturing_at("ParYieldQuotes", self.maturities, self.frequency)
        super().__post_init__()

    def discount_form(self) -> DiscountForm:
        return DiscountForm(self._bonds.dates, self._bonds.yields)


class YieldVolQuotes(AbstractRateQuotes):
    """Absolute volatilities of zero rates, per √year. Shapes are as for `ZeroRateQuotes`.

    >>> quotes = jxr.YieldVolQuotes([1, 5, 10], [0.0095, 0.0085, 0.0075])
    """

    maturities: Row = numbers(NON_NEGATIVE, rank=1)
    vols: Row = quoted_field(NON_NEGATIVE, NORMAL_VOLATILITY)
    quoted = "vols"

    def _check_source(self, source: Source, engine: AbstractEngine | None) -> None:
        check_source(source, AbstractModel, "a model, since a curve has no volatility")
        check_engine(engine)

    def implied_by(self, source: Source, engine: AbstractEngine | None) -> Array:
        state = MarketState(source, jnp.zeros((), self.vols.dtype), None, engine)
        return jax.vmap(lambda maturity: yield_volatility_of_one(state, maturity))(self.maturities)
