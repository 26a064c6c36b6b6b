"""Business days."""

import functools
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jaxrates.market.dated.days import LAST, DateLike, Days, as_days, named, refuse

_RULES = ("following", "modified_following", "preceding", "modified_preceding", "unadjusted")
ROLLS = dict(zip((*_RULES, "f", "mf", "p", "mp", "none"), _RULES * 2, strict=True))
_WEEKENDS = ("", "WEEKENDS")
_MARKETS = {"TARGET": "XECB", "SIFMA": "XSIF"}


@dataclass(frozen=True)
class Calendar:
    """Which days are business days.

    Args:
        name: a market or a country of the `holidays` package, such as "TARGET", "USGS" (US
            government securities), "FED", "LSE", "JP" or "GB-ENG"; several joined by "+"; or
            "weekends", for no holidays at all.
        holidays: further dates on which it is closed.

    >>> print(jxr.Calendar("TARGET").adjust("2024-03-29", "modified_following"))  # Good Friday
    2024-03-28
    """

    name: str = "weekends"
    _: KW_ONLY
    holidays: DateLike = ()

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise TypeError(f"A calendar's name must be text, not {self.name!r:.40}.")
        extra = as_days("holidays", self.holidays).ravel() if np.size(self.holidays) else []
        object.__setattr__(self, "holidays", tuple(sorted(set(map(str, extra)))))
        _business_days(self)

    def is_business_day(self, dates: DateLike) -> Any:
        return np.is_busday(self._known(dates), busdaycal=_business_days(self)[0])

    def adjust(self, dates: DateLike, roll: str = "following") -> Days:
        """Move each date that is no business day.

        `roll` is "following", "preceding", "unadjusted", or "modified_following" or
        "modified_preceding", which turn back rather than leave the month.
        """
        if (roll := named("roll", roll, ROLLS)) == "unadjusted":
            return as_days("date", dates, missing=True)[()]
        rule: Any = roll.replace("_", "")
        return np.busday_offset(self._known(dates), 0, rule, busdaycal=_business_days(self)[0])

    def advance(self, dates: DateLike, days: Any) -> Days:
        """So many business days later, or earlier if negative. Zero is `adjust`."""
        if (count := np.asarray(days)).dtype.kind not in "iu":
            raise TypeError(f"days must be a whole number, not {days!r:.40}.")
        start = np.where(count > 0, self.adjust(dates, "preceding"), self.adjust(dates))
        moved = np.busday_offset(start, count, "nat", busdaycal=_business_days(self)[0])
        return self._known(moved)[()]

    def check_covers(self, field: str, dates: Days) -> None:
        last = _business_days(self)[1]
        name = self.name.replace("{", "").replace("}", "")
        refuse(field, dates > last, f"The holidays of {name} end on {last}, before {{}}", dates)

    def _known(self, dates: DateLike) -> Days:
        dates = as_days("date", dates, missing=True)
        self.check_covers("date", dates)
        return dates


def as_calendar(calendar: Calendar | str) -> Calendar:
    return calendar if isinstance(calendar, Calendar) else Calendar(calendar)


@functools.lru_cache(maxsize=256)
def _business_days(calendar: Calendar) -> tuple[np.busdaycalendar, np.datetime64]:
    names = [name.strip().upper() for name in calendar.name.split("+")]
    closed, weekends, lasts = zip(*map(_closed, names), strict=True)
    week = [not any(day in weekend for weekend in weekends) for day in range(7)]
    dates = np.concatenate([*closed, np.array(calendar.holidays, "datetime64[D]")])
    return np.busdaycalendar(week, dates), min(lasts)


@functools.cache
def _closed(name: str) -> tuple[Days, set[int], np.datetime64]:
    """A calendar's holidays, its weekend, and the last day that it covers."""
    if name in _WEEKENDS:
        return np.array([], "datetime64[D]"), {5, 6}, LAST
    import holidays  # it takes a while, and most programs have no dates

    code, _, region = _MARKETS.get(name, name).partition("-")
    is_market = code in holidays.list_supported_financial()
    try:
        if not (is_market or code in holidays.list_supported_countries()):
            raise NotImplementedError
        find = holidays.financial_holidays if is_market else holidays.country_holidays
        found = find(code, subdiv=region or None)
    except NotImplementedError:
        raise ValueError(
            "calendar must be a market or a country of the holidays package, such as 'TARGET', "
            f"'USGS', 'LSE' or 'GB-ENG', or 'weekends', but is {name!r:.40}."
        ) from None
    years = range(max(found.start_year, 1950), found.end_year + 1)
    dates = np.array(list(find(code, subdiv=region or None, years=years)), "datetime64[D]")
    return dates, set(found.weekend), np.datetime64(f"{found.end_year}-12-31")
