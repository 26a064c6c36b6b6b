"""A book's values at a day's quotes, and its risk to each of those quotes.

Each trade is marked as `marking.py` says. One reverse pass gives its derivatives in the zero rates
and the volatilities, and the bootstrap's Jacobian takes the first on to the curve quotes.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from jaxrates.book.aggregates import Progress
from jaxrates.book.book import Book, particulars_of
from jaxrates.book.horizon import warn_of_extrapolation
from jaxrates.book.value_at_risk import historical_changes, of_gains
from jaxrates.core.inputs import check_type, is_traced
from jaxrates.curves.curve import Curve
from jaxrates.curves.table import YieldTable
from jaxrates.desk.arguments import SPEED, check_market_and_book, one_number
from jaxrates.desk.explain import explained
from jaxrates.desk.market import Market
from jaxrates.desk.moves import Move, Shift
from jaxrates.desk.quoted import Quoted, discount_index
from jaxrates.desk.results import MarketRisk
from jaxrates.desk.run import Run
from jaxrates.desk.scenarios import Scenario

ScenarioLike: TypeAlias = Scenario | Market | Curve | float
USUAL_SPEED = 0.03


def market_risk(
    market: Market,
    book: Book,
    *,
    speed: float = USUAL_SPEED,
    index: str | None = None,
    scenarios: Mapping[str, ScenarioLike] | None = None,
    history: YieldTable | None = None,
    quotes: Literal["par", "zero", "annual", "annual-par"] = "par",
    confidence: float = 0.99,
    horizon: int = 1,
    days: int = 500,
    previous: Market | None = None,
    progress: Progress = None,
) -> MarketRisk:
    """Each trade's value at a day's quotes, and its delta and vega to each of them.

    Linear trades are discounted on the market's curves. European swaptions, caps and floors are
    marked to the quoted volatilities. Every other option gets a Hull-White model of its own,
    calibrated to its co-terminal swaptions at its own strike. A bond with a price in the book is
    taken at the spread that gives that price. A trade that cannot be valued is left out of the
    totals, with a warning.

    Args:
        market: from `read_market`. It must be concrete, as must the book.
        book: trades in one currency, as resolved on the market's day.
        speed: the mean reversion of the calibrated models.
        index: one in the book's currency, if the market has several and the trades name none.
        scenarios: by name, each a `Scenario`, another `Market`, a `Curve` of changes to the zero
            rates, or a number for a parallel one. `basel_scenarios` gives six.
        history: yields whose past changes are applied to today's curves, for a value at risk.
        quotes, confidence, horizon, days: as for `value_at_risk`.
        previous: an earlier day's market, to explain the profit since then. The book must come from
            `read_book`, or from dated trades and `today=`.
        progress: called with the number of trades that each step has finished. Each is counted once
            for its sensitivities, and again if there are scenarios or a history.

    >>> quotes = [jxr.Quote("swap", "SOFR", tenor, 0.04) for tenor in ("2Y", "5Y")]
    >>> market = jxr.Market("2025-03-12", quotes)
    >>> swap = jxr.DatedSwap.standard("SOFR", market.date, "5Y", 0.04)
    >>> risk = jxr.market_risk(market, jxr.Book(swap, 1e6, today=market.date))
    >>> print(risk.hedge.round() + 0)
    [       0. -1000000.]
    """
    _check(market, book, previous, progress)
    speed = one_number("speed", speed, SPEED)
    index = discount_index(market, index, book)
    pillars = np.asarray(market.curve(index).maturities)
    warn_of_extrapolation(book, pillars[-1])
    named, past, shifts = _by_name(scenarios, pillars), None, []
    if history is not None:
        check_type("history", history, YieldTable, "a table from read_yields")
        known = ~(history.dates > market.date)
        history = replace(history, dates=history.dates[known], yields=history.yields[known])
        confidence = one_number("confidence", confidence)
        past = historical_changes(history, quotes, confidence, horizon, days)
        shifts = Shift.of(Curve(history.maturities, past.changes), pillars)
    further = [
        each.maturities for each in (*named.values(), *shifts[:1]) if isinstance(each, Shift)
    ]
    maturities = np.concatenate([[], *further])
    quoted = Quoted(market, index, speed, maturities)

    def as_move(scenario: Shift | Market) -> Move:
        if isinstance(scenario, Shift):
            return Move(quoted, quoted, scenario)
        other = Quoted(scenario, quoted.index, speed, maturities)
        return Move(other, other)

    run = Run(quoted, book, progress or (lambda count: None))
    moves = list(map(as_move, named.values()))
    run.find_sensitivities()
    by_trade, gains = run.revalue(moves, shifts)
    ledger = run.ledger()
    profit = None
    if previous is not None:
        profit = explained(as_move(previous).curves, quoted, book, run.spread, dict(ledger.reasons))
    return MarketRisk(
        **run.figures(),
        scenarios=dict(zip(named, by_trade, strict=True)),
        value_at_risk=None if past is None else of_gains(gains, past, confidence, ledger),
        explained=profit,
        _ledger=ledger,
    )


def _check(market: Market, book: Book, previous: Market | None, progress: Progress) -> None:
    check_market_and_book("market_risk", market, book, progress)
    check_type("previous", previous, Market | None, "an earlier day's Market")
    if is_traced(previous):
        raise TypeError("market_risk takes concrete markets, but previous is traced.")
    if previous is not None and previous.date >= market.date:
        raise ValueError(f"previous must be before {market.date}, but is of {previous.date}.")
    if previous is not None and particulars_of(book).resolved_on is None:
        raise ValueError(
            "To explain a profit the book must be resolved on the earlier day too. Take it from "
            "read_book, or give Book dated trades and today=."
        )


def _by_name(
    scenarios: Mapping[str, ScenarioLike] | None, pillars: np.ndarray
) -> dict[str, Shift | Market]:
    """Each scenario as a shift of a curve with these `pillars`, unless it is a whole market."""
    check_type("scenarios", scenarios, Mapping | None, "a mapping from names to scenarios")
    named: dict[str, Shift | Market] = {}
    for name, given in (scenarios or {}).items():
        if isinstance(given, Market):
            named[name] = given
            continue
        scenario = given if isinstance(given, Scenario) else Scenario(given)
        (named[name],) = Shift.of(
            scenario.shift,
            pillars,
            volatility_shift=float(scenario.volatility_shift),
            volatility_factor=float(scenario.volatility_factor),
        )
    return named
