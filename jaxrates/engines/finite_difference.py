"""The finite-difference engine, which solves the term-structure PDE backward in time:

    ∂V/∂t + μ·∂V/∂x + ½σ²·∂²V/∂x² − r·V = 0.

The schemes are in `lattices/pde`, and are of second order in both the state and time by default.
A Bermudan is priced in these steps:

1. The event grid is the solver's time steps and the exercise dates. If the model has no closed-form
   bond, it has the underlying's payment dates too.
2. A mesh is laid round the state's mean. A curve-fitted model is fitted to it, unless only options
   are rolled back and their payoffs come from the model's own bonds.
3. From the last event to the first, the PDE gives the continuation value. On each exercise date the
   option becomes the larger of that and the payoff (`engines/induction.py`).
4. Steps 2 and 3 are repeated with half the nodes and half the steps, and Richardson extrapolation,
   V = V_fine + (V_fine − V_coarse)/3, cancels the second-order error.

An American is first extrapolated from three Bermudans on each grid (`engines/american.py`).
"""

import math
from collections.abc import Callable
from typing import TypeVar, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrates.core.inputs import check_choice, optional_count
from jaxrates.curves.dates import SAME_TIME
from jaxrates.engines import american
from jaxrates.engines.arrears_grid import strips_on_grids
from jaxrates.engines.engine import AbstractGridEngine
from jaxrates.engines.event_grid import (
    FLOW,
    TIME_STEP,
    EventGrid,
    close_dates_error,
    exercise_events,
)
from jaxrates.engines.function_payoffs import (
    amounts_at_nodes,
    coupon_bonds,
    coupons_at_nodes,
    events_for,
)
from jaxrates.engines.futures import quotes_on_grids, settlement_of
from jaxrates.engines.induction import Induction
from jaxrates.instruments.schedule import Schedule
from jaxrates.lattices.pde.bond_tables import LEAST_TABLE_SPREAD
from jaxrates.lattices.pde.far_curve import perpetuity
from jaxrates.lattices.pde.solver import Solver
from jaxrates.lattices.pde.solver_2d import Solver2D
from jaxrates.lattices.pde.stencil import Scheme
from jaxrates.lattices.pde.time_stepping import AbstractDifferenceGrid
from jaxrates.models.deterministic import is_a_curve
from jaxrates.models.dynamics import Dynamics
from jaxrates.models.valuation_state import ValuationState
from jaxrates.numerics.linalg.products import total
from jaxrates.numerics.special import epsilon

ResultT = TypeVar("ResultT")

MAX_POINTS, MAX_POINTS_2D, MAX_STEPS = 4096, 1024, 20_000

# The default grids and the error's terms are tuned. They trade time against the promised 0.1 bp,
# and `test_the_default_engine_keeps_its_promise_and_knows_its_error` holds them for one factor.
_USUAL_POINTS, _BERMUDAN_POINTS, _AMERICAN_POINTS = 192, 384, 512
_POINTS_2D = {_USUAL_POINTS: 96, _BERMUDAN_POINTS: 128, _AMERICAN_POINTS: 128}  # for each factor
_STEPS, _STEPS_2D = 192, 96
_LONG_STRIP = 16  # a cap with more dates than this gets a Bermudan's points

_AMERICAN_DATES_PER_STEP = 3
"""An American period has so many dates for each time step that the solver would otherwise take.

Each of them is a step too, so the solver's own steps are thinned by the same factor.
"""

_EARLY_DATE_RATIO = 256
"""If exercise is possible now, the mesh resolves a time this many times sooner than it would."""

_SAFETY_FACTOR = 3  # on the change that refining the grids makes
_EXTRAPOLATION_DIVISOR = 100  # a hundredth of the Richardson correction counts as error
_AMERICAN_ERROR = 1e-6  # of notional
_CONSOL_ERROR = 1e-7  # of the consol's price
_ROUNDINGS = 64  # rounding errors of the notional

_CHUNK_LIMITS = 32, 160
"""Members of a batch. Fewer make a row of the elimination too short, and more outgrow the cache."""


