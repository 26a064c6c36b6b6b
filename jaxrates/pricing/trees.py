"""The binomial and trinomial engines."""

import abc
import dataclasses
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxrates.curves.compounding import TreeCompounding, check_tree_compounding
from jaxrates.instruments.schedule import Schedule
from jaxrates.lattices import binomial, trinomial
from jaxrates.lattices.base import AbstractGrid
from jaxrates.lattices.motion import AbstractMotion, Affine, Factor, FirstOrder
from jaxrates.lattices.rooting import rooted
from jaxrates.lattices.tree import AbstractTree
from jaxrates.models.base import (
    AbstractAffineModel,
    AbstractBondModel,
    AbstractModel,
    AbstractTreeModel,
)
from jaxrates.models.factor import AbstractFactorModel
from jaxrates.models.origin import Origin
from jaxrates.numerics.inputs import check_choice
from jaxrates.numerics.piecewise import Piecewise
from jaxrates.numerics.scan import padding_for
from jaxrates.numerics.special import epsilon, safe_sqrt
from jaxrates.pricing.agenda import FLOW, PAUSE, SLICE, Agenda, around_jumps, exercises
from jaxrates.pricing.engine import AbstractGridEngine, check_count
from jaxrates.pricing.induction import Induction

MAX_STEPS = 100_000


class Clock(NamedTuple):
    """`steps` steps from `start` to `end`. A `grading` of 0 makes them equal, and 1 quadratic."""

    start: Array
    end: Array
    steps: int
    grading: Array | float = 0.0
    has_window: bool = False

    def times(self) -> Array:
        share = jnp.arange(self.steps + 1, dtype=self.start.dtype) / self.steps
        graded = share * (1 - self.grading * (1 - share))
        return (self.start + (self.end - self.start) * graded).at[-1].set(self.end)

    def pace(self, t: Array) -> Array:
        """The length of a step near time t."""
        span, g = self.end - self.start, self.grading
        elapsed = (t - self.start) / jnp.where(span > 0, span, 1)
        return span / self.steps * safe_sqrt((1 - g) ** 2 + 4 * g * elapsed + (g / self.steps) ** 2)


