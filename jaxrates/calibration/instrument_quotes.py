"""Quoted prices and implied volatilities of instruments."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrates.calibration.quotes import AbstractQuotes, DiscountForm, quoted_field
from jaxrates.curves.base import BLACK_VOLATILITY, NORMAL_VOLATILITY, AbstractCurve
from jaxrates.instruments.schedule import AbstractInstrument, AbstractQuotedOption
from jaxrates.numerics.batching import batched, stack
from jaxrates.numerics.inputs import NON_NEGATIVE, Rule, check_type
from jaxrates.numerics.value import Number, Row, map_leaves, nested, numbers
from jaxrates.pricing.engine import AbstractEngine
from jaxrates.pricing.implied import MarketFormula, market_formula
from jaxrates.pricing.price import value_one

_PER_UNIT = Rule(
    "below 20",
    lambda x: ~(abs(x) >= 20),
    suspicion="Prices are per unit notional, so 98% is 0.98",
)


class _Assortment(eqx.Module):
    """Instruments of several kinds: a batch of each, and where each quote stands among them."""

    groups: tuple[AbstractInstrument, ...]
    order: tuple[int, ...] = eqx.field(static=True)


def _gather(name: str, instruments: Any) -> Any:
    """Turn a list of instruments into batches whose last axis runs over the list."""
    if not isinstance(instruments, list | tuple):
        return instruments
    if not instruments:
        raise ValueError(f"{name} must not be empty.")
    places: dict[Any, list[int]] = {}
    for index, instrument in enumerate(instruments):
        check_type(f"{name}[{index}]", instrument, AbstractInstrument, "an instrument")
        places.setdefault(jax.tree.structure(instrument), []).append(index)
    stacks = (stack(instruments[i] for i in indices) for indices in places.values())
    groups = tuple(map_leaves(lambda x, rank: jnp.moveaxis(x, 0, -1 - rank), s) for s in stacks)
    order = np.argsort(np.concatenate(list(places.values())))
    return groups[0] if len(groups) == 1 else _Assortment(groups, tuple(order.tolist()))


class AbstractInstrumentQuotes(AbstractQuotes):
    """A figure for each of a list of instruments, or for each along a batch's last axis."""

    instruments: Any = nested(
        AbstractInstrument, _Assortment, expected="instruments", rank=1, convert=_gather
    )

    def complete(self) -> None:
        quotes, mixed = (
            getattr(self, self.quoted).shape[-1],
            isinstance(self.instruments, _Assortment),
        )
        shape = (len(self.instruments.order),) if mixed else self.instruments.batch_shape
        if (count := shape[-1] if shape else 1) != quotes:
            raise ValueError(
                f"{type(self).__name__} needs as many {self.quoted} as instruments on the last "
                f"axis, but has {quotes} and {count}."
            )

        def along_quotes(leaf: Array, rank: int) -> Array:
            own, core = leaf.shape[: leaf.ndim - rank], leaf.shape[leaf.ndim - rank :]
            return jnp.broadcast_to(leaf, (*own[:-1], quotes, *core))

        if not mixed:
            self.instruments = map_leaves(along_quotes, self.instruments)
        super().complete()

    def groups(self) -> tuple[Any, ...]:
        mixed = isinstance(self.instruments, _Assortment)
        return self.instruments.groups if mixed else (self.instruments,)

    def in_order(self, figures: list[Array]) -> Array:
        """Join a figure for each member of each group, in the order of the quotes."""
        if isinstance(self.instruments, _Assortment):
            return jnp.concatenate(figures)[np.array(self.instruments.order)]
        return figures[0]

    def each(self, function: Callable[[Any], Array]) -> Array:
        return self.in_order([jax.vmap(function)(group) for group in self.groups()])


