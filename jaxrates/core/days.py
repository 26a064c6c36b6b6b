"""Arrays of dates, and arithmetic in months."""

import datetime
import re
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from jaxrates.core.inputs import ArrayLike
from jaxrates.core.terms_error import refuse

Days: TypeAlias = Any
"""An array of `datetime64[D]`."""

DateLike: TypeAlias = Any
"""A `datetime.date`, a `datetime64`, text such as "2024-01-31", or an array or list of them."""

DAY, NO_DAY = np.timedelta64(1, "D"), np.datetime64("NaT", "D")
FIRST, LAST = np.datetime64("1900-01-01"), np.datetime64("2199-12-31")


def as_days(name: str, value: DateLike, *, missing: bool = False) -> Days:
    """Dates as `datetime64[D]`, checked to lie from `FIRST` to `LAST`. `missing` allows NaT."""
    try:
        given = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be dates in rows of one length: {value!r:.60}.") from None
    if given.dtype.kind in "OU":
        days = [_day(name, item) for item in given.flat]
        given = np.array(days, "datetime64[D]").reshape(given.shape)
    if given.dtype.kind != "M":
        raise TypeError(f"{name} must be a date, such as '2024-01-31', not {value!r:.60}.")
    dates = given.astype("datetime64[D]")
    wrong = (dates < FIRST) | (dates > LAST) | (np.isnat(dates) & (not missing))
    refuse(name, wrong, f"{name} must be a date from {FIRST} to {LAST}, but is {{}}", dates)
    return dates


def _day(name: str, item: object) -> datetime.date | np.datetime64:
    """One date in a form that NumPy converts safely. None and NaN give NaT."""
    if item is None or item != item:
        return NO_DAY
    if isinstance(item, datetime.datetime):
        return item.date()  # the local day, whatever its zone
    if isinstance(item, datetime.date | np.datetime64):
        return item
    if not isinstance(item, str):
        raise TypeError(f"{name} must be a date, such as '2024-01-31', not {item!r:.60}.")
    try:
        if re.fullmatch(r"\d{4}-\d\d-\d\d|NaT", item):
            return np.datetime64(item, "D")
    except ValueError:
        pass
    raise ValueError(f"{name} must be a date written as YYYY-MM-DD, but is {str(item)!r:.60}.")


def one_day(name: str, value: DateLike) -> np.datetime64:
    if (dates := as_days(name, value)).ndim:
        raise ValueError(f"{name} must be one date, but has shape {dates.shape}.")
    return dates[()]


def ascending_days(name: str, given: DateLike) -> Days:
    """Dates on a last axis, checked to ascend, with any NaT at the end."""
    if np.shape(given)[-1:] == (0,):
        raise ValueError(f"{name} must not be empty.")
    dates = np.atleast_1d(as_days(name, given, missing=True))
    earlier, later = dates[..., :-1], dates[..., 1:]
    disordered = ~np.isnat(later) & ~(later > earlier)
    refuse(name, disordered, f"{name} must ascend, but {{}} comes after {{}}", later, earlier)
    return dates


def days_between(start: Days, end: Days) -> NDArray[np.int64]:
    return (end - start).astype(np.int64)


def years_after(today: Days, dates: Days) -> NDArray[np.float64]:
    """The time that models use: ACT/365F."""
    return days_between(today, dates) / 365


# NumPy converts between days and months slowly, so both directions are looked up. There is room
# for the notional periods on either side of the dates that are allowed.
_EPOCH, _MONTHS = np.datetime64("1800-01"), 12 * 500
_STARTS = (_EPOCH + np.arange(_MONTHS + 1).astype("timedelta64[M]")).astype("datetime64[D]")
_MONTH_OF = np.repeat(np.arange(_MONTHS, dtype=np.int32), np.diff(_STARTS).astype(int))


def month_and_day(dates: Days) -> tuple[np.ndarray, np.ndarray]:
    """A running count of months, in which January is a multiple of 12, and the day from 1."""
    month = _MONTH_OF[days_between(_STARTS[0], dates)]
    return month, days_between(_STARTS[month], dates) + 1


def day_in(month: ArrayLike, day: ArrayLike) -> Days:
    """The date of `day` in a month as `month_and_day` counts them, or that month's last day."""
    month = np.clip(month, 0, _MONTHS - 1)
    return np.minimum(_STARTS[month] + (day - 1) * DAY, _STARTS[month + 1] - DAY)


def add_months(dates: Days, months: ArrayLike) -> Days:
    month, day = month_and_day(dates)
    return day_in(month + months, day)


def month_end(dates: Days) -> Days:
    return day_in(month_and_day(dates)[0], 31)


def compact(keep: ArrayLike, *rows: ArrayLike, least: int = 1) -> tuple[ArrayLike, ...]:
    """Move the items to `keep` to the front of each row, and pad by repeating the last of them.

    It gives a mask that is False for padding, and then each of `rows`, at least `least` long.
    """
    keep, *arrays = np.broadcast_arrays(keep, *rows)
    count = keep.sum(axis=-1, keepdims=True)
    places = np.arange(max(int(count.max(initial=0)), least))
    order = np.argsort(~keep, axis=-1, kind="stable")
    order = np.take_along_axis(order, np.minimum(places, np.maximum(count - 1, 0)), axis=-1)
    return places < count, *(np.take_along_axis(array, order, axis=-1) for array in arrays)