class AbstractTreeEngine(AbstractGridEngine):
    """A tree that stops at the last exercise date if it can, and otherwise at the last flow."""

    steps: int | None = eqx.field(static=True, default=None)
    smoothing: bool = eqx.field(static=True, default=True, kw_only=True)
    compounding: TreeCompounding | None = eqx.field(static=True, default=None, kw_only=True)
    branches: ClassVar[int]

    def complete(self) -> None:
        name = type(self).__name__
        self.steps = check_count(f"{name}'s steps", self.steps, 1, MAX_STEPS)
        check_choice(f"{name}'s smoothing", self.smoothing, (True, False))
        if self.compounding is not None:
            check_tree_compounding(self.compounding)

    def supports(self, model: AbstractModel, schedule: Schedule) -> bool:
        return isinstance(model, AbstractTreeModel) and schedule.perpetuity is None

    def chunk(self) -> int:
        return 128

    def compounding_for(self, model: AbstractModel) -> TreeCompounding:
        return self.compounding or model.rate_compounding()

    @abc.abstractmethod
    def grow(
        self, model: Any, root: Array, times: Array, clock: Clock, least_width: int = 0
    ) -> AbstractTree:
        """The tree on these times, not yet fitted, with at least so many nodes to either side."""

    @abc.abstractmethod
    def _grid(self, origin: Origin, agenda: Agenda, clock: Clock, rolls: bool) -> AbstractGrid: ...

    def _grading(self, first_exercise: Array) -> Array | float:
        return 0.0

    def _held(self, clock: Clock) -> Clock:
        return clock._replace(start=lax.stop_gradient(clock.start))

    def _steps(self, model: AbstractModel, schedule: Schedule) -> int:
        if self.steps is not None:
            return self.steps
        if model.lowest_state() > -jnp.inf:  # a rate that lingers at zero slows the convergence
            return 2400
        dense = any(rights.window or len(rights.times) > 120 for rights in schedule.rights)
        return 1600 if dense else 600

    def with_steps(self, steps: int) -> Self:
        return dataclasses.replace(self, steps=max(steps, 1))

    def induction(self, origin: Origin, schedule: Schedule) -> Induction:
        now = origin.t
        rolls = not schedule.rights or not isinstance(origin.model, AbstractBondModel)
        rights = exercises(schedule, now)
        events = [Agenda.of(schedule.basis.times, FLOW)] if rolls else []
        events += rights
        if self.smoothing:
            events += around_jumps(schedule, now, before=True)
            events += [] if rolls else around_jumps(schedule, now, before=False)

        end = jnp.max(jnp.concatenate([each.time for each in events]))
        grading: Array | float = 0.0
        if rights:
            first = jnp.min(jnp.concatenate([each.time for each in rights]))
            grading = self._grading((first - now) / jnp.where(end > now, end - now, 1))
        windows = any(each.window for each in schedule.rights)
        clock = Clock(now, end, self._steps(origin.model, schedule), grading, windows)
        count = clock.steps + 1 + sum(len(each.time) for each in events)
        idle = Agenda.of(jnp.full(padding_for(count), now), PAUSE)
        if isinstance(origin.model.noise(), Piecewise):
            # The error swings as a knot passes a slice, and theta would pick that up.
            clock = self._held(clock)
        agenda = Agenda.of(clock.times().at[0].set(now), SLICE).including(idle, *events)
        grid = self._grid(origin, agenda, clock, rolls)
        return Induction(grid, agenda, schedule, rolls, self.smoothing)

    def _plain_value(self, origin: Origin, schedule: Schedule) -> Array:
        options, underlying = self.induction(origin, schedule).values()
        if schedule.flows is None:
            return options[0]
        if underlying is None:
            underlying = schedule.flows.padded().value(origin.log_discount)
        return underlying + options[0]

    def value(self, origin: Origin, schedule: Schedule) -> Array:
        return self._plain_value(origin, schedule)

    def error(self, origin: Origin, schedule: Schedule) -> Array:
        steps = self._steps(origin.model, schedule)
        counts = (steps, steps // 2, steps // 4) if steps >= 8 else (steps, 2 * steps, 4 * steps)
        own, second, third = (self.with_steps(n).value(origin, schedule) for n in counts)
        # This assumes only the first order. Two trees can agree by chance, so a third has its say.
        change = jnp.maximum(jnp.abs(own - second), jnp.abs(second - third) / 2)
        return (2 if steps >= 8 else 4) * change + steps * epsilon(own)


class BinomialTree(AbstractTreeEngine):
    """Nelson and Ramaswamy's (1990) tree in `steps` equal steps, for any one-factor model.

    A node's rate holds for its whole step, as in Lyuu (2002), so the error is of first order.
    The price is NaN if a `Piecewise` volatility falls to about a quarter of its past level, since
    the nodes then no longer span the rate's range: use `TrinomialTree`.

    Args:
        steps: chosen from the contract's shape if left out.
        up_probability: of a node that has no drift. It also sets the spacing.
        compounding: of the nodes' rates, if not the model's own. "periodic" is once a step.
        smoothing: whether to correct for the kink that exercise makes.

    >>> model = jxr.CIR(r0=0.04, speed=0.2, level=0.04, sigma=0.1)
    >>> print(f"{jxr.price(model, jxr.ZeroBond(1), jxr.BinomialTree(steps=5)):.11f}")
    0.96083122952
    """

    up_probability: float = eqx.field(static=True, default=0.5, kw_only=True)
    branches: ClassVar[int] = 2

    def complete(self) -> None:
        super().complete()
        p = self.up_probability
        if not (isinstance(p, int | float) and 0 < p < 1):
            raise ValueError(
                f"up_probability must be a plain number between 0 and 1, but is {p!r}."
            )

    def grow(
        self, model: Any, root: Array, times: Array, clock: Clock, least_width: int = 0
    ) -> binomial.Binomial:
        width = max(binomial.half_width(model, clock.steps, self.up_probability), least_width)
        motion = FirstOrder(model, self.compounding_for(model))
        return binomial.Binomial.grow(motion, root, times, self.up_probability, width)

    def _grid(self, origin: Origin, agenda: Agenda, clock: Clock, rolls: bool) -> AbstractGrid:
        if origin.when == "later" and isinstance(origin.model, AbstractFactorModel):
            raise TypeError(
                f"BinomialTree cannot start {type(origin.model).__name__} from a given state. "
                "Use TrinomialTree, or read the nodes' term structures from lattice()."
            )
        times = clock.times().at[0].set(origin.t)
        tree = rooted(lambda root: self.grow(origin.model, root, times, clock), origin)
        return binomial.BinomialGrid(
            tree, agenda.time, agenda.kind == SLICE, origin.model.log_discount
        )


class TrinomialTree(AbstractTreeEngine):
    """Hull and White's (1994) tree in `steps` steps, and one more for each event.

    By default each step has the model's exact moments, and the error is of second order. Steps
    are equal, unless the first exercise is so early that they must crowd toward today to see it.
    A window is extrapolated from this tree and one of half the steps.

    Args:
        steps: chosen from the contract's shape if left out.
        moments: "first_order" gives the textbook's tree: equal steps, a mean of drift·dt, a
            variance of sigma²·dt, and branches that turn inward as early as they can.
        compounding: of the nodes' rates, if not the model's own. It needs first-order moments.
        smoothing: whether to correct for the kink that exercise makes, and to extrapolate.

    >>> model = jxr.Vasicek(r0=0.1, speed=0.1, level=0.1, sigma=0.02)
    >>> bond = jxr.Bond([3.5, 4, 4.5, 5], [0.05, 0.05, 0.05, 1.05])
    >>> put = jxr.BondOption(bond, jxr.European(3), strike=0.98, call=False)
    >>> print(f"{jxr.price(model, put, jxr.TrinomialTree(steps=200)):.6f}")
    0.008751
    """

    moments: Literal["exact", "first_order"] = eqx.field(static=True, default="exact", kw_only=True)
    branches: ClassVar[int] = 3

    def complete(self) -> None:
        super().complete()
        check_choice("TrinomialTree's moments", self.moments, ("exact", "first_order"))
        if self.compounding is not None and self.moments == "exact":
            raise ValueError(
                f"TrinomialTree's compounding={self.compounding!r} needs moments='first_order', "
                "since exact moments come with the model's own discounting."
            )

    def _motion(self, model: AbstractModel) -> AbstractMotion:
        if self.moments == "exact" and isinstance(model, AbstractAffineModel):
            return Affine(model)
        exact = self.moments == "exact" and isinstance(model, AbstractFactorModel)
        return (Factor if exact else FirstOrder)(model, self.compounding_for(model))

    def grow(
        self, model: Any, root: Array, times: Array, clock: Clock, least_width: int = 0
    ) -> trinomial.Trinomial:
        width = max(trinomial.half_width(clock.steps), least_width)
        sways = clock.has_window and self.smoothing and self.moments == "exact"
        return trinomial.Trinomial.grow(self._motion(model), root, times, clock.pace, width, sways)

    def _grading(self, first_exercise: Array) -> Array | float:
        return 0.0 if self.moments != "exact" else jnp.maximum(1 - 10 * first_exercise, 0) ** 2

    def _grid(self, origin: Origin, agenda: Agenda, clock: Clock, rolls: bool) -> AbstractGrid:
        model = origin.model

        def from_today() -> AbstractTree:
            lead = Clock(jnp.zeros_like(origin.t), origin.t, clock.steps)
            span = 2 * jnp.maximum(origin.t, clock.end - origin.t)
            times = jnp.concatenate([lead.times(), agenda.time])
            return self.grow(model, lead.start, times, Clock(lead.start, span, 2 * clock.steps))

        def grow(root: Array) -> trinomial.Trinomial:
            return self.grow(model, root, agenda.time, clock)

        if rolls or not isinstance(self._motion(model), Affine):
            tree = rooted(grow, origin, from_today)
        else:  # exact one-step bonds follow the curve so closely that an option needs no fit
            tree = dataclasses.replace(grow(origin.x), signed=self.smoothing)
        return trinomial.TrinomialGrid(tree, clock.pace)

    def _held(self, clock: Clock) -> Clock:
        start, end, grading = lax.stop_gradient((clock.start, clock.end, clock.grading))
        return clock._replace(start=start, end=end, grading=grading)

    def value(self, origin: Origin, schedule: Schedule) -> Array:
        fine, steps = self._plain_value(origin, schedule), self._steps(origin.model, schedule)
        if not (self.smoothing and steps > 1 and any(each.window for each in schedule.rights)):
            return fine
        coarse = self.with_steps(steps // 2)._plain_value(origin, schedule)
        return fine + (fine - coarse) * ((steps // 2) / (steps - steps // 2))
