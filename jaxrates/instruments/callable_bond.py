"""Bonds that their issuer or their holder may redeem early."""

from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrates.core.inputs import NON_NEGATIVE, Requirement, Rule, check_choice
from jaxrates.core.value import Number, nested, numbers
from jaxrates.curves.base import LogDiscount
from jaxrates.curves.dates import SAME_TIME
from jaxrates.instruments.bonds import AbstractBond
from jaxrates.instruments.exercise import AbstractExercise, exercise_field
from jaxrates.instruments.floating import Floater
from jaxrates.instruments.options import PER_UNIT, exercisable
from jaxrates.instruments.schedule import AbstractInstrument, Flows, Rights, Schedule
from jaxrates.numerics.piecewise import Parameter, Piecewise, knots_of, value_at

_NOTICE = Rule("a year or less (it is in years, so 30 days is 30/365)", lambda x: ~(x > 1))


class CallableBond(AbstractInstrument):
    """A `Bond`, `ZeroBond` or `Floater` that its issuer may call, or its holder put.

    `calls` and `puts` are exercises, whose dates are those of redemption. Each is decided `notice`
    years earlier. A price has shape `(*batch,)`, or is a `Piecewise` that steps with the date. If
    `clean`, accrued interest is paid on top of it. A coupon due on the date is paid as well.
    Where a call and a put fall together, the put prevails. A `Floater` that is redeemed between
    coupons has earned the short rate so far, as an overnight-rate note has, and its spread.

    >>> model = jxr.HullWhite(curve=jxr.Curve.flat(0.04), speed=0.03, sigma=0.01)
    >>> bond = jxr.Bond.fixed_rate(maturity=5, coupon=0.05, frequency=4)
    >>> print(f"{jxr.price(model, jxr.CallableBond(bond, calls=jxr.American(1, 5))):.5f}")
    1.00368
    """

    bond: AbstractBond | Floater = nested(
        AbstractBond, Floater, expected="a ZeroBond, a Bond or a Floater"
    )
    calls: AbstractExercise | None = exercise_field(default=None)
    call_price: Parameter = numbers(NON_NEGATIVE, PER_UNIT, kinds=(Piecewise,), default=1.0)
    puts: AbstractExercise | None = exercise_field(default=None)
    put_price: Parameter = numbers(NON_NEGATIVE, PER_UNIT, kinds=(Piecewise,), default=1.0)
    notice: Number = numbers(NON_NEGATIVE, _NOTICE, kinds=(type(None),), default=None, kw_only=True)
    clean: bool = eqx.field(static=True, default=True, kw_only=True)

    def complete(self) -> None:
        check_choice("CallableBond's clean", self.clean, (True, False))
        if isinstance(self.bond, Floater) and not self.clean:
            raise ValueError(
                "A callable Floater needs clean prices: with clean=False, a call between two "
                "coupons would depend on a rate that was set earlier. On coupon dates they agree."
            )

    def requirements(self) -> Iterable[Requirement]:
        floats = isinstance(self.bond, Floater)
        flows = Flows(self.bond.times, 0 * self.bond.times) if floats else self.bond.flows()  # type: ignore[union-attr, call-arg]
        for exercise in (self.calls, self.puts):
            if exercise is not None:
                yield from exercisable("CallableBond", flows, exercise)

    def accrued(self, date: Array) -> Array:
        """The interest accrued on `date`, but for that of a floating rate."""
        bond = self.bond
        return bond.accrued_spread(date) if isinstance(bond, Floater) else bond.accrued(date)

    def _given_up(self, today: LogDiscount, date: Array, spread: Array | None) -> Flows:
        """What the holder gives up on `date` for the price, less any accrued interest."""
        bond = self.bond
        if isinstance(bond, Floater):
            # The floating coupon so far is paid in full, and the rest of it is set afresh.
            times, amounts = bond.from_date(date).flows(today, spread)
            accrued, index = bond.accrued_spread(date), jnp.arange(len(times))
            running = index == jnp.sum(bond.times <= date + SAME_TIME)
            return Flows(times, amounts + jnp.where(running, accrued, 0)).preceded_by(
                date, -accrued
            )
        accrued = bond.accrued(date) if self.clean else jnp.zeros_like(date)
        return bond.delivered(date).from_date(date).preceded_by(date, -accrued)

    def schedule(self, today: LogDiscount, spread: Array | None = None) -> Schedule:
        """With a `spread`, every payment is discounted at that much above the model's rates."""
        floats = isinstance(self.bond, Floater)
        flows = (
            self.bond.flows(today, spread) if isinstance(self.bond, Floater) else self.bond.flows()
        )
        both = self.calls is not None and self.puts is not None

        def rights(exercise: AbstractExercise, price: Array | Piecewise, owner: int) -> Rights:
            delay = 0.0 if self.notice is None else self.notice

            def payoff(decision: Array) -> Flows:
                date = decision + delay
                times, amounts = self._given_up(today, date, spread)
                paid = value_at(price, date + SAME_TIME)
                return Flows(times, -owner * amounts.at[0].add(-paid))

            steps = knots_of(price)
            jumps = flows.times if steps is None else jnp.concatenate([flows.times, steps])
            made = Rights.of(
                exercise, payoff, owner=owner, share=-owner, notice=self.notice, jumps=jumps - delay
            )
            # A floater's payoff can change sign many times, which only a grid can follow.
            return made._replace(exclusive=made.exclusive or both or floats)

        sides = (self.calls, self.call_price, -1), (self.puts, self.put_price, 1)
        granted = tuple(rights(when, price, who) for when, price, who in sides if when is not None)
        schedule = Schedule(flows, granted, flows)
        return schedule if spread is None else schedule.discounted(lambda t: -spread * t)
