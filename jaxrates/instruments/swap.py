"""Swaps of a fixed rate for a floating one."""

from dataclasses import KW_ONLY
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrates.core.inputs import ArrayLike
from jaxrates.core.value import Number, Row, numbers
from jaxrates.curves.base import DECIMAL_RATE, AbstractCurve, LogDiscount
from jaxrates.curves.dates import SAME_TIME, regular_edges
from jaxrates.instruments.floating import (
    AbstractFloating,
    accruals_field,
    fixed_already,
    fixings_field,
    sign_field,
)
from jaxrates.instruments.schedule import Flows, Resets, Schedule


class Swap(AbstractFloating):
    """Pays (if `payer`) or receives `fixed_rate` against the floating rate plus any `spread`.

    `times`, of shape `(*batch, periods + 1)`, holds the edges of both legs' periods. `projection`
    is a curve for the floating rate, which stays at a fixed spread to the model's own.

    `DatedSwap` fills in the rest. `fixed_accruals` and `accruals` give the year fraction of the
    fixed and of the floating coupon that is paid at the end of each period. Where one is zero, that
    leg's coupon runs on through the next period, so the legs may pay at different frequencies.
    `fixings` are the rates of the first floating coupons, or NaN where they are not yet set.

    >>> swap = jxr.Swap.regular(start=1, end=6, fixed_rate=0.02, frequency=1)
    >>> print(f"{jxr.swap_rate(jxr.Curve.flat(0.03, compounding='annual'), swap):.6f}")
    0.030000
    """

    fixed_rate: Number = numbers(DECIMAL_RATE)
    _: KW_ONLY
    payer: Number = sign_field()
    spread: Number = numbers(DECIMAL_RATE, kinds=(type(None),), default=None, kw_only=True)
    fixed_accruals: Row = accruals_field()
    accruals: Row = accruals_field()
    fixings: Row = fixings_field()

    @classmethod
    def regular(
        cls,
        *,
        start: ArrayLike = 0.0,
        end: ArrayLike,
        fixed_rate: ArrayLike,
        frequency: ArrayLike = 1,
        payer: ArrayLike = True,
        projection: AbstractCurve | None = None,
    ) -> Self:
        """Periods count back from `end`, so any short one is first. Dates must be concrete."""
        times = regular_edges("Swap", start, end, frequency)
        return cls(times, fixed_rate, payer=payer, projection=projection)

    def complete(self) -> None:
        super().complete()
        if any(each is not None for each in (self.spread, self.fixings, *self._accruals)):
            lengths = self.times[..., 1:] - self.times[..., :-1]
            self.fixed_accruals, self.accruals = (
                lengths if given is None else given for given in self._accruals
            )
        self.check_one_for_each_period("fixed_accruals", "accruals")

    @property
    def _accruals(self) -> tuple[Array, Array]:
        return self.fixed_accruals, self.accruals

    @property
    def is_plain(self) -> bool:
        """Whether each period is a coupon of both legs, and accrues for its length."""
        return self.accruals is None

    def _span(self, accruals: Array) -> tuple[Array, Array]:
        """The start and end of the coupon that covers each period. This also acts on a batch."""
        due, ends, first = accruals > 0, self.times[..., 1:], self.times[..., :1]
        paid = jnp.where(due, ends, first)
        before = jnp.concatenate([first + 0 * paid[..., :1], paid[..., :-1]], axis=-1)
        starts = lax.associative_scan(jnp.maximum, before, axis=paid.ndim - 1)
        pending = jnp.where(due, ends, self.times[..., -1:])
        return starts, lax.associative_scan(jnp.minimum, pending, True, paid.ndim - 1)

    def _unset(self, today: LogDiscount) -> tuple[Resets, Array, Array]:
        """For each period, its floating coupon as a reset, whether that is to come, or its rate."""
        starts, ends = self._span(self.accruals)
        due = self.accruals > 0
        number = jnp.cumsum(due) - due
        known, rate = fixed_already(self.fixings, number)
        growth = jnp.ones_like(starts)
        if self.projection is not None:
            edges = jnp.stack([starts, ends])
            growth = jnp.exp(jnp.diff(today(edges) - self.projection.log_discount(edges), axis=0))[
                0
            ]
        unset = ~known & (number < due.sum())
        return Resets(starts, ends, jnp.where(unset, growth, 0)), unset, rate

    def legs(self, today: LogDiscount, included: Any = np.True_) -> tuple[Array, Array]:
        if self.is_plain:
            return super().legs(today, included)
        weights = jnp.broadcast_to(included, self.accruals.shape).astype(self.times.dtype)
        (_, _, growth), unset, rate = self._unset(today)
        due = self.accruals > 0
        opens = jnp.pad(due[:-1], (1, 0), constant_values=True)
        paid = self.accruals * (rate if self.spread is None else rate + self.spread) - (due & unset)
        floating = jnp.pad(weights * opens * growth, (0, 1)) + jnp.pad(weights * paid, (1, 0))
        return floating, jnp.pad(weights * self.fixed_accruals, (1, 0))

    def entries(self) -> Array:
        """For each period, the latest time at which it can be entered, which is when both legs
        last began a coupon together. This also acts on a batch."""
        if self.is_plain:
            return self.times[..., :-1]
        return self._span(jnp.minimum(*self._accruals))[0]

    def from_date(self, date: Array) -> Self:
        """What is left on `date`, if the running coupons start afresh. It also acts on a batch."""
        date = date[..., None]
        cut = eqx.tree_at(
            lambda swap: swap.times,
            self,
            jnp.where(self.times <= date + SAME_TIME, date, self.times),
        )
        if self.is_plain:
            return cut

        def left(accruals: Array) -> Array:
            starts, ends = self._span(accruals)
            running = (starts <= date + SAME_TIME) & (ends > date + SAME_TIME)
            share = (ends - date) / jnp.where(running, ends - starts, 1)
            return accruals * jnp.where(running, share, ends > date + SAME_TIME)

        cut = eqx.tree_at(lambda swap: swap._accruals, cut, tuple(map(left, self._accruals)))
        return cut if self.fixings is None else eqx.tree_at(lambda swap: swap.fixings, cut, None)

    def flows(self, today: LogDiscount, included: Any = np.True_) -> Flows:
        floating, fixed = self.legs(today, included)
        return Flows(self.times, self.payer * (floating - self.fixed_rate * fixed))

    def resets(self, today: LogDiscount) -> Resets:
        starts, ends, amounts = super().resets(today) if self.is_plain else self._unset(today)[0]
        return Resets(starts, ends, self.payer * amounts)

    def rate_and_annuity(self, today: LogDiscount, included: Any = np.True_) -> tuple[Array, Array]:
        floating, annuity = (
            Flows(self.times, leg).value(today) for leg in self.legs(today, included)
        )
        return floating / jnp.where(annuity == 0, 1, annuity), annuity

    def schedule(self, today: LogDiscount) -> Schedule:
        return Schedule(flows=self.flows(today))
