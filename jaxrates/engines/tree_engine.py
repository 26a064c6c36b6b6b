"""What the binomial and trinomial engines share: the event grid, the value and its error.

A tree replaces the diffusion by a few branches from each node, so the continuation value is

    C(tᵢ, node) = discount(node) · Σ probability(branch)·V(tᵢ₊₁, branch).

A Bermudan is priced in these steps:

1. The event grid is the tree's time steps and the exercise dates, up to the last of those. If the
   model has no closed-form bond, it also has the underlying's payments, and runs on to the last.
2. The tree is grown from the valuation state, and fitted to the model's curve if it has one
   (`lattices/trees`).
3. From the last event to the first, each exercise date replaces the continuation value by the
   payoff where that is larger (`engines/induction.py`).
4. The price is the option's value at the root, plus any payments held outright.

An American may be exercised at every event within its period.
"""

import abc
import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxrates.core.inputs import check_choice, optional_count
from jaxrates.curves.compounding import TreeCompounding, check_tree_compounding
from jaxrates.engines.american import has_american_period
from jaxrates.engines.engine import AbstractGridEngine
from jaxrates.engines.event_grid import (
    AUXILIARY,
    FLOW,
    TIME_STEP,
    EventGrid,
    around_jumps,
    exercise_events,
)
from jaxrates.engines.induction import Induction
from jaxrates.instruments.schedule import Schedule
from jaxrates.lattices.base import AbstractGrid
from jaxrates.lattices.trees.clock import Clock
from jaxrates.lattices.trees.tree import AbstractTree
from jaxrates.models.deterministic import is_a_curve
from jaxrates.models.dynamics import Dynamics
from jaxrates.models.valuation_state import ValuationState
from jaxrates.numerics.linalg.products import total
from jaxrates.numerics.scan import padding_for
from jaxrates.numerics.special import epsilon

MAX_STEPS = 100_000

# The default steps are tuned. They trade accuracy against time, which grows as steps^1.5.
_USUAL_STEPS = 600
_DENSE_EXERCISE_STEPS = 1600  # for an American, or for more than `_MANY_DATES`
_LOCAL_VOLATILITY_STEPS = 2400  # a rate that lingers at zero slows the convergence
_MANY_DATES = 120

_SAFETY_FACTOR = 2
"""On the estimated error. `test_the_estimate_covers_the_error_and_is_not_far_above_it` holds it."""

_FEWEST_TO_COARSEN = 8
"""The error of a tree with fewer steps is estimated from finer trees, and not from coarser ones."""

_CHUNK_LIMITS = 128, 512  # members of a batch
_NUMBERS_PER_STEP = 16  # about how many describe a step: its slices, its moments and its event


