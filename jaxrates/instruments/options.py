"""Options on bonds and on swaps."""

from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrates.curves.base import LogDiscount
from jaxrates.curves.dates import SAME_TIME
from jaxrates.instruments.bonds import AbstractBond
from jaxrates.instruments.exercise import European, exercise_field
from jaxrates.instruments.floating import Swap, sign_field
from jaxrates.instruments.schedule import AbstractQuotedOption, Flows, Forwards, Rights, Schedule
from jaxrates.numerics.inputs import Requirement, Rule, check_choice
from jaxrates.numerics.value import Number, nested, numbers

_PER_UNIT = Rule(
    "near 1",
    lambda x: abs(x) < 20,
    suspicion="Prices are per unit notional, so a strike of 98% is 0.98",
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
    exercise: European = exercise_field()
    strike: Number = numbers(_PER_UNIT)
    call: Number = sign_field()
    clean: bool = eqx.field(static=True, default=True, kw_only=True)

    def complete(self) -> None:
        check_choice("BondOption's clean", self.clean, (True, False))

    def requirements(self) -> Iterable[Requirement]:
        times, amounts = self.bond.flows()
        expiry, maturity = self.exercise.time, times[..., -1]
        yield Requirement(
            expiry <= maturity + SAME_TIME,
            "BondOption must be exercised by its bond's maturity, but they are {} and {}",
            (expiry, maturity),
        )
        # Otherwise exercise could pay in several separate ranges of the short rate.
        left = times > expiry[..., None] + SAME_TIME
        yield Requirement(
            ~(left & (amounts < 0) & ((left & (amounts > 0)).cumsum(axis=-1) > 0)),
            "BondOption's bond must not pay a negative amount after a positive one, but pays {}",
            (amounts,),
        )

    def _dirty_strike(self) -> Array:
        return self.strike + self.bond.accrued(self.exercise.time) if self.clean else self.strike

    def schedule(self, today: LogDiscount) -> Schedule:
        expiry = self.exercise.time
        times, amounts = self.bond.delivered(expiry)
        payoff = Flows(
            jnp.concatenate([expiry[None], times]),
            self.call * jnp.concatenate([-self._dirty_strike()[None], amounts]),
        )
        return Schedule(rights=Rights.single(expiry, payoff))

    def forwards(self, today: LogDiscount) -> Forwards:
        expiry = self.exercise.time
        discount = jnp.exp(today(expiry))
        forward = self.bond.delivered(expiry).value(today) / discount
        return Forwards(expiry[None], discount, forward, self._dirty_strike(), self.call)


class Swaption(AbstractQuotedOption):
    """The right to enter the periods of `swap` that start on or after the exercise date.

    >>> model = jxr.HullWhite(curve=jxr.Curve.flat(0.02), speed=0.05, sigma=0)
    >>> swap = jxr.Swap.regular(start=1, end=6, fixed_rate=0.02, projection=jxr.Curve.flat(0.025))
    >>> print(f"{jxr.price(model, jxr.Swaption(swap, jxr.European(1))):.7f}")
    0.0245422
    """

    swap: Swap = nested(Swap, expected="a Swap")
    exercise: European = exercise_field()

    def requirements(self) -> Iterable[Requirement]:
        expiry, end = self.exercise.time, self.swap.times[..., -1]
        yield Requirement(
            expiry <= end + SAME_TIME,
            "Swaption must be exercised by its swap's end, but they are {} and {}",
            (expiry, end),
        )

    def _entered(self) -> Array:
        return self.swap.times[:-1] >= self.exercise.time - SAME_TIME

    def schedule(self, today: LogDiscount) -> Schedule:
        payoff = self.swap.flows(today, self._entered())
        return Schedule(rights=Rights.single(self.exercise.time, payoff))

    def forwards(self, today: LogDiscount) -> Forwards:
        rate, annuity = self.swap.rate_and_annuity(today, self._entered())
        swap = self.swap
        return Forwards(self.exercise.time[None], annuity, rate, swap.fixed_rate, swap.payer)
