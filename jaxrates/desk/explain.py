"""A book's profit from an earlier day's market to today's, and where it came from.

Let V(day, curves, volatilities) be a trade's value, with 0 for the earlier day and 1 for today. A
curve that is used on another day keeps its zero rate at each maturity.

    cash        what the trade paid after day 0, up to and on day 1
    carry       V(1, 0, 0) − V(0, 0, 0), in which the payment of that cash is a loss
    rates       V(1, 1, 0) − V(1, 0, 0)
    volatility  V(1, 0, 1) − V(1, 0, 0)
    rest        what is left of the profit, cash + V(1, 1, 1) − V(0, 0, 0)

On a curve of zero rates, a trade's known and floating payments are worth their sum. So the cash is
what that sum falls by, if the rates that were set in between are known on both days.
"""

import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrates.book.aggregates import AbstractOfABook
from jaxrates.book.book import Book, Ledger, groups_of, particulars_of
from jaxrates.curves.curve import Curve
from jaxrates.dated.fixings import Hindsight
from jaxrates.desk.marking import is_linear
from jaxrates.desk.moves import Move, values_in
from jaxrates.desk.quoted import Quoted
from jaxrates.desk.revaluation import batches_of
from jaxrates.instruments.callable_bond import CallableBond
from jaxrates.instruments.futures import Future
from jaxrates.instruments.options import BondOption, CancellableSwap, Swaption
from jaxrates.models.hull_white import HullWhite
from jaxrates.pricing.price import price

if TYPE_CHECKING:
    import pandas

PARTS = ("cash", "carry", "rates", "volatility", "rest")
_HAS_ENDED = re.compile("It (ended|expired) on")
# Coupons with caps, floors or formulas need a model. At this volatility its rates stay at zero.
_LEAST_SIGMA = 1e-9


class ProfitExplained(AbstractOfABook):
    """Each trade's `profit` since an earlier day, and the five parts that add up to it.

    Each has shape `(trades,)`, in the order of `.ids`, which are the trades that were alive on the
    earlier day. `.failed` says why one has NaN.

    Attributes:
        profit: the change in value, plus the cash that was paid.
        cash: the coupons and principal that were paid in between.
        carry: the change in value as time passed, at the earlier zero rates and volatilities. Cash
            that was paid is a loss here, so the two together are what the position earned.
        rates, volatility: the changes from the move of each alone.
        rest: the effect of their moving together. An option that expired in between has its whole
            earlier value here as a loss, since the book does not say if it was exercised.
    """

    profit: np.ndarray
    cash: np.ndarray
    carry: np.ndarray
    rates: np.ndarray
    volatility: np.ndarray
    rest: np.ndarray
    _fields_by_trade = ("profit", *PARTS)

    @property
    def total(self) -> dict[str, float]:
        """The sum of each part and of the profit, over the trades that did not fail."""
        return {name: float(np.nansum(getattr(self, name))) for name in (*PARTS, "profit")}

    def to_pandas(self) -> "pandas.DataFrame":
        """A pandas table with a row for each trade, and a column for each part and the profit."""
        return self._by_id(self.profit.shape, {k: getattr(self, k) for k in (*PARTS, "profit")})


def explained(
    before: Quoted, after: Quoted, book: Book, spreads: np.ndarray, failed: dict[Any, str]
) -> ProfitExplained:
    """The profit of a `book` that was resolved on the later day, when its bonds have `spreads`."""
    particulars, first, last = particulars_of(book), before.market.date, after.market.date
    assert particulars.resolved_on is not None
    with warnings.catch_warnings(action="ignore"):  # which resolving it today has given already
        earlier = particulars.resolved_on(first, particulars.fixings)
        in_hindsight = particulars.resolved_on(first, Hindsight(particulars.fixings, last))
    ids, reasons = earlier.ids, {}

    def on_both(of: Book, figures: np.ndarray, absent: float = np.nan) -> np.ndarray:
        """Figures whose last axis is a book's trades, in the order of the earlier day's."""
        place = {name: number for number, name in enumerate(of.ids)}
        padded = np.concatenate([figures, np.full((*figures.shape[:-1], 1), absent)], axis=-1)
        return padded[..., [place.get(name, -1) for name in ids]]

    def valued(of: Book, moves: Sequence[Move], spreads: np.ndarray) -> np.ndarray:
        figures = np.full((len(moves), len(of)), np.nan)

        def on_failure(places: np.ndarray, reason: str) -> None:
            reasons.update(dict.fromkeys(of.ids[places].tolist(), reason))

        for places, each in values_in(moves, batches_of(of), spreads, on_failure):
            figures[:, places] = each * np.asarray(of.notionals)[places]
        return figures

    (start,) = valued(earlier, [Move(before, before)], on_both(book, spreads))
    moves = [
        Move(*pair) for pair in ((before, before), (after, before), (before, after), (after, after))
    ]
    rolled, with_rates, with_volatilities, end = on_both(book, valued(book, moves, spreads), 0)
    cash = on_both(in_hindsight, _undiscounted(in_hindsight)) - on_both(
        book, _undiscounted(book), 0
    )

    # A future or an option that has ended leaves no value to compare, so nothing of it is carry.
    ended = {name for name, reason in book.rejected.items() if _HAS_ENDED.search(reason)}
    has_ended = np.array([name in ended for name in ids])
    rolled_off = has_ended & _are(earlier, Swaption | BondOption)
    parts = {
        "cash": cash,
        "carry": np.where(rolled_off, 0, rolled - start),
        "rates": with_rates - rolled,
        "volatility": with_volatilities - rolled,
    }
    profit = cash + end - start
    parts |= {"rest": profit - sum(parts.values()), "profit": profit}

    reasons = {
        k: f"On {first}: {v}"
        for k, v in (earlier.rejected | reasons).items()
        if not _HAS_ENDED.search(v)
    }
    reasons |= {k: v for k, v in failed.items() if not _HAS_ENDED.search(v)}
    settled = ids[has_ended & _are(earlier, Future)].tolist()
    reasons |= dict.fromkeys(settled, "The future has settled, at a price that the book lacks.")
    unexplained = ids[~np.isfinite(sum(parts.values()))].tolist()
    reasons = dict.fromkeys(unexplained, "It has no finite value on one of the two days.") | reasons
    is_sound = np.array([name not in reasons for name in ids])
    masked = {name: np.where(is_sound, figures, np.nan) for name, figures in parts.items()}
    return ProfitExplained(**masked, _ledger=Ledger(ids, reasons))


def _are(book: Book, kinds: Any) -> np.ndarray:
    """Whether each of the book's trades is of these kinds."""
    flags = np.zeros(len(book), bool)
    for trades, places in groups_of(book):
        flags[places] = isinstance(trades, kinds)
    return flags


def _undiscounted(book: Book) -> np.ndarray:
    """The sum of each trade's payments, if no option is used and all rates to come are zero."""
    sums, zero = np.zeros(len(book)), Curve.flat(0.0)
    frozen = HullWhite(curve=zero, speed=0.0, sigma=_LEAST_SIGMA)
    for trades, places in groups_of(book):
        if isinstance(trades, CallableBond):
            trades = trades.bond
        elif isinstance(trades, CancellableSwap):
            trades = trades.swap
        if not isinstance(trades, Swaption | BondOption | Future):
            sums[places] = price(zero if is_linear(trades) else frozen, trades)
    return sums * np.asarray(book.notionals)
