"""Caps and floors."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxrates.core.inputs import NON_NEGATIVE, SORTED, ArrayLike, Requirement
from jaxrates.core.value import Number, Row, numbers
from jaxrates.curves.base import DECIMAL_RATE, AbstractCurve, LogDiscount
from jaxrates.curves.dates import SAME_TIME, regular_edges
from jaxrates.instruments.floating import (
    AbstractFloating,
    accruals_field,
    fixed_already,
    fixings_field,
)
from jaxrates.instruments.schedule import (
    AbstractQuotedOption,
    Flows,
    Forwards,
    Resets,
    Rights,
    Schedule,
)


class AbstractCapFloor(AbstractFloating, AbstractQuotedOption):
    """An independent option on each period's simple rate, set at its start and paid at its end.

    `DatedCap` and `DatedFloor` fill in `accruals`, each period's year fraction; `expiries`, if the
    rates are set before the periods start; and `fixings`, the first rates or NaN if not yet set.
    """

    strike: Number = numbers(DECIMAL_RATE)
    _: KW_ONLY
    accruals: Row = accruals_field()
    expiries: Row = numbers(
        NON_NEGATIVE, SORTED, rank=1, kinds=(type(None),), default=None, kw_only=True
    )
    fixings: Row = fixings_field()
    sign: ClassVar[float]

    @classmethod
    def regular(
        cls,
        *,
        start: ArrayLike = 0.0,
        end: ArrayLike,
        strike: ArrayLike,
        frequency: ArrayLike = 4,
        projection: AbstractCurve | None = None,
    ) -> Self:
        """Periods count back from `end`, so any short one is first. Dates must be concrete.

        Every period counts, even one whose rate is set today. To leave that out, as the market
        does, start one period later.
        """
        times = regular_edges(cls.__name__, start, end, frequency)
        return cls(times, strike, projection=projection)

    def complete(self) -> None:
        super().complete()
        self.check_one_for_each_period("accruals", "expiries")

    def requirements(self) -> list[Requirement]:
        required = super().requirements()
        if self.expiries is not None:
            name, starts = type(self).__name__, self.times[..., :-1]
            message = f"{name}'s rates must be set by their periods' starts, not at {{}} for {{}}"
            early = self.expiries <= starts + SAME_TIME
            required.append(Requirement(early, message, (self.expiries, starts)))
        return required

    def _periods(self) -> tuple[Array, Array, Any, Any]:
        """Each one's expiry and year fraction, whether its rate is set, and that rate."""
        expiries = self.times[:-1] if self.expiries is None else self.expiries
        accruals = jnp.diff(self.times) if self.accruals is None else self.accruals
        return expiries, accruals, *fixed_already(self.fixings, jnp.arange(len(expiries)))

    def schedule(self, today: LogDiscount) -> Schedule:
        starts, ends = self.times[:-1], self.times[1:]
        expiries, accruals, known, rates = self._periods()
        amounts = jnp.stack([self.growth(today), -1 - self.strike * accruals], axis=-1)
        if self.fixings is not None:
            certain = jnp.stack([0 * rates, (rates - self.strike) * accruals], axis=-1)
            amounts = jnp.where(known[:, None], certain, amounts)
        amounts = jnp.where((ends > starts)[:, None], self.sign * amounts, 0)
        times = jnp.stack([starts, ends], axis=-1)
        rights = Rights(
            expiries,
            lambda index, _: Flows(times[index], amounts[index]),
            share=0.0,
            defers=self.expiries is not None,
        )
        return Schedule(rights=(rights,), underlying=Flows(self.times, jnp.zeros_like(self.times)))

    def resets(self, today: LogDiscount) -> Resets:
        starts, ends, amounts = super().resets(today)
        amounts = jnp.where(self._periods()[2], 0, self.sign * amounts)
        return Resets(starts[:, None], ends[:, None], amounts[:, None])

    def forwards(self, today: LogDiscount) -> Forwards:
        (expiries, accruals, known, fixed), logs = self._periods(), today(self.times)
        projected = logs if self.projection is None else self.projection.log_discount(self.times)
        rates = jnp.expm1(-jnp.diff(projected)) / jnp.where(accruals > 0, accruals, 1)
        return Forwards(
            jnp.where(known, 0, expiries),
            accruals * jnp.exp(logs[1:]),
            jnp.where(known, fixed, rates),
            self.strike,
            jnp.full_like(self.strike, self.sign),
        )


class Cap(AbstractCapFloor):
    """Pays length × (rate − strike)⁺ for each period. `times` and `projection` are as for `Swap`.

    >>> model = jxr.HoLee(curve=jxr.Curve.flat(0.05, compounding="annual"), sigma=0)
    >>> print(f"{jxr.price(model, jxr.Cap.regular(end=1, strike=0.029, frequency=1)):.4f}")
    0.0200
    """

    sign = 1.0


class Floor(AbstractCapFloor):
    """Pays length × (strike − rate)⁺ for each period. `times` and `projection` are as for `Swap`.

    >>> model = jxr.HoLee(curve=jxr.Curve.flat(0), sigma=0)
    >>> print(f"{jxr.price(model, jxr.Floor.regular(start=1, end=3, strike=0.01)):.4f}")
    0.0200
    """

    sign = -1.0
