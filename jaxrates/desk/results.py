"""What `market_risk` returns."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np

from jaxrates.book.aggregates import AbstractOfABook
from jaxrates.book.value_at_risk import ValueAtRisk
from jaxrates.core.display import Readable, data_frame
from jaxrates.core.notebook import Labels
from jaxrates.desk.explain import ProfitExplained
from jaxrates.desk.quotes import Quote

if TYPE_CHECKING:
    import pandas


class MarketTotals(Readable):
    """The sums of `MarketRisk`'s figures over the trades that did not fail.

    Attributes:
        value: the whole book's.
        delta, vega: its derivative in each of the `delta_quotes` and of the `vega_quotes`.
        scenarios: its profit in each scenario, by name.
    """

    value: np.ndarray
    delta: np.ndarray
    vega: np.ndarray
    scenarios: dict[str, np.ndarray]


class MarketRisk(AbstractOfABook):
    """A book's figures at a day's quotes, with a first axis of trades in the order of `.ids`.

    Sensitivities are per unit change in a quote, so multiply by 0.0001 for a basis point. A
    future's quote is its price, which falls as rates rise. `.failed` says why a trade has NaN.

    Attributes:
        price: the dirty value per unit notional, or a future's quote.
        value: that times the notional. A future's is its gain since the price in the book.
        spread: for a bond with a price, how far above the curve it is discounted. Otherwise NaN.
        delta, vega: the value's derivatives, with a last axis of `delta_quotes` or `vega_quotes`.
        hedge: for each of the `delta_quotes`, the notional of its own trade that leaves the book no
            delta. A positive one pays fixed, borrows, buys futures or receives a basis spread.
        scenarios: the profits in each scenario, by its name.
        value_at_risk, explained: if there was a `history`, and if there was a `previous` market.
    """

    price: np.ndarray
    value: np.ndarray
    spread: np.ndarray
    delta: np.ndarray
    vega: np.ndarray
    hedge: np.ndarray
    scenarios: dict[str, np.ndarray]
    value_at_risk: ValueAtRisk | None
    explained: ProfitExplained | None
    _quotes: tuple[tuple[Quote, ...], ...] = eqx.field(static=True, kw_only=True)
    _fields_by_trade = ("price", "value", "spread")

    def _row_labels(self, name: str) -> Labels | None:
        if name == "hedge":
            return tuple(f"{quote.index} {quote.name}" for quote in self.delta_quotes)
        return super()._row_labels(name)

    @property
    def delta_quotes(self) -> tuple[Quote, ...]:
        """The curve quotes that the book's curves are built on, each curve's by maturity."""
        return self._quotes[0]

    @property
    def vega_quotes(self) -> tuple[Quote, ...]:
        """The volatility quotes of the grids that the book's options read."""
        return self._quotes[1]

    @property
    def total(self) -> MarketTotals:
        """The value, deltas, vegas and scenarios' profits of the whole book."""
        is_sound = ~np.isnan(self.value)

        def summed(figures: np.ndarray) -> np.ndarray:
            return figures.sum(axis=0, where=is_sound.reshape(-1, *[1] * (figures.ndim - 1)))

        profits = {name: summed(each) for name, each in self.scenarios.items()}
        return MarketTotals(summed(self.value), summed(self.delta), summed(self.vega), profits)

    def _columns(self) -> dict[str, np.ndarray]:
        """The sensitivities by names such as "delta SOFR 10Y", but for vegas that no trade has."""
        columns = {}
        for what, quotes, table in (
            ("delta", self.delta_quotes, self.delta),
            ("vega", self.vega_quotes, self.vega),
        ):
            is_used = (abs(table) > 0).any(axis=0) | (what == "delta")
            for number in np.flatnonzero(is_used):
                quote = quotes[number]
                name = f"{what} {quote.index} {quote.name}"
                names = name, f"{name} {quote.kind}", f"{name} {quote.kind} {number + 1}"
                columns[next(each for each in names if each not in columns)] = table[:, number]
        return columns

    def to_pandas(self) -> "pandas.DataFrame":
        """A pandas table with a row for each trade: its value, sensitivities and scenarios."""
        own = {"price": self.price, "value": self.value, "spread": self.spread}
        profits = {f"scenario {name}": each for name, each in self.scenarios.items()}
        return self._by_id(self.price.shape, own | self._columns() | profits)

    def by_quote(self) -> "pandas.DataFrame":
        """A pandas table with a row for each quote: the whole book's sensitivity, and any hedge."""
        quotes, total = self.delta_quotes + self.vega_quotes, self.total
        terms = {
            k: np.array([getattr(q, k) for q in quotes], object) for k in ("index", "kind", "name")
        }
        figures = {
            "quote": np.array([quote.value for quote in quotes]),
            "sensitivity": np.concatenate([total.delta, total.vega]),
            "hedge": np.concatenate([self.hedge, np.nan * total.vega]),
        }
        return data_frame((len(quotes),), terms | figures).set_index(list(terms))
