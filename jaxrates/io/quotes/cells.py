"""What the readers of quotes share: the meaning of a cell, and the record of a file."""

import contextlib
import datetime
import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxrates.core.days import one_day
from jaxrates.desk.quotes import Quote, QuoteError
from jaxrates.io.tables.date_order import ambiguity, shows_day_first
from jaxrates.io.tables.dates import both_readings
from jaxrates.io.tables.options import Options
from jaxrates.io.tables.quoting import quote
from jaxrates.io.tables.rates import UNCOMPUTED, is_formula, is_number
from jaxrates.io.trades.cells import number_in, tenor_in

PLACES = {"decimal": 0, "percent": 2, "bp": 4}
"""How many digits the decimal mark moves left for each unit."""

# A two-digit year is at most this many years ahead, which leaves room for a 50-year swap's end.
_YEARS_AHEAD = 55
# A future's price above this is per 100. None per unit comes near it, nor any per 100.
_PER_HUNDRED = 2


@dataclass(frozen=True)
class Request:
    """What the caller said, or the other files showed, for a file that does not say it itself."""

    date: np.datetime64 | None = None
    index: str | None = None
    volatility: str | None = None
    shift: float | None = None


@dataclass
class Contents:
    """What one file holds. Its `date` is None if it states none."""

    path: str
    date: np.datetime64 | None = None
    quotes: list[Quote] = field(default_factory=list)
    fixings: dict[str, dict[np.datetime64, float]] = field(
        default_factory=lambda: defaultdict(dict)
    )
    unused: Counter[str] = field(default_factory=Counter)

    def source(self, line: int) -> str:
        return f"{os.path.basename(self.path)}, row {line}"

    def add_fixing(self, index: str, date: np.datetime64, rate: float) -> None:
        """Record a past rate. A day may be repeated, but only with the same rate."""
        one_day("A fixing's day", date)
        Quote("deposit", index, "ON", rate)  # which refuses a rate in the wrong unit
        if (other := self.fixings[index].setdefault(date, rate)) != rate:
            message = f"{index} was fixed at {other:g} on {date} already, and not at {rate:g}."
            raise QuoteError("value", message)

    def choose_day(self, dates: Sequence[np.datetime64], wanted: np.datetime64 | None) -> None:
        """Take the `wanted` day, or else the only one among the quotes' `dates`."""
        days = sorted(set(dates))
        span = " to ".join(map(str, days[:1] + days[1:][-1:]))
        if wanted is None and days[1:]:
            raise ValueError(
                f"it has quotes of {len(days)} days, {span}. Choose one with date= (--date)."
            )
        if wanted is not None and days and wanted not in days:
            raise ValueError(f"it has no quotes of {wanted}, only of {span}.")
        if days:
            self.date = one_day("the quotes' day", days[0]) if wanted is None else wanted


@contextlib.contextmanager
def in_cell(line: int, column: str | int) -> Iterator[None]:
    """Put a cell's place before any complaint. The `column` is a label, or a number from 1."""
    try:
        yield
    except ValueError as error:
        name = column if isinstance(column, int) else quote(column)
        raise ValueError(f"line {line}, column {name}: {error}") from None


def number(cell: str, unit: str = "decimal") -> float:
    """A cell's figure as a decimal. A percent sign or "bp" in the cell overrides the `unit`."""
    # No quote needs a thousands separator, so a comma is always a decimal mark.
    value = number_in(cell, "," if "," in cell else ".", PLACES[unit])
    if not math.isfinite(value) or ("," in cell and "." in cell):
        problem = UNCOMPUTED if is_formula(cell) else "is not a finite number"
        raise ValueError(f"{quote(cell)} {problem}.")
    return value


def price(cell: str) -> float:
    """A future's price per unit, from 95.33 or 0.9533."""
    return number(cell, "percent" if number(cell) > _PER_HUNDRED else "decimal")


def is_figure(cell: str) -> bool:
    """Whether a cell is spelled like a number, with or without a unit."""
    return is_number(re.sub(r"(?i) ?bps?$", "", cell))


def tenor(cell: str) -> str | None:
    """A tenor in any spelling, such as "3Mo" or "1.5 Yr", as "3M" or "18M", or else None."""
    if re.fullmatch(r"(?i)\d{1,4}[dwmy]|\d\d?y\d\d?m", cell):
        return cell.upper()
    months, days = tenor_in(cell) if cell[:1].isdigit() else (math.nan, math.nan)
    if math.isnan(months):
        return None
    if days:
        return f"{days:g}D" if days % 7 or "d" in cell.lower() else f"{days / 7:g}W"
    return f"{months:g}M" if months % 12 or "m" in cell.lower() else f"{months / 12:g}Y"


def pair_of_tenors(cell: str) -> tuple[str, str] | None:
    """The two tenors of "5Yx10Y", "5Yr X 10Yr" or "3M10Y", or None."""
    parts = re.fullmatch(r"(?i)(\d+ ?[a-z]+?) ?[x×/-]? ?(\d+ ?[a-z]+)", cell)
    first, second = (tenor(part) for part in parts.groups()) if parts else (None, None)
    is_one_tenor = re.fullmatch(r"(?i)\d+y[a-z]* ?\d+m[a-z]*", cell) and "x" not in cell.lower()
    return (first, second) if first and second and not is_one_tenor else None


def days_in(cells: dict[str, str], options: Options) -> dict[str, np.datetime64]:
    """The day that each cell spells, if it does, with one order of day and month for them all.

    `cells` gives each one's place, for messages.
    """
    last_year = datetime.date.today().year + _YEARS_AHEAD
    readings = {cell: both_readings(cell, last_year, options.day_zero) for cell in cells}
    texts, each = list(readings), list(readings.values())

    def cite(place: int) -> str:
        return f"{cells[texts[place]]}: {quote(texts[place])}"

    day_first = shows_day_first(each, cite) if options.day_first is None else options.day_first
    if day_first is None and (doubt := ambiguity(each, cite)):
        raise ValueError(f"{doubt}.")
    days = {cell: both[bool(day_first)] for cell, both in readings.items()}
    return {cell: np.datetime64(day, "D") for cell, day in days.items() if day}


_IN_A_TITLE = re.compile(
    r"(?<![\w/.-])(?:\d{1,4}[-/.]\d\d?[-/.]\d{2,4}|(?:19|20)\d{6}"
    r"|\d\d?[- ]?[a-z]{3,9}[-, ]{0,2}\d{2,4}|[a-z]{3,9}\.? \d\d?,? \d{4})(?![\d/-])",
    re.IGNORECASE,
)


def date_in_title(
    title: dict[int, list[str]], wanted: np.datetime64 | None, options: Options
) -> np.datetime64 | None:
    """The one day that the lines above a table name, or None if they name none or several.

    One that may be read either way round is the `wanted` day, if it can be.
    """
    found = {
        text: f"line {line}"
        for line, cells in title.items()
        for text in _IN_A_TITLE.findall(" ".join(cells))
    }
    last_year = datetime.date.today().year + _YEARS_AHEAD
    if wanted is not None and any(
        wanted.item() in both_readings(text, last_year, options.day_zero) for text in found
    ):
        return wanted
    days = set(days_in(found, options).values())
    return days.pop() if len(days) == 1 else None