class AbstractTreeEngine(AbstractGridEngine):
    """An engine that rolls a contract back through a recombining tree of one factor.

    Attributes:
        branches: how many successors each node has.
    """

    steps: int | None = eqx.field(static=True, default=None)
    smoothing: bool = eqx.field(static=True, default=True, kw_only=True)
    compounding: TreeCompounding | None = eqx.field(static=True, default=None, kw_only=True)
    branches: ClassVar[int]

    def _complete(self) -> None:
        name = type(self).__name__
        self.steps = optional_count(f"{name}'s steps", self.steps, 1, MAX_STEPS)
        check_choice(f"{name}'s smoothing", self.smoothing, (True, False))
        if self.compounding is not None:
            check_tree_compounding(self.compounding)

    def supports(self, model: Dynamics, schedule: Schedule) -> bool:
        can_roll_back = schedule.fits_a_grid and not schedule.is_in_arrears
        return not is_a_curve(model) and model.factors == 1 and can_roll_back

    def chunk(self, model: Dynamics, schedule: Schedule, room: int) -> int:
        (least, most), numbers_each = (
            _CHUNK_LIMITS,
            _NUMBERS_PER_STEP * self._steps(model, schedule),
        )
        return min(max(room // numbers_each, least), most)

    def compounding_for(self, model: Dynamics) -> TreeCompounding:
        """The compounding of the nodes' rates: the engine's if it has one, or else the model's."""
        return self.compounding or model.compounding

    @abc.abstractmethod
    def grow(
        self, model: Dynamics, root: Array, times: Array, clock: Clock, least_width: int = 0
    ) -> AbstractTree:
        """The tree on these times, not yet fitted, with at least so many nodes to either side."""

    @abc.abstractmethod
    def _grid(
        self, valuation: ValuationState, event_grid: EventGrid, clock: Clock, rolls_underlying: bool
    ) -> AbstractGrid:
        """The fitted tree, as a grid with a point for each event."""

    def _grading(self, first_exercise: Array) -> Array | float:
        """How much the steps crowd toward today, from 0 (equal) to 1 (quadratic).

        `first_exercise` is the time until the first exercise, as a share of the tree's horizon.
        """
        return 0.0

    def _frozen(self, clock: Clock) -> Clock:
        """The clock with no derivative in the valuation time, so that theta moves no step."""
        return clock._replace(start=lax.stop_gradient(clock.start))

    def _steps(self, model: Dynamics, schedule: Schedule) -> int:
        """The number of steps that was asked for, or else the default for this case."""
        if self.steps is not None:
            return self.steps
        if not model.has_constant_diffusion:
            return _LOCAL_VOLATILITY_STEPS
        if any(each.is_american or each.date_class > _MANY_DATES for each in schedule.exercises):
            return _DENSE_EXERCISE_STEPS
        return _USUAL_STEPS

    def with_steps(self, steps: int) -> Self:
        """A copy of the engine with so many steps, and at least one."""
        return dataclasses.replace(self, steps=max(steps, 1))

    def induction(self, valuation: ValuationState, schedule: Schedule) -> Induction:
        """The schedule's backward induction on this engine's tree."""
        now = valuation.t
        rolls_underlying = not schedule.exercises or not valuation.model.has_cheap_bonds
        exercises = exercise_events(schedule, now)
        events = [EventGrid.of(schedule.rolled_flows.times, FLOW)] if rolls_underlying else []
        events += exercises
        if self.smoothing:
            events += around_jumps(schedule, now, before=True)
            events += [] if rolls_underlying else around_jumps(schedule, now, before=False)

        end = jnp.max(jnp.concatenate([each.time for each in events]))
        grading: Array | float = 0.0
        if exercises:
            first = jnp.min(jnp.concatenate([each.time for each in exercises]))
            grading = self._grading((first - now) / jnp.where(end > now, end - now, 1))
        steps = self._steps(valuation.model, schedule)
        clock = Clock(now, end, steps, grading, has_american_period(schedule))
        # A few idle events let the scan's checkpointed blocks come out even.
        count = clock.steps + 1 + sum(len(each.time) for each in events)
        idle = EventGrid.of(jnp.full(padding_for(count), now), AUXILIARY)
        if valuation.model.has_stepped_volatility:
            # The error swings as a volatility's knot passes a step, and theta would pick that up.
            clock = self._frozen(clock)
        event_grid = EventGrid.of(clock.times().at[0].set(now), TIME_STEP).including(idle, *events)
        grid = self._grid(valuation, event_grid, clock, rolls_underlying)
        return Induction(grid, event_grid, schedule, rolls_underlying, self.smoothing)

    def exercise_probabilities(
        self, valuation: ValuationState, schedule: Schedule
    ) -> tuple[EventGrid, Float[Array, "events parties"]]:
        induction = self.induction(valuation, schedule)
        return induction.event_grid, induction.exercise_probabilities()

    def _value_on_one_tree(self, valuation: ValuationState, schedule: Schedule) -> Array:
        """The contract's value, with no extrapolation."""
        options, underlying, _ = self.induction(valuation, schedule).values()
        values = [] if options is None else [options[0]]
        if schedule.flows is not None and underlying is not None:
            values.append(underlying)
        elif schedule.flows is not None:
            values.append(schedule.flows.padded().value(valuation.log_discount))
        return total(values)

    def value(self, valuation: ValuationState, schedule: Schedule) -> Array:
        return self._value_on_one_tree(valuation, schedule)

    def error(self, valuation: ValuationState, schedule: Schedule) -> Array:
        """An estimate of the error in `value`, which is the sum of these terms:

        - refinement: a first-order error e makes trees of n and n/2 steps differ by e, and those of
          n/2 and n/4 by 2e. Two trees can agree by chance, so the larger estimate of e is taken,
          and doubled for safety. A tree of few steps is compared with those of 2n and 4n.
        - rounding: one rounding error of the notional for each step.
        """
        steps = self._steps(valuation.model, schedule)
        if steps >= _FEWEST_TO_COARSEN:
            counts, factor = (steps, steps // 2, steps // 4), _SAFETY_FACTOR
        else:  # doubling the steps changes the value by only e/2
            counts, factor = (steps, 2 * steps, 4 * steps), 2 * _SAFETY_FACTOR
        value, second, third = (self.with_steps(n).value(valuation, schedule) for n in counts)
        refinement = factor * jnp.maximum(jnp.abs(value - second), jnp.abs(second - third) / 2)
        rounding = steps * epsilon(value)
        return refinement + rounding
