"""The quadrature engine: early exercise under a Gaussian model, with no time steps.

A Gaussian model's transition between any two dates is known exactly, so the continuation value

    C(tᵢ, x) = E[exp(−∫r dt)·V(tᵢ₊₁, X) | x]

is one integral, however far apart the dates are (`lattices/quadrature`). The error comes from the
nodes alone, and is of fourth order or better. A Bermudan is priced in these steps:

1. The event grid is just the exercise dates.
2. Each payment's amount is replaced by its present value, which is all that is needed of the curve.
3. From the last date to the first, the option becomes the larger of the continuation value and the
   payoff, which is a sum of closed-form bonds (`engines/induction.py`).
4. The price is the mean of the option over the first date's nodes, plus any payments held outright.
5. If some step's variance is too small for the nodes to resolve, this is repeated on more nodes.

An American is found by Richardson extrapolation from three Bermudans (`engines/american.py`).
"""

import functools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxrates.core.batching import any_member, nan_unless
from jaxrates.core.inputs import optional_count
from jaxrates.engines import american
from jaxrates.engines.closed_form import ClosedForm
from jaxrates.engines.engine import AbstractGridEngine
from jaxrates.engines.event_grid import EventGrid, close_dates_error, exercise_events
from jaxrates.engines.induction import Induction
from jaxrates.instruments.schedule import Schedule
from jaxrates.lattices.quadrature.mehler import AbstractMehlerGrid, MehlerGrid
from jaxrates.lattices.quadrature.mehler_2d import MehlerGrid2D
from jaxrates.models.dynamics import Dynamics
from jaxrates.models.valuation_state import ValuationState
from jaxrates.numerics.special import epsilon

_LEAST_POINTS, _MAX_POINTS, _LEAST_DATES = 16, 4096, 8


class _Sizes(NamedTuple):
    """The default grids for a number of factors.

    They and the error's terms are tuned, and trade time against the promised 0.1 bp.
    `test_the_default_engine_keeps_its_promise_and_knows_its_error` holds them for one factor.

    Attributes:
        usual_scale, most_usual_points: what multiplies the rule for evenly spread dates, and a cap.
        finer_points: for Bermudan dates that lie close together.
        american_points, american_dates: for an American period.
        max_points: the most that a user may ask for.
        chunks: the fewest and the most members of a batch that are valued at once.
    """

    usual_scale: float
    most_usual_points: int
    finer_points: int
    american_points: int
    american_dates: int
    max_points: int
    chunks: tuple[int, int]


_SIZES = {
    1: _Sizes(
        usual_scale=1,
        most_usual_points=384,
        finer_points=256,
        american_points=320,
        american_dates=384,
        max_points=_MAX_POINTS,
        chunks=(64, 256),
    ),
    2: _Sizes(
        usual_scale=1.25,
        most_usual_points=192,
        finer_points=192,
        american_points=192,
        american_dates=96,
        max_points=512,
        chunks=(4, 4),
    ),
}

_STEPPED_VOLATILITY_ROOM = 1.5  # times the points, since some steps then have little variance

_LEAST_STEP_VARIANCE = 1.5
"""In squared node spacings. A shorter step calls for the finer grid.

`test_dates_that_lie_close_together_keep_the_promise_too` holds this, and `_TWIN_GAP`.
"""

_TWIN_GAP = 1.5e-4
"""In years, or about 80 minutes. Dates this close act as one, and need no finer grid."""

_SAFETY_FACTOR = 3  # on the change that another grid makes
_ROUNDINGS = 32  # rounding errors of the notional

_MOST_PRECOMPUTED = 256
"""With more events, each payoff is worked out when it is needed, which saves memory."""


