"""What dated trades share."""

import abc

import numpy as np

from jaxrates.core.days import DAY, DateLike, Days, ascending_days, compact
from jaxrates.core.terms_error import refuse
from jaxrates.dated.leg import Leg
from jaxrates.instruments.base import AbstractInstrument


class AbstractDated(abc.ABC):
    """A trade's terms, on the host. Dates are concrete, and rates may be traced."""

    _advice = "A dated trade's .resolve(today) gives the instrument to price."

    @abc.abstractmethod
    def resolve(self, today: DateLike) -> AbstractInstrument:
        """The trade's remainder after `today`, as an instrument whose times are ACT/365F years."""


def unpaid(leg: Leg, today: Days) -> tuple[np.ndarray, Days, Days, np.ndarray]:
    """The coupons that are paid after `today`, padded along a last axis.

    It gives a mask that is False for padding, the accrual starts, the payment dates and the year
    fractions.
    """
    starts, ends = leg.dates[..., :-1], leg.payment_dates
    refuse("end", ends[..., -1] <= today, f"It ended on {{}}, and today is {today}", ends[..., -1])
    return compact((ends > today) & (np.diff(leg.dates) >= DAY), starts, ends, leg.year_fractions)


def exercise_dates(name: str, given: DateLike) -> Days:
    """Exercise dates on a last axis, checked to ascend, with any NaT at the end."""
    return ascending_days(name, given)
