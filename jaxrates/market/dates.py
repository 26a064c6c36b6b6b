"""From a column of cells to dates."""

import re
from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np
from numpy.typing import NDArray

from jaxrates.market.text import quote

Dates = NDArray[np.datetime64]

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?:{'|'.join(_MONTHS)})(?:[a-z]{{0,3}}(?:ary|ber)|ch|il|e|y|ust|t)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}[., ]{1,3})?"
_TIME = r"(?:(?:t|,? {1,2})\d\d?:\d\d[\d:.]{0,13}(?: ?[ap]m)?(?: ?(?:z|utc|gmt|[+-][\d:]{2,5}))?)?"
_PARTS = {
    "YYYY": r"(?P<year>(?:1[6-9]|2[01])\d\d)",
    "YEAR": r"(?P<year>(?:1[6-9]|2[01])?\d\d)",
    "MONTH": rf"(?P<month>{_NAME})",
    "DAY": r"(?P<day>\d\d?)(?:st|nd|rd|th)?",
    "_": r"[-/., ]{1,3}",
}
# In these patterns a capital word or an underscore stands for one of the parts above.
_SPELLINGS = [
    re.compile(_WEEKDAY + re.sub("|".join(_PARTS), lambda part: _PARTS[part[0]], spelling) + _TIME)
    for spelling in (
        r"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?YEAR",
        r"YYYY[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"YYYY(?P<month>\d\d)(?P<day>\d\d)",
        r"DAY(?:_)?MONTH(?:_)?YEAR",
        r"MONTH_DAY_YEAR",
        r"YYYY_MONTH_DAY",
        r"YYYY-(?P<month>\d\d)",
        r"MONTH_YYYY",
        r"(?P<serial>[1-6]\d{4})(?:[.,]\d{1,12})?",
    )
]
_START = re.compile(rf"\d+[-/.]?$|\d+[-/.]\d|(\d\d?\W?)?{_NAME}\W*\d|\d\d?\W{_NAME}\W*$")
_EXCEL_DAY_ZERO = date(1899, 12, 30)
_OPTION = "day_first=True or False (--day-first or --month-first)"


def is_date(cell: str) -> bool:
    """Whether a cell is spelled like a date, valid or not."""
    return _fields(cell) is not None


def starts_like_date(cell: str) -> bool:
    """Whether a cell may be a date that is cut short or mistyped."""
    return bool(_START.match(cell.lower()))


def read_dates(
    cells: Sequence[str], lines: Sequence[int], day_first: bool | None, treasury: bool
) -> Dates:
    """The date in each cell. One order of day and month holds for the whole column.

    Every cell has passed `is_date`. `treasury` says that the header is the US Treasury's.
    """

    def cite(row: int) -> str:
        return f"line {lines[row]}: {quote(cells[row])}"

    fields = [_fields(cell) or {} for cell in cells]
    this_year = date.today().year
    orders = (False, True) if day_first is None else (bool(day_first),)
    readings = [[_date(each, order, this_year) for each in fields] for order in orders]

    valid = [_array(reading) for reading in readings if None not in reading]
    if not valid:
        for row, candidates in enumerate(zip(*readings, strict=True)):
            if not any(candidates):
                order = f" with the {'day' if day_first else 'month'} first"
                stated = day_first is not None and "first" in fields[row]
                raise ValueError(f"{cite(row)} is not a valid date{order if stated else ''}.")
        day, month = (cite(reading.index(None)) for reading in readings)
        raise ValueError(f"{day} has the day first, but {month} has the month first.")

    if day_first is None and _may_be_year_first(fields, valid, this_year):
        raise ValueError(
            f"{cite(0)} may start with the year. If so, write years in four digits. "
            f"If not, pass {_OPTION}."
        )
    if np.array_equal(valid[0], valid[-1]):
        return valid[0]

    # Both orders give valid dates, as in the first days of a month, so let their spacing decide.
    regular = [dates for dates in valid if _is_regular(np.unique(dates))]
    if len(regular) == 1:
        return regular[0]
    if treasury and "/" in cells[0] and _is_business_daily(np.unique(valid[0])):
        return valid[0]
    row = int(np.argmax(valid[0] != valid[1]))
    raise ValueError(f"{cite(row)} may be {valid[1][row]} or {valid[0][row]}. Pass {_OPTION}.")


def _fields(cell: str) -> dict[str, str] | None:
    cell = cell.lower()
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(cell):
            return match.groupdict()
    return None


def _date(fields: dict[str, str], day_first: bool, this_year: int) -> date | None:
    if "serial" in fields:
        return _EXCEL_DAY_ZERO + timedelta(int(fields["serial"]))
    if "first" not in fields:
        day, month = fields.get("day", "1"), fields["month"]
    elif day_first:
        day, month = fields["first"], fields["second"]
    else:
        day, month = fields["second"], fields["first"]
    year = int(fields["year"])
    if year < 100:
        # Yields are history, and FRED's goes back to 1934: any fixed pivot would misplace some.
        year = this_year + 1 - (this_year + 1 - year) % 100
    try:
        return date(year, int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1, int(day))
    except ValueError:
        return None


def _array(dates: Sequence[date | None]) -> Dates:
    # NumPy converts integers many times faster than date objects.
    days = [day.toordinal() for day in dates if day]
    return np.datetime64("0000-12-31") + np.array(days, "timedelta64[D]")


def _may_be_year_first(fields: list[dict[str, str]], readings: list[Dates], this_year: int) -> bool:
    """Whether dates such as 24/01/31 lie closer together when read as year, month, day."""
    if not all(len(each.get("first", "")) == len(each.get("year", "?")) == 2 for each in fields):
        return False
    swapped = [{**each, "first": each["year"], "year": each["first"]} for each in fields]
    dates = [_date(each, True, this_year) for each in swapped]
    return None not in dates and all(np.ptp(_array(dates)) < np.ptp(other) for other in readings)


def _is_regular(dates: Dates) -> bool:
    """Whether ascending dates are a daily series, or one that steps by whole months."""
    if len(dates) < 3:
        return False
    months = dates.astype("datetime64[M]")
    monthly = len(set(np.diff(months))) == len(set(dates - months)) == 1
    return monthly or _is_business_daily(dates) or bool(np.all(np.diff(dates).astype(int) == 1))


def _is_business_daily(dates: Dates) -> bool:
    """Whether ascending dates are successive weekdays, but for single holidays."""
    return bool(np.is_busday(dates).all() and np.all(np.busday_count(dates[:-1], dates[1:]) <= 2))
