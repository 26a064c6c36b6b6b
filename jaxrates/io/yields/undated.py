"""Dates for a table that has none."""

import re

import numpy as np

from jaxrates.dated.days import DAY, NO_DAY, add_months, month_end, one_day
from jaxrates.io.tables.dates import Dates, is_date, read_dates
from jaxrates.io.tables.options import Options, ask

_NAMED = {"daily": "1b", "weekly": "1w", "monthly": "1m", "quarterly": "3m", "annual": "1y"}
_OF_THE_FILE = re.compile(r"(?i)(export|generat|creat|print|download)\D{0,20}\d.*")
_IN_A_TITLE = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[ -]\w{3,9}[ -]\d{4}|\w{3,9} \d\d?, \d{4}"
)


def dates_for(count: int, caption: str, options: Options) -> Dates:
    """From the caller's start and spacing. A lone curve takes the date in its title, or NaT."""
    if count > 1 and (options.start is None or options.spacing is None):
        raise ValueError(
            "found no column of dates, such as 2024-01-31. If there is none, pass the first row's "
            f"""{ask("start", "'2024-01-31'")} and {ask("spacing", "'1M'")}."""
        )
    if options.start is None:
        title = _OF_THE_FILE.sub("", caption)
        found = {*filter(is_date, _IN_A_TITLE.findall(title))}
        if len(found) == 1:
            return read_dates(list(found), [1], options, False)
        options.assume(dates="none")
        return np.array([NO_DAY])
    is_month = isinstance(options.start, str) and re.fullmatch(r"\d{4}-\d\d", options.start)
    start = one_day("start", f"{options.start}-01" if is_month else options.start)
    spacing = (options.spacing or "1d").strip().lower()
    if not (match := re.fullmatch(r"(-?)([1-9]\d{0,2})? ?([dbwmy])", _NAMED.get(spacing, spacing))):
        raise ValueError(
            "spacing must be like '1D', '1B' (weekdays), '1W', '3M' or '1Y', or '-1M' if the "
            f"latest row is first, but is {spacing!r:.40}."
        )
    steps = (
        np.arange(count) * int(match[1] + (match[2] or "1")) * {"w": 7, "y": 12}.get(match[3], 1)
    )
    if abs(steps[-1]) > (2400 if match[3] in "my" else 73_000):
        raise ValueError(
            f"{count:,} rows at a {ask('spacing', repr(spacing))} span over 200 years."
        )
    if match[3] in "my":
        dates = add_months(start, steps)
        dates = month_end(dates) if start == month_end(start) else dates
    else:
        dates = (
            np.busday_offset(start, steps, "forward") if match[3] == "b" else start + steps * DAY
        )
    options.assume(dates=f"{dates[0]} to {dates[-1]}")
    return dates