class Quadrature(AbstractGridEngine):
    """A Gaussian model's exact transition between exercise dates, on `points` values of its state.

    If `points` is left out, it follows from the number of dates, and a contract with dates that
    lie close together is valued again on more. An American period is valued on about `dates`, half
    and a quarter as many, and extrapolated. The price is NaN if the logarithm of a zero bond has a
    standard deviation above about 6 on an exercise date. With two factors, `points` lie along the
    direction in which bonds move, and about 2.4·√points across it.

    >>> model = jxr.HullWhite(curve=jxr.Curve.flat(0.04), speed=0.03, sigma=0.01)
    >>> bond = jxr.Bond.fixed_rate(maturity=5, coupon=0.05, frequency=4)
    >>> callable_bond = jxr.CallableBond(bond, calls=jxr.Bermudan(bond.times[3:]))
    >>> print(f"{jxr.price(model, callable_bond, jxr.Quadrature()):.5f}")
    1.00395
    """

    points: int | None = eqx.field(static=True, default=None)
    dates: int | None = eqx.field(static=True, default=None, kw_only=True)
    # These two are set by `engines/calls.py`. Where it can look at a result, it compiles the usual
    # grid alone, and the finer one only if that gave NaN. "either" has both in one program.
    _grid: Literal["either", "usual", "finer"] = eqx.field(
        static=True, default="either", kw_only=True
    )
    _is_alone: bool = eqx.field(static=True, default=False, kw_only=True)  # no batch, and no vmap

    def _complete(self) -> None:
        self.points = optional_count("Quadrature's points", self.points, _LEAST_POINTS, _MAX_POINTS)
        self.dates = optional_count("Quadrature's dates", self.dates, _LEAST_DATES, 100_000)

    def supports(self, model: Dynamics, schedule: Schedule) -> bool:
        return suits_quadrature(model) and schedule.fits_a_grid and not schedule.is_in_arrears

    def chunk(self, model: Dynamics, schedule: Schedule, room: int) -> int:
        sizes = _SIZES[model.factors]
        dates = sum(
            sizes.american_dates if each.is_american else len(each.times)
            for each in schedule.exercises
        )
        usual_points, _ = self._usual_and_finer_points(model, schedule)
        numbers_each = max(dates, 1) * (len(schedule.rolled_flows.times) + usual_points)
        least, most = sizes.chunks
        return min(max(room // numbers_each, least), most)

    def _usual_and_finer_points(self, model: Dynamics, schedule: Schedule) -> tuple[int, int]:
        """The number of nodes that suits evenly spread dates, and the number that suits any.

        The last of n even steps has about 1/n of the state's variance, and the nodes span 14
        standard deviations. So about 17·√n nodes give that step `_LEAST_STEP_VARIANCE`. The rule
        here is 16·(√n + 1), rounded up to a multiple of 16, and at least 64.
        """
        sizes = _SIZES[model.factors]
        if self.points is not None:
            if self.points > sizes.max_points:  # which only two factors can reach
                raise ValueError(
                    f"With two factors, Quadrature's points may be at most {sizes.max_points}, "
                    f"but are {self.points}."
                )
            return self.points, self.points
        if american.has_american_period(schedule):
            return sizes.american_points, sizes.american_points
        dates = sum(exercise.date_class for exercise in schedule.exercises)
        room = _STEPPED_VOLATILITY_ROOM if model.has_stepped_volatility else 1
        by_the_rule = 16 * math.ceil(room * max(math.sqrt(dates) + 1, 4))
        usual = min(int(sizes.usual_scale * by_the_rule), sizes.most_usual_points)
        kinks_interact = dates > 1 and schedule.exercises[0].single_exercise
        if not kinks_interact:
            return usual, usual
        return usual, max(usual, sizes.finer_points)

    def _american_dates(self, model: Dynamics) -> int:
        return self.dates or _SIZES[model.factors].american_dates

    def induction(self, valuation: ValuationState, schedule: Schedule) -> Induction:
        """The backward induction on the finer grid. Its schedule's amounts are present values."""
        _, points = self._usual_and_finer_points(valuation.model, schedule)
        first, *others = exercise_events(schedule, valuation.t)
        if is_american := american.has_american_period(schedule):
            dates = self._american_dates(valuation.model)
            event_grid = american.with_exercise_dates([first, *others], valuation, schedule, dates)
        else:
            event_grid = first.including(*others) if others else first
        layout = valuation, event_grid.time, schedule.rolled_flows.times[-1], points
        is_2d = valuation.model.factors > 1
        grid = MehlerGrid2D(*layout) if is_2d else MehlerGrid(*layout, self._is_alone)
        discounted = schedule.discounted(valuation.log_discount)
        induction = Induction(grid, event_grid, discounted, rolls_underlying=False)
        if is_american:
            return induction._replace(strides=american.STRIDES)
        if len(event_grid.time) <= _MOST_PRECOMPUTED:
            return induction.with_precomputed_payoffs()
        return induction

    def exercise_probabilities(
        self, valuation: ValuationState, schedule: Schedule
    ) -> tuple[EventGrid, Float[Array, "events parties"]]:
        induction = self.induction(valuation, schedule)
        return induction.event_grid, induction.exercise_probabilities()

    def value(self, valuation: ValuationState, schedule: Schedule) -> Array:
        if not schedule.exercises:
            return ClosedForm().value(valuation, schedule)
        induction = self.induction(valuation, schedule)
        option_on = functools.partial(_option_value, induction)
        option = self._on_enough_points(option_on, valuation, induction)
        outright = induction.schedule.flows
        return option if outright is None else outright.amounts.sum() + option

    def error(self, valuation: ValuationState, schedule: Schedule) -> Array:
        """An estimate of the error in `value`, which is the sum of these terms:

        - refinement: three times the change on a second grid, or half that on a third and coarser
          one if it is more, since two grids can agree by chance. For a Bermudan they have 2 and ¾
          times the points. For an American, which costs more, ¾ and ½ of the points and dates.
        - close dates: for Bermudan dates a day or so apart (`close_dates_error`).
        - truncation: the share of a zero bond's value that lies beyond the nodes of every grid.
        - rounding.
        """
        if not schedule.exercises:
            return jnp.zeros_like(valuation.t)
        induction = self.induction(valuation, schedule)
        is_american = american.has_american_period(schedule)

        def scaled_value(points: int, scale: float) -> Array:
            points = max(int(scale * points), _LEAST_POINTS)
            if not is_american:
                return _option_value(induction, points)
            dates = max(int(scale * self._american_dates(valuation.model)), _LEAST_DATES)
            return _option_value(Quadrature(dates=dates).induction(valuation, schedule), points)

        def refinement_on(points: int) -> Array:
            scales = (1, 0.75, 0.5) if is_american else (1, 2, 0.75)
            value, second, third = (scaled_value(points, scale) for scale in scales)
            return jnp.maximum(_SAFETY_FACTOR * jnp.abs(value - second), jnp.abs(value - third) / 2)

        truncation = cast(AbstractMehlerGrid, induction.grid).truncation_error
        rounding = _ROUNDINGS * epsilon(valuation.x)
        refinement = self._on_enough_points(refinement_on, valuation, induction)
        return refinement + close_dates_error(schedule) + (truncation + rounding)

    def _on_enough_points(
        self, result_on: Callable[[int], Array], valuation: ValuationState, induction: Induction
    ) -> Array:
        """`result_on(points)` for the usual grid, or for the finer one if a step is too short."""
        usual, finer = self._usual_and_finer_points(valuation.model, induction.schedule)
        if usual == finer or self._grid == "finer":
            return result_on(finer)
        result = result_on(usual)
        grid = cast(AbstractMehlerGrid, induction.grid).resized(usual)
        steps = lax.stop_gradient(grid.points)
        is_distinct = jnp.diff(steps.time) > _TWIN_GAP
        is_crowded = jnp.any(is_distinct & (grid.step_variance(steps)[:-1] < _LEAST_STEP_VARIANCE))
        if self._grid == "usual":
            return nan_unless(~is_crowded, result)
        # A batch runs the finer grid only if some member needs it.
        on_finer = jax.checkpoint(lambda: result_on(finer))
        finer_result = lax.cond(any_member(is_crowded), on_finer, lambda: result)
        return jnp.where(is_crowded, finer_result, result)


def suits_quadrature(model: Dynamics) -> bool:
    """Whether the model has one Gaussian factor or two, and a short rate that is linear in them."""
    return model.gaussian is not None or (model.gaussian_factors is not None and model.factors == 2)


def _option_value(induction: Induction, points: int) -> Float[Array, ""]:
    """The value to the holder of all exercise rights, on a grid of so many points."""
    grid = cast(AbstractMehlerGrid, induction.grid).resized(points)
    return american.richardson(cast(Array, induction._replace(grid=grid).values().options))
