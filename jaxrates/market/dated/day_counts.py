"""Day counts, as in section 4.16 of the 2006 ISDA Definitions."""

from typing import Any

import numpy as np

from jaxrates.market.dated.days import (
    DateLike,
    Days,
    as_days,
    day_in,
    days_between,
    month_and_day,
    month_end,
    named,
)

ICMA = "ACT/ACT ICMA"
_SPELLINGS = {
    "ACT/360": ("A/360",),
    "ACT/365F": ("ACT/365", "ACT/365 Fixed", "A/365F", "A/365"),
    "30/360": ("30/360 Bond Basis", "Bond Basis", "30A/360", "30/360 ISDA"),
    "30/360 US": ("30U/360",),
    "30E/360": ("Eurobond Basis", "30/360 ICMA"),
    "30E/360 ISDA": ("30/360 German",),
    "ACT/ACT ISDA": (),
    ICMA: ("ACT/ACT ISMA", "ACT/ACT Bond"),
}
DAY_COUNTS = {each: name for name, others in _SPELLINGS.items() for each in (name, *others)}


def year_fraction(start: DateLike, end: DateLike, day_count: str = "ACT/365F") -> Any:
    """The years from `start` to `end`. By the default day count, that is a model's time.

    The others are "ACT/360", "30/360" (the bond basis), "30/360 US", "30E/360", "30E/360 ISDA"
    and "ACT/ACT ISDA". "ACT/ACT ICMA" depends on the coupon dates, so only a `Leg` has it.

    >>> print(jxr.year_fraction("2024-01-31", "2024-07-31", "30/360"))
    0.5
    """
    day_count = named("day_count", day_count, DAY_COUNTS)
    if day_count == ICMA:
        raise ValueError(f"{ICMA} depends on the coupon dates. Use Leg(...).year_fractions.")
    return count(as_days("start", start), as_days("end", end), day_count)[()]


def count(start: Days, end: Days, day_count: str, maturity: Days | None = None) -> Any:
    if day_count in ("ACT/360", "ACT/365F"):
        return days_between(start, end) / int(day_count[4:7])
    if day_count == "ACT/ACT ISDA":
        (first, gone), (last, going) = _year_and_share(start), _year_and_share(end)
        return (last - first) + (going - gone)
    return _thirty_days(start, end, day_count, maturity) / 360


def _year_and_share(dates: Days) -> tuple[Any, Any]:
    year = month_and_day(dates)[0] // 12
    first = day_in(12 * year, 1)
    return year, days_between(first, dates) / days_between(first, day_in(12 * year + 12, 1))


def _thirty_days(start: Days, end: Days, day_count: str, maturity: Days | None) -> Any:
    (first_month, first), (last_month, last) = month_and_day(start), month_and_day(end)
    if day_count in ("30/360 US", "30E/360 ISDA"):
        starts_on_one = (first_month % 12 == 1) & (start == month_end(start))  # February's end
        ends_on_one = (last_month % 12 == 1) & (end == month_end(end))
        if day_count == "30/360 US":
            ends_on_one = ends_on_one & starts_on_one
        elif maturity is not None:
            ends_on_one = ends_on_one & ((end != maturity) | (start == end))
        first, last = np.where(starts_on_one, 30, first), np.where(ends_on_one, 30, last)
    first = np.minimum(first, 30)
    last = np.where((first == 30) | day_count.startswith("30E"), np.minimum(last, 30), last)
    return 30 * (last_month - first_month) + last - first