class FiniteDifference(AbstractGridEngine):
    """The term-structure equation on about `points` values of the state, for one factor or two.

    The nodes are uneven, and move with the state's mean and spread. Time has about `steps` steps,
    and more at each event. By default the result is extrapolated from this grid and one that is
    half as fine. With one factor, known payments have exactly a fitted curve's value on any grid.

    Two factors have `points` each, and are stepped by an ADI scheme, with the cross term.

    Args:
        points, steps: chosen from the contract's shape if left out. A `Consol` has its own.
        scheme: "second_order" has two implicit stages (Alexander 1977). "implicit" is the
            textbooks' backward Euler method, of first order in time, and is never extrapolated.
            It is for one factor.
        extrapolation: whether to use Richardson extrapolation. If not, the error is the scheme's.

    >>> model = jxr.CIR(r0=0.02, speed=0.06, level=0.09, sigma=0.5)
    >>> print(f"{jxr.price(model, jxr.ZeroBond(5), jxr.FiniteDifference()):.6f}")
    0.910246
    """

    points: int | None = eqx.field(static=True, default=None)
    steps: int | None = eqx.field(static=True, default=None)
    scheme: Scheme = eqx.field(static=True, default="second_order", kw_only=True)
    extrapolation: bool = eqx.field(static=True, default=True, kw_only=True)

    def _complete(self) -> None:
        self.points = optional_count("FiniteDifference's points", self.points, 24, MAX_POINTS)
        self.steps = optional_count("FiniteDifference's steps", self.steps, 2, MAX_STEPS)
        check_choice("FiniteDifference's scheme", self.scheme, get_args(Scheme))
        check_choice("FiniteDifference's extrapolation", self.extrapolation, (True, False))

    def supports(self, model: Dynamics, schedule: Schedule) -> bool:
        if not model.suits_a_pde or (self.scheme == "implicit" and model.factors > 1):
            return False
        if schedule.perpetuity is not None:
            return model.fitted_curve is None
        if schedule.is_in_arrears and model.factors > 1:
            return False
        is_path_dependent = schedule.path is not None and schedule.path.on_the_day is None
        is_path_dependent = is_path_dependent and settlement_of(schedule) is None
        return not is_path_dependent and not is_a_curve(model)

    def chunk(self, model: Dynamics, schedule: Schedule, room: int) -> int:
        least, most = _CHUNK_LIMITS
        if model.factors > 1:
            return 1
        if not schedule.fits_a_grid:
            return least
        solver = self.solver(model, schedule)
        numbers_each = 2 * solver.cells * (solver.coarse_steps + len(schedule.rolled_flows.times))
        return min(max(room // numbers_each, least), most)

    def solver(self, model: Dynamics, schedule: Schedule | None = None) -> Solver:
        """The PDE solver with this engine's settings, and defaults that suit the schedule."""
        points, steps, solver_class = _default_points(schedule), _STEPS, Solver
        if model.factors > 1:
            points, steps, solver_class = _POINTS_2D[points], _STEPS_2D, Solver2D
            if (self.points or 0) > MAX_POINTS_2D:
                raise ValueError(
                    f"FiniteDifference's points are those of each factor, so with two they may be "
                    f"at most {MAX_POINTS_2D}, but are {self.points}."
                )
        grids = 2 if self.extrapolation and self.scheme == "second_order" else 1
        cells = 4 * math.ceil((self.points or points) / 4)  # so both grids have a middle node
        coarse_steps = math.ceil((self.steps or steps) / grids)
        return solver_class(cells, coarse_steps, self.scheme, grids)

    def value(self, valuation: ValuationState, schedule: Schedule) -> Array:
        if schedule.perpetuity is not None:
            return schedule.perpetuity * perpetuity(valuation)
        solver = self.solver(valuation.model, schedule)
        return solver.richardson(_values(solver, valuation, schedule))

    def value_and_error(self, valuation: ValuationState, schedule: Schedule) -> tuple[Array, Array]:
        """The value, and an estimate of its error that is the sum of these terms:

        - refinement: three times the change in the value when the grids are made twice as fine.
        - extrapolation: a hundredth of what Richardson extrapolation added, since two extrapolated
          values can agree by chance.
        - American: 0.01 bp for what is left after extrapolating in the exercise dates. Every grid
          has the same dates, so refinement does not show that.
        - close dates: for Bermudan dates a day or so apart (`close_dates_error`).
        - rounding.
        """
        if schedule.perpetuity is not None:
            return _consol_and_error(valuation, schedule.perpetuity)
        solver = self.solver(valuation.model, schedule)
        values = _values(solver.refined(), valuation, schedule)
        value, finer = solver.richardson(values[:-1]), solver.richardson(values[1:])
        refinement = _SAFETY_FACTOR * jnp.abs(value - finer)
        extrapolation = jnp.abs(value - values[-2]) / _EXTRAPOLATION_DIVISOR
        american_dates = _AMERICAN_ERROR * american.has_american_period(schedule)
        rounding = _ROUNDINGS * epsilon(value)
        error = refinement + (extrapolation + american_dates) + close_dates_error(schedule)
        return value, error + rounding

    def error(self, valuation: ValuationState, schedule: Schedule) -> Array:
        return self.value_and_error(valuation, schedule)[1]

    def exercise_probabilities(
        self, valuation: ValuationState, schedule: Schedule
    ) -> tuple[EventGrid, Float[Array, "events parties"]]:
        if schedule.is_in_arrears:
            raise TypeError("Options on a compounded rate have no probabilities of exercise.")
        solver = self.solver(valuation.model, schedule)
        event_grid, probabilities = on_each_grid(
            Induction.exercise_probabilities, solver, valuation, schedule
        )
        return event_grid, solver.richardson(probabilities)


def _default_points(schedule: Schedule | None) -> int:
    """The nodes for one factor. Kinks that interact need more, as their dates may be close."""
    exercises = schedule.exercises if schedule else ()
    if any(each.is_american for each in exercises):
        return _AMERICAN_POINTS
    dates = sum(each.date_class for each in exercises)
    few_dates = 1 if any(each.single_exercise for each in exercises) else _LONG_STRIP
    return _BERMUDAN_POINTS if dates > few_dates else _USUAL_POINTS


def _consol_and_error(valuation: ValuationState, coupon: Array) -> tuple[Array, Array]:
    """A consol's value, and its error: the change on a finer grid, and a floor for chance."""
    value, finer = (coupon * perpetuity(valuation, finer=f) for f in (False, True))
    # Both are infinite if the coupons' value diverges.
    refinement = jnp.where(value == finer, 0, _SAFETY_FACTOR * jnp.abs(value - finer))
    return value, refinement + _CONSOL_ERROR * jnp.abs(value)


def _values(
    solver: Solver, valuation: ValuationState, schedule: Schedule
) -> Float[Array, " grids"]:
    """The contract's value on each of the solver's grids, from the coarsest to the finest."""
    if (settlement := settlement_of(schedule)) is not None:
        return quotes_on_grids(solver, valuation, settlement)
    if schedule.is_in_arrears:
        held = 0 if schedule.flows is None else _values(solver, valuation, Schedule(schedule.flows))
        return held + strips_on_grids(solver, valuation, schedule)
    _, parts = on_each_grid(Induction.values, solver, valuation, schedule)
    values = [] if parts.options is None else [jax.vmap(american.richardson)(parts.options)]
    if schedule.flows is not None and parts.underlying is not None:
        values.append(parts.underlying)
    elif schedule.flows is not None:
        values.append(schedule.flows.padded().value(valuation.log_discount))
    if parts.function_payoffs is not None:
        values.append(schedule.holding * parts.function_payoffs)
    return total(values)


def on_each_grid(
    result_of: Callable[[Induction], ResultT],
    solver: Solver,
    valuation: ValuationState,
    schedule: Schedule,
    stops: Float[Array, " stops"] | None = None,
) -> tuple[EventGrid, ResultT]:
    """The schedule's event grid, and a result of its induction with a first axis of grids.

    With `stops`, the grids also visit those times, and hold a value for any state of a path.
    """
    now, exercises, claim = valuation.t, exercise_events(schedule, valuation.t), schedule.path
    rolls_underlying = (
        not valuation.model.has_cheap_bonds if exercises else schedule.flows is not None
    )
    events = [EventGrid.of(schedule.rolled_flows.times, FLOW)] if rolls_underlying else []
    events += exercises
    payoff_dates = [each.time for each in exercises]
    if claim is not None:
        events += events_for(claim, solver, valuation)
        payoff_dates.append(claim.times)
    end = jnp.max(jnp.concatenate([each.time for each in events]))
    # The mesh and the steps must resolve the earliest date on which the value may get a kink.
    dates = jnp.concatenate([end[None], *payoff_dates])
    earliest = jnp.min(jnp.where(dates > now + SAME_TIME, dates, end))
    # If every payoff comes from the model's own bonds, the curve enters only through them and the
    # model's own shift. Both are exact, so the grid needs no fit, nor steps at the curve's kinks.
    reprices_curve = rolls_underlying or claim is not None
    solver = solver._replace(reprices_curve=reprices_curve)
    kinks = valuation.model.kinks(with_curve=reprices_curve)
    model_kinks = jnp.minimum(kinks.astype(now.dtype), end)
    if stops is not None:
        events.append(EventGrid.of(jnp.where(stops < end, stops, end), TIME_STEP))

    def with_time_steps(count: int) -> list[EventGrid]:
        steps = solver._replace(coarse_steps=count).coarse_times(now, earliest, end)
        return [EventGrid.of(jnp.concatenate([steps, model_kinks]), TIME_STEP), *events]

    if american.has_american_period(schedule):
        strides: tuple[int, ...] = american.STRIDES
        fewer_steps = with_time_steps(math.ceil(solver.coarse_steps / _AMERICAN_DATES_PER_STEP))
        event_grid = american.with_exercise_dates(
            fewer_steps, valuation, schedule, _AMERICAN_DATES_PER_STEP * solver.coarse_steps
        )
        # A period that has already begun has its first exercise dates very soon.
        has_begun = jnp.any(dates <= now + SAME_TIME)
        earliest = jnp.where(has_begun, now + (earliest - now) / _EARLY_DATE_RATIO, earliest)
    else:
        strides, event_grid = (1,), EventGrid.including(*with_time_steps(solver.coarse_steps))

    bond_tables = None if claim is None else coupon_bonds(claim, valuation)

    def on_grid(grid: AbstractDifferenceGrid) -> ResultT:
        grid, fixings = grid if stops is None else grid.in_every_state(), None
        if claim is not None and claim.paid is not None:
            fixings = coupons_at_nodes(claim, valuation, bond_tables, grid, event_grid)
        elif claim is not None:
            fixings = amounts_at_nodes(claim, grid, event_grid)
        return result_of(
            Induction(
                grid, event_grid, schedule, rolls_underlying, strides=strides, fixings=fixings
            )
        )

    spread = 0.0 if stops is None else LEAST_TABLE_SPREAD
    return event_grid, solver.on_each_grid(on_grid, valuation, event_grid.time, earliest, spread)
