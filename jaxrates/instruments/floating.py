"""Floating-rate periods, and a note made of them."""

from dataclasses import KW_ONLY
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrates.core.inputs import NON_NEGATIVE, SORTED, ArrayLike, Requirement, Rule, as_floats
from jaxrates.core.value import Number, Row, numbers
from jaxrates.curves.base import DECIMAL_RATE, AbstractCurve, LogDiscount, curve_field
from jaxrates.curves.dates import SAME_TIME, regular_edges
from jaxrates.instruments.schedule import AbstractInstrument, Flows, Resets, Schedule

_OPTIONAL_ROW: dict[str, Any] = {
    "rank": 1,
    "kinds": (type(None),),
    "default": None,
    "kw_only": True,
}


def _to_sign(name: str, flag: ArrayLike) -> Any:
    array = as_floats(name, flag)
    return array - (array == 0).astype(array.dtype)


def sign_field() -> Any:
    """A flag kept as ±1, so that one batch can mix both sides."""
    rule = Rule("True or False (or ±1)", lambda x: abs(x) == 1)
    return numbers(rule, convert=_to_sign, default=True, kw_only=True)


def accruals_field() -> Any:
    """A year fraction for each period, where a day count makes it other than the length."""
    return numbers(NON_NEGATIVE, padding="zero", **_OPTIONAL_ROW)


def fixings_field() -> Any:
    """The rates of the first few floating coupons. NaN is one that is not yet set."""
    return numbers(DECIMAL_RATE, missing=True, padding="nan", **_OPTIONAL_ROW)


def fixed_already(fixings: Array | None, coupons: Array) -> tuple[Any, Any]:
    """Whether each of these coupons, by its number, has its rate set, and that rate or zero."""
    if fixings is None:
        return np.False_, 0.0
    known = (coupons[:, None] == jnp.arange(len(fixings))) & ~jnp.isnan(fixings)
    return known.any(axis=1), jnp.where(known, fixings, 0).sum(axis=1)


class AbstractFloating(AbstractInstrument):
    """Adjoining periods whose simple rate is set at the start and paid at the end.

    Such a coupon is worth the same as `growth` at the period's start less 1 at its end. The growth
    is 1 if the discount curve also projects, and otherwise the spread between the two.
    """

    times: Row = numbers(NON_NEGATIVE, SORTED, rank=1)
    _: KW_ONLY
    projection: AbstractCurve | None = curve_field(default=None)

    def complete(self) -> None:
        if self.times.shape[-1] < 2:
            raise ValueError(
                f"{type(self).__name__}'s times are the edges of its periods, so it needs at "
                f"least two, but has {self.times.shape[-1]}."
            )

    def requirements(self) -> list[Requirement]:
        start, end = self.times[..., 0], self.times[..., -1]
        message = f"{type(self).__name__} must end after it starts, but runs from {{}} to {{}}"
        return [Requirement(end > start, message, (start, end))]

    def check_one_for_each_period(self, *names: str) -> None:
        periods = self.times.shape[-1] - 1
        for name in names:
            if (row := getattr(self, name)) is not None and row.shape[-1] != periods:
                raise ValueError(
                    f"{type(self).__name__} needs one of {name} for each of its {periods} periods, "
                    f"but has {row.shape[-1]}."
                )

    def growth(self, today: LogDiscount) -> Array:
        if self.projection is None:
            return jnp.ones_like(self.times[1:])
        return jnp.exp(jnp.diff(today(self.times) - self.projection.log_discount(self.times)))

    def legs(self, today: LogDiscount, included: Any = np.True_) -> tuple[Array, Array]:
        """The amounts at `times` that equal the floating leg, and a fixed leg with a rate of 1."""
        weights = jnp.broadcast_to(included, self.times[1:].shape).astype(self.times.dtype)
        floating = jnp.pad(weights * self.growth(today), (0, 1)) - jnp.pad(weights, (1, 0))
        return floating, jnp.pad(weights * jnp.diff(self.times), (1, 0))

    def resets(self, today: LogDiscount) -> Resets:
        starts, ends = self.times[:-1], self.times[1:]
        return Resets(starts, ends, jnp.where(ends > starts, self.growth(today), 0))

    def from_date(self, date: Array) -> Self:
        """What is left on `date`, if the running period starts afresh. Past ones are empty."""
        edges = jnp.where(self.times <= date + SAME_TIME, date, self.times)
        return eqx.tree_at(lambda leg: leg.times, self, edges)


class Floater(AbstractFloating):
    """A note that pays the floating rate plus `spread`, and 1 at its end.

    `times` and `projection` are as for `Swap`.

    >>> print(f"{jxr.price(jxr.Curve.flat(0.05), jxr.Floater.regular(end=5)):.6f}")
    1.000000
    """

    spread: Number = numbers(DECIMAL_RATE, default=0.0)

    @classmethod
    def regular(
        cls,
        *,
        start: ArrayLike = 0.0,
        end: ArrayLike,
        spread: ArrayLike = 0.0,
        frequency: ArrayLike = 4,
        projection: AbstractCurve | None = None,
    ) -> Self:
        """Periods count back from `end`, so any short one is first. Dates must be concrete."""
        return cls(regular_edges("Floater", start, end, frequency), spread, projection=projection)

    def flows(self, today: LogDiscount, discount_spread: Array | None = None) -> Flows:
        """The payments. With a `discount_spread`, they are fit for `Schedule.discounted` at it."""
        floating, fixed = self.legs(today)
        if discount_spread is not None:
            # A period's growth is only paid at its end, so it bears the spread until then.
            delay = jnp.expm1(-discount_spread * jnp.diff(self.times))
            floating += jnp.pad(self.growth(today) * delay, (0, 1))
        return Flows(self.times, (floating + self.spread * fixed).at[-1].add(1))

    def accrued_spread(self, date: Array) -> Array:
        """The part of the accrued interest that the spread makes."""
        running = (self.times[:-1] <= date) & (date + SAME_TIME < self.times[1:])
        return self.spread * jnp.sum(jnp.where(running, date - self.times[:-1], 0))

    def schedule(self, today: LogDiscount) -> Schedule:
        return Schedule(flows=self.flows(today))
