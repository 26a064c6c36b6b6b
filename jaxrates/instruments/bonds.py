"""Bonds whose payments are known."""

import abc
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrates.core.inputs import (
    NON_NEGATIVE,
    POSITIVE,
    SORTED,
    ArrayLike,
    check_broadcast,
    checked,
)
from jaxrates.core.value import Number, Row, check_same_length, nested, numbers
from jaxrates.curves.base import DECIMAL_RATE, LogDiscount
from jaxrates.curves.dates import SAME_TIME, concrete_time, count_back
from jaxrates.instruments.accrual import Basis, DatedTerms
from jaxrates.instruments.schedule import AbstractInstrument, Flows, Schedule


class AbstractBond(AbstractInstrument):
    """A finite list of known payments."""

    @abc.abstractmethod
    def flows(self) -> Flows:
        """The payments. This also acts on a batch."""

    @abc.abstractmethod
    def delivered(self, date: Array) -> Flows:
        """The payments that a buyer on `date` receives."""

    @abc.abstractmethod
    def accrued(self, date: Array) -> Array:
        """The interest accrued on `date`."""

    def settlement(self) -> Array | None:
        """The time at which a purchase that is agreed today settles, or None for at once."""
        return None

    def schedule(self, today: LogDiscount) -> Schedule:
        return Schedule(flows=self.flows())


class ZeroBond(AbstractBond):
    """Pays 1 at `maturity`, in years and of shape `(*batch,)`.

    >>> print(f"{jxr.price(jxr.Curve.flat(0.05), jxr.ZeroBond(10)):.6f}")
    0.606531
    """

    maturity: Number = numbers(NON_NEGATIVE)

    def flows(self) -> Flows:
        times = self.maturity[..., None]
        return Flows(times, times.__array_namespace__().ones_like(times))

    def delivered(self, date: Array) -> Flows:
        return self.flows()

    def accrued(self, date: Array) -> Array:
        return jnp.zeros_like(date)


class Bond(AbstractBond):
    """Pays `amounts` at `times` (ascending years), both of shape `(*batch, flows)`.

    It accrues nothing, unless `coupons` gives the part of each amount that is interest. That
    part accrues linearly from the matching time in `accrual_starts`. A bond from
    `DatedBond.resolve` accrues by its own day count, and keeps its settlement date.

    >>> print(f"{jxr.price(jxr.Curve.flat(0), jxr.Bond([1, 2], [0.05, 1.05])):.2f}")
    1.10
    """

    times: Row = numbers(NON_NEGATIVE, SORTED, rank=1)
    amounts: Row = numbers(rank=1, padding="zero")
    coupons: Row = numbers(rank=1, padding="zero", kinds=(type(None),), default=None, kw_only=True)
    accrual_starts: Row = numbers(rank=1, kinds=(type(None),), default=None, kw_only=True)
    _dated: DatedTerms | None = nested(
        DatedTerms, type(None), expected="None", default=None, kw_only=True, stand_in=DatedTerms
    )

    @classmethod
    def fixed_rate(
        cls, *, maturity: ArrayLike, coupon: ArrayLike, frequency: ArrayLike = 2
    ) -> Self:
        """Pays `coupon` a year in `frequency` equal parts, and 1 at `maturity`.

        Coupons count back from maturity. The first is paid in full, and accrues from a date that
        may lie before today. `maturity` and `frequency` must be concrete.

        >>> bond = jxr.Bond.fixed_rate(maturity=1.25, coupon=0.06, frequency=2)
        >>> print(bond.times, bond.amounts)
        [0.25 0.75 1.25] [0.03 0.03 1.03]
        """
        maturity = concrete_time("Bond's maturity", maturity, POSITIVE)
        frequency = concrete_time("Bond's frequency", frequency, POSITIVE)
        periods = count_back("Bond", 0.0, maturity, frequency)
        rate = checked("Bond's coupon", coupon, DECIMAL_RATE)
        check_broadcast(maturity=maturity, coupon=rate, frequency=frequency)
        coupons = rate[..., None] * (periods.real / frequency[..., None])
        return cls(
            periods.edges[..., 1:],
            coupons + periods.final,
            coupons=coupons,
            accrual_starts=periods.edges[..., :-1],
        )

    def complete(self) -> None:
        if (self.coupons is None) != (self.accrual_starts is None):
            raise ValueError("Bond needs both coupons and accrual_starts, or neither.")
        if self.coupons is None:
            self.coupons = np.zeros(self.times.shape[-1], self.times.dtype)
            self.accrual_starts = self.coupons.copy()
        check_same_length(self, "times", "amounts", "coupons", "accrual_starts")

    def flows(self) -> Flows:
        return Flows(self.times, self.amounts)

    def delivered(self, date: Array) -> Flows:
        # A coupon due on the date goes to the seller. The redemption is the bond itself.
        redemption = jnp.where(
            self.times >= self.times[-1] - SAME_TIME, self.amounts - self.coupons, 0
        )
        return Flows(self.times, jnp.where(self.times > date + SAME_TIME, self.amounts, redemption))

    def settlement(self) -> Array | None:
        return None if self._dated is None else self._dated.settlement

    def accrued(self, date: Array) -> Array:
        if self._dated is None:
            return self._accrued_evenly(date)
        unpaid = date + SAME_TIME < self.times
        running = jnp.argmax(unpaid)
        following = jnp.minimum(running + 1, len(self.times) - 1)
        start, next_start = self.accrual_starts[running], self.accrual_starts[following]
        share = self._dated.accrued_share(start, next_start, date)
        by_day_count = jnp.where(unpaid.any(), self.coupons[running] * share, 0)
        has_no_dates = self._dated.basis == Basis.NONE.value  # it was stacked with one that has
        return jnp.where(has_no_dates, self._accrued_evenly(date), by_day_count)

    def _accrued_evenly(self, date: Array) -> Array:
        running = (self.accrual_starts <= date) & (date + SAME_TIME < self.times)
        length = jnp.where(running, self.times - self.accrual_starts, 1)
        return jnp.sum(jnp.where(running, self.coupons * (date - self.accrual_starts) / length, 0))


class Consol(AbstractInstrument):
    """Pays `coupon` a year, of shape `(*batch,)`, continuously and for ever.

    Its price is coupon·∫P(0, T) dT, which is infinite unless the long rate is positive.

    >>> print(f"{jxr.price(jxr.Curve.flat(0.04), jxr.Consol(0.05)):.10f}")
    1.2500000000
    """

    coupon: Number = numbers(DECIMAL_RATE)

    def schedule(self, today: LogDiscount) -> Schedule:
        return Schedule(perpetuity=self.coupon)