class PriceQuotes(AbstractInstrumentQuotes):
    """Dirty `prices` per unit notional, of shape `(*batch, quotes)`.

    `instruments` is a list, which may mix kinds, or a batch whose last axis runs over the quotes.

    >>> bonds = jxr.Bond.fixed_rate(maturity=[2, 5, 10], coupon=[0.04, 0.035, 0.045])
    >>> quotes = jxr.PriceQuotes(bonds, [1.002, 0.981, 1.034])
    """

    prices: Row = quoted_field(_PER_UNIT)
    quoted = "prices"

    def implied_by(self, source: Any, engine: AbstractEngine | None) -> Array:
        return self.each(lambda instrument: value_one(source, instrument, engine))

    def discount_form(self) -> DiscountForm | None:
        if any(isinstance(group, AbstractQuotedOption) for group in self.groups()):
            return None
        if any(getattr(group, "projection", None) is not None for group in self.groups()):
            return None
        # With no projection curve, lowering never looks at today's discounts.
        lower = jax.vmap(lambda instrument: instrument.schedule(None).flows)
        flows = [lower(group) for group in self.groups()]
        if any(each is None for each in flows):
            return None
        ends = np.cumsum([each.times.size for each in flows])[:-1]

        def prices(logs: Array) -> Array:
            parts = zip(flows, jnp.split(jnp.exp(logs), ends), strict=True)
            return self.in_order([(f.amounts * p.reshape(f.times.shape)).sum(-1) for f, p in parts])

        return DiscountForm(jnp.concatenate([each.times.ravel() for each in flows]), prices)


class AbstractVolQuotes(AbstractInstrumentQuotes):
    """Implied volatilities, on the model's own curve."""

    quoted = "vols"

    def complete(self) -> None:
        for group in self.groups():
            name = f"Each of {type(self).__name__}'s instruments"
            check_type(name, group, AbstractQuotedOption, "a Swaption, Cap, Floor or BondOption")
        super().complete()

    @abc.abstractmethod
    def formula(self, source: Any, option: AbstractQuotedOption) -> MarketFormula: ...

    def implied_by(self, source: Any, engine: AbstractEngine | None) -> Array:
        return self.each(
            lambda option: self.formula(source, option).volatility(
                value_one(source, option, engine)
            )
        )


class NormalVolQuotes(AbstractVolQuotes):
    """Normal (Bachelier) `vols`, as decimals: 80 bp is 0.008. Otherwise as `PriceQuotes`.

    >>> caps = jxr.Cap.regular(start=0.25, end=[2, 5], strike=0.04)
    >>> quotes = jxr.NormalVolQuotes(caps, [0.0095, 0.009])
    """

    vols: Row = quoted_field(NON_NEGATIVE, NORMAL_VOLATILITY)

    def formula(self, source: Any, option: AbstractQuotedOption) -> MarketFormula:
        return market_formula(source, option, "normal", jnp.zeros((), self.vols.dtype))


class BlackVolQuotes(AbstractVolQuotes):
    """Black `vols` of the forward plus `shift`, as decimals. Otherwise as `PriceQuotes`.

    `shift` has shape `(*batch,)`.

    >>> caps = jxr.Cap.regular(start=0.25, end=[2, 5], strike=0.0)
    >>> quotes = jxr.BlackVolQuotes(caps, [0.25, 0.22], shift=0.02)
    """

    vols: Row = quoted_field(NON_NEGATIVE, BLACK_VOLATILITY)
    shift: Number = numbers(default=0.0)

    def formula(self, source: Any, option: AbstractQuotedOption) -> MarketFormula:
        return market_formula(source, option, "black", self.shift)


@batched
def lowest_quoted_rates(curve: AbstractCurve, quotes: BlackVolQuotes) -> Array:
    """The lowest shifted forward or strike behind each quote that counts."""
    lowest = quotes.each(lambda option: quotes.formula(curve, option).lowest)
    return jnp.where(jnp.isnan(quotes.vols) | (quotes.weights == 0), 1, lowest)
