"""Caps and floors."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp

from jaxrates.curves.base import DECIMAL_RATE, AbstractCurve, LogDiscount
from jaxrates.curves.dates import regular_edges
from jaxrates.instruments.floating import AbstractFloating
from jaxrates.instruments.schedule import (
    AbstractQuotedOption,
    Flows,
    Forwards,
    Resets,
    Rights,
    Schedule,
)
from jaxrates.numerics.inputs import ArrayLike
from jaxrates.numerics.value import Number, numbers


class AbstractCapFloor(AbstractFloating, AbstractQuotedOption):
    """An independent option on each period's simple rate, set at its start and paid at its end."""

    strike: Number = numbers(DECIMAL_RATE)
    sign: eqx.AbstractClassVar[float]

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

    def schedule(self, today: LogDiscount) -> Schedule:
        starts, ends = self.times[:-1], self.times[1:]
        amounts = jnp.stack([self.growth(today), -1 - self.strike * (ends - starts)], axis=-1)
        amounts = jnp.where((ends > starts)[:, None], self.sign * amounts, 0)
        times = jnp.stack([starts, ends], axis=-1)
        rights = Rights(starts, lambda index, _: Flows(times[index], amounts[index]), share=0.0)
        return Schedule(rights=(rights,), underlying=Flows(self.times, jnp.zeros_like(self.times)))

    def resets(self, today: LogDiscount) -> Resets:
        starts, ends, amounts = (column[:, None] for column in super().resets(today))
        return Resets(starts, ends, self.sign * amounts)

    def forwards(self, today: LogDiscount) -> Forwards:
        lengths, logs = jnp.diff(self.times), today(self.times)
        projected = logs if self.projection is None else self.projection.log_discount(self.times)
        rates = jnp.expm1(-jnp.diff(projected)) / jnp.where(lengths > 0, lengths, 1)
        sign = jnp.full_like(self.strike, self.sign)
        return Forwards(self.times[:-1], lengths * jnp.exp(logs[1:]), rates, self.strike, sign)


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
