"""Options on bonds and on swaps."""

from collections.abc import Iterable
from dataclasses import KW_ONLY

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrates.core.inputs import Requirement, Rule, check_choice
from jaxrates.core.value import Number, nested, numbers
from jaxrates.curves.base import LogDiscount
from jaxrates.curves.dates import SAME_TIME
from jaxrates.instruments.bonds import AbstractBond
from jaxrates.instruments.exercise import AbstractExercise, European, exercise_field
from jaxrates.instruments.floating import sign_field
from jaxrates.instruments.schedule import (
    AbstractQuotedOption,
    Flows,
    Forwards,
    Resets,
    Rights,
    Schedule,
)
from jaxrates.instruments.swap import Swap

PER_UNIT = Rule(
    "near 1",
    lambda x: abs(x) < 20,
    suspicion="Prices are per unit notional, so a price or strike of 98% is 0.98",
)


class BondOption(AbstractQuotedOption):
    """The right to buy (if `call`) or sell `bond` for `strike`, per unit notional.

    If `clean`, accrued interest is paid on top of the strike. A coupon due on the exercise date
    stays with the seller.

    >>> model = jxr.CIR(r0=0.04, speed=0.2, level=0.04, sigma=0.1)
    >>> call = jxr.BondOption(jxr.ZeroBond(5), jxr.European(1), strike=0.85)
    >>> print(f"{jxr.price(model, call):.12f}")
    0.018818156769
    """

    bond: AbstractBond = nested(AbstractBond, expected="a ZeroBond or a Bond")
    exercise: AbstractExercise = exercise_field()
    strike: Number = numbers(PER_UNIT)
    _: KW_ONLY
    call: Number = sign_field()
    clean: bool = eqx.field(static=True, default=True, kw_only=True)

    def complete(self) -> None:
        check_choice("BondOption's clean", self.clean, (True, False))

    def requirements(self) -> Iterable[Requirement]:
        return exercisable("BondOption", self.bond.flows(), self.exercise)

    def _dirty_strike(self, date: Array) -> Array:
        return self.strike + self.bond.accrued(date) if self.clean else self.strike

    def schedule(self, today: LogDiscount) -> Schedule:
        def payoff(date: Array) -> Flows:
            flows = self.bond.delivered(date).preceded_by(date, -self._dirty_strike(date))
            return Flows(flows.times, self.call * flows.amounts)

        flows = self.bond.flows()
        rights = Rights.of(self.exercise, payoff, share=self.call, jumps=flows.times)
        return Schedule(rights=(rights,), underlying=flows)

    def forwards(self, today: LogDiscount) -> Forwards:
        expiry = _expiry(self)
        discount = jnp.exp(today(expiry))
        forward = self.bond.delivered(expiry).value(today) / discount
        return Forwards(expiry[None], discount, forward, self._dirty_strike(expiry), self.call)


class Swaption(AbstractQuotedOption):
    """The right to enter the periods of `swap` that start on or after the exercise date.

    If the legs' coupons differ, it enters from the first date on which both begin one.
    An `American` one also enters the rest of the running period, at the floating rate of that day.

    >>> model = jxr.HullWhite(curve=jxr.Curve.flat(0.02), speed=0.05, sigma=0)
    >>> swap = jxr.Swap.regular(start=1, end=6, fixed_rate=0.02, projection=jxr.Curve.flat(0.025))
    >>> print(f"{jxr.price(model, jxr.Swaption(swap, jxr.European(1))):.7f}")
    0.0245422
    """

    swap: Swap = nested(Swap, expected="a Swap")
    exercise: AbstractExercise = exercise_field()

    def requirements(self) -> Iterable[Requirement]:
        expiry, end = self.exercise.dates()[..., -1], self.swap.times[..., -1]
        yield Requirement(
            expiry <= end + SAME_TIME,
            "Swaption must be exercised by its swap's end, but they are {} and {}",
            (expiry, end),
        )

    def _entered(self, date: Array) -> Array:
        return self.swap.entries() >= date - SAME_TIME

    def schedule(self, today: LogDiscount) -> Schedule:
        def payoff(date: Array) -> Flows:
            if self.exercise.is_window:
                return self.swap.from_date(date).flows(today)
            return self.swap.flows(today, self._entered(date))

        rights = Rights.of(self.exercise, payoff, defers=not self.swap.is_plain)
        return Schedule(rights=(rights,), underlying=self.swap.flows(today))

    def resets(self, today: LogDiscount) -> Resets:
        starts, ends, amounts = self.swap.resets(today)
        entered = self._entered(self.exercise.dates()[:, None])
        return Resets(*jnp.broadcast_arrays(starts, ends, jnp.where(entered, amounts, 0)))

    def forwards(self, today: LogDiscount) -> Forwards:
        expiry, swap = _expiry(self), self.swap
        rate, annuity = swap.rate_and_annuity(today, self._entered(expiry))
        return Forwards(expiry[None], annuity, rate, swap.fixed_rate, swap.payer)


def exercisable(owner: str, flows: Flows, exercise: AbstractExercise) -> Iterable[Requirement]:
    """What a right over a bond with these flows requires."""
    (times, amounts), dates = flows, exercise.dates()
    expiry, maturity = dates[..., -1], times[..., -1]
    yield Requirement(
        expiry <= maturity + SAME_TIME,
        f"{owner} must be exercised by its bond's maturity, but they are {{}} and {{}}",
        (expiry, maturity),
    )
    if dates.shape[-1] == 1:
        # Exercise could pay in several ranges of the short rate, which the closed form misses.
        left = times > dates + SAME_TIME
        yield Requirement(
            ~(left & (amounts < 0) & ((left & (amounts > 0)).cumsum(axis=-1) > 0)),
            f"{owner}'s bond must not pay a negative amount after a positive one, but pays {{}}",
            (amounts,),
        )


def _expiry(option: BondOption | Swaption) -> Array:
    if not isinstance(option.exercise, European):
        raise TypeError(
            "Only a European option has an implied volatility, but this "
            f"{type(option).__name__} is {type(option.exercise).__name__}."
        )
    return option.exercise.time
