"""Early exercise under a Gaussian model, by its exact step from one date to the next."""

import math
from typing import cast

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrates.instruments.schedule import Schedule
from jaxrates.lattices.mehler import MehlerGrid
from jaxrates.models.base import AbstractModel
from jaxrates.models.gaussian import AbstractGaussianModel
from jaxrates.models.origin import Origin
from jaxrates.numerics.batching import nan_unless
from jaxrates.numerics.special import epsilon
from jaxrates.pricing.agenda import PAUSE, Agenda, around_jumps, dates_of, exercises, within_windows
from jaxrates.pricing.closed_form import ClosedForm
from jaxrates.pricing.engine import AbstractGridEngine, check_count
from jaxrates.pricing.induction import Induction

# Exercise on dates h apart falls short of a window's by c₁h + c₂h^1.5 + …; this cancels both.
_STRIDES = (1, 2, 4)
_ROOT8 = math.sqrt(8)
_EXTRAPOLATION = tuple(w / (_ROOT8 - 1) for w in (2 * _ROOT8, -2 - _ROOT8, 1))
_LARGEST_LEAK = 1e-4


class Quadrature(AbstractGridEngine):
    """A Gaussian model's exact transition between exercise dates, on `points` values of its state.

    A window is valued on about `dates`, half and a quarter as many dates, and extrapolated. Both
    sizes are chosen from the contract's shape if left out. The error is of fourth order in
    1/`points`. The price is NaN if a zero bond's lognormal deviation exceeds about 6.

    >>> model = jxr.HullWhite(curve=jxr.Curve.flat(0.04), speed=0.03, sigma=0.01)
    >>> bond = jxr.Bond.fixed_rate(maturity=5, coupon=0.05, frequency=4)
    >>> callable_bond = jxr.CallableBond(bond, calls=jxr.Bermudan(bond.times[3:]))
    >>> print(f"{jxr.price(model, callable_bond, jxr.Quadrature()):.5f}")
    1.00395
    """

    points: int | None = eqx.field(static=True, default=None, kw_only=True)
    dates: int | None = eqx.field(static=True, default=None, kw_only=True)

    def complete(self) -> None:
        self.points = check_count("Quadrature's points", self.points, 16, 4096)
        self.dates = check_count("Quadrature's dates", self.dates, 8, 100_000)

    def supports(self, model: AbstractModel, schedule: Schedule) -> bool:
        return isinstance(model, AbstractGaussianModel) and schedule.perpetuity is None

    def chunk(self) -> int:
        return 128

    def _sizes(self, schedule: Schedule) -> tuple[int, int]:
        """More dates make shorter steps, which need closer points."""
        dates = self.dates or 384
        count = sum(dates if rights.window else len(rights.times) for rights in schedule.rights)
        wanted = 16 * math.ceil(math.sqrt(count) + 1)
        return self.points or min(max(wanted, 64), 320), dates

    def induction(self, origin: Origin, schedule: Schedule) -> Induction:
        points, dates = self._sizes(schedule)
        now, rights = origin.t, schedule.rights
        first, *others = exercises(schedule, now)
        windows = [dates_of(each, now) for each in rights if each.window]
        if windows:
            # Dates crowd toward a window's start, where exercise at once may be nearly as good.
            share = jnp.linspace(0, 1, dates // 4 + 1, dtype=now.dtype)[1:-1] ** 2
            others += [Agenda.of(start + (end - start) * share, PAUSE) for start, end in windows]
            others += within_windows(schedule, now, origin.model.kinks().astype(now.dtype))
            if all(each.jumps is None for each in rights):
                others += within_windows(schedule, now, schedule.basis.times)
            agenda = first.including(*others, *around_jumps(schedule, now, before=False))
            agenda = agenda.divided(4).including(*around_jumps(schedule, now, before=True))
        else:
            agenda = first.including(*others) if others else first
        grid = MehlerGrid(origin, agenda.time, schedule.basis.times[-1], points)
        strides = _STRIDES if windows else (1,)
        return Induction(grid, agenda, schedule, rolls=False, strides=strides)

    def value(self, origin: Origin, schedule: Schedule) -> Array:
        linear = ClosedForm().value(origin, Schedule(schedule.flows))
        if not schedule.rights:
            return linear
        induction = self.induction(origin, schedule)
        values = induction.values()[0]
        weights = _EXTRAPOLATION if len(values) > 1 else (1,)
        option = jnp.sum(jnp.array(weights, values.dtype) * values)
        return nan_unless(_leak(induction) < _LARGEST_LEAK, linear + option)

    def error(self, origin: Origin, schedule: Schedule) -> Array:
        if not schedule.rights:
            return jnp.zeros_like(origin.x)
        points, dates = self._sizes(schedule)
        engines = (
            Quadrature(points=max(points * part // 4, 16), dates=max(dates * part**2 // 16, 8))
            for part in (4, 3, 2)
        )
        fine, middle, coarse = (engine.value(origin, schedule) for engine in engines)
        unseen = _leak(self.induction(origin, schedule)) + 100 * epsilon(fine)
        return jnp.maximum(jnp.abs(fine - middle), jnp.abs(middle - coarse) / 4) + unseen


def _leak(induction: Induction) -> Array:
    return cast(MehlerGrid, induction.grid).leak
