"""One book in one market: each trade's figures as they are found, and why any has none."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxrates.book.aggregates import ledger_of
from jaxrates.book.book import Book, Ledger, particulars_of
from jaxrates.core.inputs import (
    warn,
)
from jaxrates.core.memory import check_room
from jaxrates.desk.arguments import some_of
from jaxrates.desk.baskets import SIGMA_FLOOR, WithBasket
from jaxrates.desk.marking import floats
from jaxrates.desk.moves import Move, Shift, values_in
from jaxrates.desk.netted_history import can_be_netted, netted_gains
from jaxrates.desk.quoted import Quoted, Sources, in_order
from jaxrates.desk.revaluation import (
    Batch,
    Compilation,
    Tile,
    batches_of,
    compile_together,
    sensitivities,
    traced,
)
from jaxrates.desk.spreads import at_their_prices, matures_unsettled
from jaxrates.instruments.futures import Future


class Run:
    """The figures of one book in one market, per unit notional, as they are filled in."""

    def __init__(self, quoted: Quoted, book: Book, progress: Callable[[int], object]) -> None:
        self.quoted, self.book, self.progress = quoted, book, progress
        self.notionals, self.prices = np.asarray(book.notionals), particulars_of(book).prices
        self.reasons = quoted.refusals(book)
        self.fail(np.flatnonzero(np.isinf(self.prices)), "Its price in the file cannot be read.")
        self.prices = np.where(np.isinf(self.prices), np.nan, self.prices)
        self.price, self.spread = np.full((2, len(book)), np.nan)
        self.is_floored, self.is_a_future, self.lacks_an_index = np.zeros((3, len(book)), bool)
        self.ready: list[tuple[Batch, Sources]] = []
        compile_together(self._compilations())

        every = [sources for _, sources in self.ready] or [Sources(None, None, None, None)]
        self.delta_places, self.vega_places = (
            in_order([places_of(each) for each in every])
            for places_of in (quoted.curve_places, quoted.volatility_places)
        )
        self.columns = np.zeros(len(quoted.market.quotes), int)  # each quote's, in its own table
        for places in (self.delta_places, self.vega_places):
            self.columns[places] = np.arange(len(places))
        columns = len(self.delta_places) + len(self.vega_places)
        what = f"The risk of {len(book):,} trades to {columns:,} quotes"
        check_room(what, 8 * len(book) * columns, "Split the book.")
        self.delta = np.zeros((len(book), len(self.delta_places)))
        self.vega = np.zeros((len(book), len(self.vega_places)))

    def _compilations(self) -> Iterator[Compilation]:
        for batch in batches_of(self.book):
            if not (batch.is_of_bonds or isinstance(batch.trades, Future)):
                has_price = ~np.isnan(self.prices[batch.places])
                self.fail(
                    batch.places[has_price], "It has a price, which only a bond or a future takes."
                )
            try:
                sources = self.quoted.sources(batch)
                compilation = traced(self.quoted.marks(sources), batch)
            except (TypeError, ValueError) as error:
                self.fail(batch.places, str(error))
                self.progress(len(batch.places))
                continue
            self.ready.append((batch, sources))
            yield compilation

    def fail(self, places: np.ndarray, reason: str) -> None:
        """Leave these trades out, for this reason unless they have one already."""
        self.reasons[places[~self.reasons[places].astype(bool)]] = reason

    def find_sensitivities(self) -> None:
        """Fill in each trade's price, spread, deltas and vegas, the last two times its notional."""
        for batch, sources in self.ready:
            self.is_a_future[batch.places] = isinstance(batch.trades, Future)
            self.lacks_an_index[batch.places] = not batch.indices[0] and floats(batch.trades)
            for tile in batch.tiles():
                self._fill_in(tile, sources)
                self.progress(tile.real)

    def _fill_in(self, tile: Tile, sources: Sources) -> None:
        marks, places = self.quoted.marks(sources), tile.places[: tile.real]
        if tile.notes is None:
            found = sensitivities(marks, tile, None)
        else:
            prices = np.where(matures_unsettled(tile.notes), np.nan, self.prices[tile.places])
            spreads, found = at_their_prices(marks, tile, prices)
            has_price = ~np.isnan(prices[: tile.real])
            self.spread[places] = np.where(has_price, spreads[: tile.real], np.nan)
            is_unmatched = has_price & np.isnan(found.value[: tile.real])
            hint = " A call or a put that can be used now may bound its value."
            has_options = isinstance(tile.trades, WithBasket)
            self.fail(places[is_unmatched], f"No spread gives it its price.{hint * has_options}")
        real = slice(tile.real)
        self.price[places], self.is_floored[places] = found.value[real], found.is_floored[real]
        is_finite = np.isfinite(found.value[real])
        for table, slopes_of in (self.delta, self.quoted.deltas), (self.vega, self.quoted.vegas):
            for quotes, slopes in slopes_of(sources, found.gradient):
                table[np.ix_(places, self.columns[quotes])] += (
                    self.notionals[places, None] * slopes[real]
                )
                is_finite &= np.isfinite(slopes[real]).all(axis=-1)
        self.fail(places[~is_finite], "It has no finite value or risk in this market.")

    def revalue(self, moves: list[Move], past: list[Shift]) -> tuple[np.ndarray, np.ndarray]:
        """The gains `[move, trade]` in the `moves`, and the book's under each of the `past` shifts.

        Those have the same maturities, and leave the volatilities as they are.
        """
        kept = len(moves)
        by_trade, totals = np.full((kept, len(self.book)), np.nan), np.zeros(len(past))
        if not (moves or past):
            return by_trade, totals

        def on_failure(places: np.ndarray, reason: str) -> None:
            self.fail(places, f"In a scenario: {reason}")

        def one_by_one(batches: list[Batch], moves: list[Move]) -> None:
            every = [Move(self.quoted, self.quoted), *moves]
            for places, found in values_in(every, batches, self.spread, on_failure):
                gains = (found[1:] - found[0]) * self.notionals[places]
                on_failure(places[~np.isfinite(gains).all(axis=0)], "It has no finite value.")
                is_sound = ~self.reasons[places].astype(bool)
                by_trade[:, places[is_sound]] = gains[:kept, is_sound]
                totals[: len(moves) - kept] += gains[kept:, is_sound].sum(axis=-1)
                self.progress(len(places))

        linear = [each for each in self.ready if past and can_be_netted(each[0])]
        others = [batch for batch, _ in self.ready if not (past and can_be_netted(batch))]
        one_by_one(others, [*moves, *(Move(self.quoted, self.quoted, each) for each in past)])
        if moves:
            one_by_one([batch for batch, _ in linear], moves)
        for batch, sources in linear:
            sound = batch.rows(np.flatnonzero(~self.reasons[batch.places].astype(bool)))
            marks = self.quoted.marks(sources)
            totals += netted_gains(marks, sound, self.notionals, self.spread, past)
            if not moves:
                self.progress(len(batch.places))
        return by_trade, totals

    def ledger(self) -> Ledger:
        """The ids and why any trade failed, with a warning of those and of any other doubt."""
        self._warn_of(
            self.is_floored,
            "no volatility matches every co-terminal, so one step is at its floor of "
            f"{1e4 * SIGMA_FLOOR:g} bp. A higher speed of mean reversion may match them all.",
        )
        if doubt := self.quoted.doubt_of_no_index():
            self._warn_of(self.lacks_an_index, doubt)
        return ledger_of(self.book, self.reasons)

    def _warn_of(self, flags: np.ndarray, doubt: str) -> None:
        if len(ids := self.book.ids[flags & ~self.reasons.astype(bool)]):
            warn(f"For {some_of(ids)}, {doubt}")

    def figures(self) -> dict[str, Any]:
        """The fields of `MarketRisk` that every run has. A trade that failed has NaN."""
        failed, quotes = self.reasons.astype(bool), self.quoted.market.quotes
        for table in (self.price, self.spread, self.delta, self.vega):
            table[failed] = np.nan
        # A future is settled daily, so it is worth only its move since the price in the book.
        settled_at = np.where(np.isnan(self.prices), self.price, self.prices) * self.is_a_future
        slopes = [self.quoted.jacobian(quotes[n].index).own_slopes[n] for n in self.delta_places]
        return {
            "price": self.price,
            "value": self.notionals * (self.price - settled_at),
            "spread": self.spread,
            "delta": self.delta,
            "vega": self.vega,
            "hedge": -self.delta[~failed].sum(axis=0) / np.array(slopes),
            "_quotes": tuple(
                tuple(quotes[place] for place in places)
                for places in (self.delta_places, self.vega_places)
            ),
        }
