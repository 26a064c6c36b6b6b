"""Every row's dates and numbers, checked against what its type needs and can use."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jaxrates.core.days import DAY, Days
from jaxrates.dated.overnight import OVERNIGHT_DAY_COUNTS
from jaxrates.io.tables.tenors import maturity
from jaxrates.io.trades.body import Body
from jaxrates.io.trades.columns import Columns
from jaxrates.io.trades.conventions import spellings
from jaxrates.io.trades.futures import with_futures
from jaxrates.io.trades.indices import frequency_in, index_names
from jaxrates.io.trades.kinds import (
    BONDS,
    CAPS,
    STRUCTURED,
    SWAPS,
    a,
    check_needs,
    check_uses,
    has,
    stated,
    uses,
)
from jaxrates.io.trades.labels import SCHEDULES, STEPPED
from jaxrates.io.trades.notation import notation_of
from jaxrates.io.trades.notionals import POSITIONS, notionals_of, signed
from jaxrates.io.trades.other_columns import (
    changes_nothing,
    is_of_an_index,
    restates_overnight,
    says_nothing,
)
from jaxrates.io.trades.periods import periods_of
from jaxrates.io.trades.prices import market_prices, redemption_prices
from jaxrates.io.trades.steps import (
    Reader,
    StepCells,
    Steps,
    from_its_start,
    plain_numbers,
    read_steps,
    step_cells,
    with_schedule,
)

_SIDES = spellings(
    pay="payer, pay fixed, p, pay fix", receive="receiver, receive fixed, rec, r, rcv, rec fixed"
)
_CANCELLERS = spellings(ours="us, we, own, long", theirs="them, they, counterparty, short")
# A step may be dated this long after the stated end, which may itself move to a business day.
_DAYS_PAST_THE_END = 7
TERMS_THAT_STEP = ("notional", "rate", "spread", "cap", "floor", "call_price", "put_price")


@dataclass(frozen=True)
class Figures:
    """The dates and numbers of some rows. Each is indexed by row, and is NaN or NaT if not given.

    Attributes:
        months: the tenor of a trade that keeps to months' ends by its market's rule, or 0.
        amount: its notional in the book, in currency. `notional` is in multiples of that.
        indices: the names of its index and of a basis swap's other one, or "".
        exercise_dates, put_dates: an array of them for each row.
        index_frequency: that of a term rate which the row names.
        cms_tenor, short_tenor: in years.
        is_redeemable: whether a bond or a note has a call or a put.
    """

    start: Days
    end: Days
    months: np.ndarray
    first_regular: Days
    last_regular: Days
    amount: np.ndarray
    notional: Steps
    rate: Steps
    spread: Steps
    cap: Steps
    floor: Steps
    payer: np.ndarray
    indices: np.ndarray
    index_frequency: np.ndarray
    fixing: np.ndarray
    next_fixing: np.ndarray
    exercise_dates: np.ndarray
    first_call: Days
    call_price: Steps
    put_dates: np.ndarray
    put_price: Steps
    is_redeemable: np.ndarray
    holder: np.ndarray
    gearing: np.ndarray
    lower_bound: np.ndarray
    upper_bound: np.ndarray
    cms_tenor: np.ndarray
    short_tenor: np.ndarray
    price: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> Self:
        return type(self)(**{name: each[rows] for name, each in vars(self).items()})


def figures_of(body: Body, kinds: np.ndarray, today: Days, needs_prices: bool) -> Figures:
    """The figures of all the rows. One that has a bad cell, or lacks a term, is rejected."""
    columns = body.columns
    cells = {name: step_cells(columns, name) for name in STEPPED}
    columns.notation = notation_of(columns, cells, today)
    indices = np.stack([index_names(columns, name) for name in ("index", "other_index")], axis=-1)
    is_overnight = np.isin(indices, list(OVERNIGHT_DAY_COUNTS))
    markets = np.where(is_overnight[:, 0], indices[:, 0], indices[:, 1])
    start, end, months, exercise_dates = periods_of(columns, kinds, markets, today)
    base = np.where(np.isnat(start), today, start)
    terms = _terms_that_step(columns, kinds, cells, base)
    amount, terms["notional"] = notionals_of(columns, cells, base)
    amount = with_futures(columns, kinds == "future", amount, indices[:, 0], (start, end))
    numbers = ("fixing", "next_fixing", "gearing", "lower_bound", "upper_bound")
    dates = ("first_call", "first_regular", "last_regular")
    by_name: dict[str, Any] = {name: columns.numbers(name) for name in numbers}
    by_name |= terms | {name: columns.dates(name, base) for name in dates}
    cancellers = columns.chosen("cancel_right", _CANCELLERS, kinds == "cancellable")
    figures = Figures(
        start=start,
        end=end,
        months=months,
        amount=signed(columns, kinds, amount),
        payer=columns.chosen("side", _SIDES, np.isin(kinds, SWAPS)) == "pay",
        indices=indices,
        index_frequency=_index_frequencies(body, kinds, is_overnight[:, 0]),
        exercise_dates=exercise_dates,
        put_dates=columns.lists_of_dates("put_dates", today),
        is_redeemable=has(columns, "first_call") & uses(kinds, "call_price"),
        holder=cancellers != "theirs",
        cms_tenor=_years(columns, "cms_tenor"),
        short_tenor=_years(columns, "short_tenor"),
        price=market_prices(columns, kinds, needs_prices),
        **by_name,
    )
    return _checked(columns, kinds, figures)


def _terms_that_step(
    columns: Columns, kinds: np.ndarray, cells: dict[str, StepCells], start: Days
) -> dict[str, Steps]:
    """The rates and the redemption prices, each from its own column and that of its schedule."""

    def term(name: str, begins: Days | None, read: Reader = plain_numbers) -> Steps:
        own = read_steps(columns, name, cells[name], start, read)
        if other := SCHEDULES.get(name):
            schedule = read_steps(columns, other, cells[other], start, read)
            own = with_schedule(columns, name, own, schedule, other)
        return from_its_start(columns, name, own, begins)

    terms = {name: term(name, start) for name in ("rate", "spread", "cap", "floor")}
    for kind in CAPS:  # whose strike may be under "Cap Rate" or "Floor Rate"
        rate, strike, rows = terms["rate"], terms[kind], kinds == kind
        is_given = rows & ~np.isnan(strike.first)
        is_other = (rate.first != strike.first) | (rate.counts + strike.counts > 0)
        message = "It is {}, but the row has another strike as its rate"
        columns.fault(
            is_given & ~np.isnan(rate.first) & is_other & (strike.first != 0), kind, message
        )
        terms["rate"] = rate.where(is_given & np.isnan(rate.first), strike)

    def prices(table: Columns, name: str, rows: np.ndarray) -> np.ndarray:
        return redemption_prices(table, name, terms["rate"].first[rows])

    return terms | {name: term(name, None, prices) for name in ("call_price", "put_price")}


def _years(columns: Columns, name: str) -> np.ndarray:
    """A column of tenors such as "10Y", in years."""
    years = columns[name].mapped(lambda cell: maturity(cell) or np.nan, float)
    columns.fault(np.isnan(years) & stated(columns, name), name, "{} is not a tenor such as 10Y")
    return years


def _index_frequencies(body: Body, kinds: np.ndarray, is_overnight: np.ndarray) -> np.ndarray:
    """The coupons a year of the term rate that each row names, such as EURIBOR 6M, or NaN.

    A row that fills any unread term of the contract is rejected.
    """
    columns = body.columns
    frequencies = columns["index"].mapped(frequency_in, float)
    takes_a_term_rate = ~np.isin(kinds, BONDS) & ~is_overnight
    for name in body.unread_terms:
        label = columns[name].labels[0]
        named = columns[name].mapped(frequency_in if is_of_an_index(label) else _no_number, float)
        harmless = columns[name].mapped(functools.partial(changes_nothing, label), bool)
        is_daily = columns[name].mapped(functools.partial(restates_overnight, label), bool)
        is_index = takes_a_term_rate & np.isfinite(named) & ~(abs(named - frequencies) > 0)
        columns.fault(
            ~(harmless | is_index | (is_overnight & is_daily)),
            name,
            "{} is a term that cannot be read. If it changes nothing, empty or rename the column",
        )
        frequencies = np.fmax(frequencies, named)
    return frequencies


def _no_number(cell: str) -> float:
    return np.nan


def _checked(columns: Columns, kinds: np.ndarray, figures: Figures) -> Figures:
    """Reject each row that lacks a term which its type needs, or has one that it cannot use."""
    check_needs(columns, kinds)
    columns.fault(np.isnan(figures.amount), "notional", "It is empty")
    columns.fault(uses(kinds, "rate") & np.isnan(figures.rate.first), "rate", "It is empty")
    # A side may be a position, and an expiry may just repeat the end.
    repeats_end = np.zeros(len(kinds), bool)
    for row in np.flatnonzero(columns.filled("exercise_dates") & ~uses(kinds, "exercise_dates")):
        repeats_end[row] = np.all(figures.exercise_dates[row] == figures.end[row])
    allowed = {"side": columns.meanings("side", POSITIONS) != "", "exercise_dates": repeats_end}
    check_uses(columns, kinds, allowed)
    for name in ("exercise", "call_price", "put_price", "notice_days"):
        is_idle = uses(kinds, "call_price") & ~figures.is_redeemable
        is_stated = ~columns[name].mapped(says_nothing, bool)
        columns.fault(is_idle & is_stated, name, "It is {}, but the row has no call or put date")
    has_no_range = np.isnan(figures.lower_bound) & np.isnan(figures.upper_bound)
    message = "A range accrual needs one, or an upper_bound"
    columns.fault((kinds == "range accrual") & has_no_range, "lower_bound", message)
    is_unfloored = np.isin(kinds, SWAPS) & (figures.floor.first == 0)
    columns.doubt(is_unfloored, "floor", "{} is taken to mean no floor, since a swap can have none")

    cannot_step = {"future": TERMS_THAT_STEP} | dict.fromkeys(STRUCTURED, TERMS_THAT_STEP[:-2])
    for name in TERMS_THAT_STEP:
        steps: Steps = getattr(figures, name)
        is_late = steps.dates > figures.end[steps.owners] + _DAYS_PAST_THE_END * DAY
        _fault_steps(columns, steps.any(is_late), name, "It has a step after the trade's end")
        for kind in (kind for kind, names in cannot_step.items() if name in names):
            is_wrong = (kinds == kind) & (steps.counts > 0)
            _fault_steps(columns, is_wrong, name, f"{a(kind)}'s {name} cannot step")
    return figures


def _fault_steps(columns: Columns, where: np.ndarray, name: str, reason: str) -> None:
    for row in np.flatnonzero(where).tolist():
        if not columns.faults[row]:
            columns.blame(row, column_of_steps(columns, name, row), reason)


def column_of_steps(columns: Columns, name: str, row: int) -> str:
    """The column in which a row has the steps of the term `name`."""
    others = (SCHEDULES.get(name, name), "repayments" if name == "notional" else name)
    return next((each for each in others if not says_nothing(columns[each].cell(row))), name)
