"""The binomial and trinomial engines. `tree_engine.py` says how they price a Bermudan.

The binomial tree is of first order. It is grown in the Lamperti transform of the state, whose
diffusion is constant, so that it recombines (D. B. Nelson and K. Ramaswamy, "Simple binomial
processes as diffusion approximations in financial models", Review of Financial Studies 3, 1990).

The trinomial tree matches the mean and the variance of each step with three branches, and is of
second order where those moments are exact (J. Hull and A. White, "Numerical procedures for
implementing term structure models I: single-factor models", Journal of Derivatives 2, 1994).
"""

import dataclasses
import functools
from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxrates.core.inputs import check_choice
from jaxrates.curves.base import LogDiscount
from jaxrates.engines.american import has_american_period
from jaxrates.engines.event_grid import TIME_STEP, EventGrid
from jaxrates.engines.tree_engine import AbstractTreeEngine
from jaxrates.instruments.schedule import Schedule
from jaxrates.lattices.base import AbstractGrid
from jaxrates.lattices.step_moments import (
    AbstractTransitionMoments,
    AffineMoments,
    FirstOrderMoments,
    TransformedGaussianMoments,
)
from jaxrates.lattices.trees import binomial, gaussian, trinomial
from jaxrates.lattices.trees.clock import Clock
from jaxrates.lattices.trees.rooting import fitted_tree
from jaxrates.lattices.trees.tree import AbstractTree
from jaxrates.models.dynamics import Dynamics
from jaxrates.models.valuation_state import ValuationState
from jaxrates.numerics.workarounds import larger

_EARLY_EXERCISE_RATIO = 10
"""A trinomial's steps crowd toward today if its horizon is over so many times the first expiry.

Equal steps would leave such a date few nodes, but crowding lengthens the last steps. It was tuned.
"""


class BinomialTree(AbstractTreeEngine):
    """Nelson and Ramaswamy's (1990) tree in `steps` equal steps, for any one-factor model.

    A node's rate holds for its whole step, as in Lyuu (2002), so the error is of first order.
    The price is NaN if the nodes cannot span the rate's range: where a `Piecewise` volatility falls
    to about a fifth of its past level, or speed × horizon is below −1.5. Use `TrinomialTree` there.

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

    def _complete(self) -> None:
        super()._complete()
        p = self.up_probability
        if not (isinstance(p, int | float) and 0 < p < 1):
            raise ValueError(
                f"up_probability must be a plain number between 0 and 1, but is {p!r}."
            )

    def grow(
        self, model: Dynamics, root: Array, times: Array, clock: Clock, least_width: int = 0
    ) -> binomial.Binomial:
        width = max(binomial.half_width(model, clock.steps, self.up_probability), least_width)
        transition = FirstOrderMoments(model, self.compounding_for(model))
        return binomial.Binomial.grow(transition, root, times, self.up_probability, width)

    def _grid(
        self, valuation: ValuationState, event_grid: EventGrid, clock: Clock, rolls_underlying: bool
    ) -> AbstractGrid:
        if valuation.when == "later" and valuation.model.transformed_gaussian is not None:
            raise TypeError(
                f"BinomialTree cannot start {valuation.model.name} from a given state. "
                "Use TrinomialTree, or read the nodes' term structures from lattice()."
            )
        times = clock.times().at[0].set(valuation.t)
        tree = fitted_tree(lambda root: self.grow(valuation.model, root, times, clock), valuation)
        # This curve only carries an event's value across part of a step, so a flat one will do
        # where the model's own would be costly.
        today: LogDiscount = valuation.model.log_discount
        if ValuationState.today(valuation.model).solves_for_discounts:
            today = functools.partial(
                jnp.multiply, -valuation.model.short_rate(valuation.t, valuation.x)
            )
        return binomial.BinomialGrid(tree, event_grid.time, event_grid.kind == TIME_STEP, today)


class TrinomialTree(AbstractTreeEngine):
    """Hull and White's (1994) tree in `steps` steps, and one more for each event.

    By default each step has the model's exact moments, and the error is of second order. Steps
    are equal, unless the first exercise is so early that they must crowd toward today to see it.
    An American option is extrapolated from this tree and one of half the steps.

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

    def _complete(self) -> None:
        super()._complete()
        check_choice("TrinomialTree's moments", self.moments, ("exact", "first_order"))
        if self.compounding is not None and self.moments == "exact":
            raise ValueError(
                f"TrinomialTree's compounding={self.compounding!r} needs moments='first_order', "
                "since exact moments come with the model's own discounting."
            )

    def _transition(self, model: Dynamics) -> AbstractTransitionMoments:
        """The moments of one step: exact if that was asked for and the model has them."""
        if self.moments == "exact" and model.transition is not None:
            return AffineMoments(model)
        exact = self.moments == "exact" and model.transformed_gaussian is not None
        return (TransformedGaussianMoments if exact else FirstOrderMoments)(
            model, self.compounding_for(model)
        )

    def grow(
        self, model: Dynamics, root: Array, times: Array, clock: Clock, least_width: int = 0
    ) -> trinomial.Trinomial:
        width = max(trinomial.half_width(clock.steps), least_width)
        # Nodes that drift to and fro keep an American's boundary from putting a ripple in gamma.
        sways = clock.has_american_period and self.smoothing and self.moments == "exact"
        return trinomial.Trinomial.grow(
            self._transition(model), root, times, clock.step_length, width, sways
        )

    def _grading(self, first_exercise: Array) -> Array | float:
        if self.moments != "exact":
            return 0.0
        return larger(1 - _EARLY_EXERCISE_RATIO * first_exercise, 0) ** 2

    def _grid(
        self, valuation: ValuationState, event_grid: EventGrid, clock: Clock, rolls_underlying: bool
    ) -> AbstractGrid:
        model = valuation.model

        def from_today() -> AbstractTree:
            """A tree that starts today, on which to fit the curve if the valuation is later."""
            lead = Clock(jnp.zeros_like(valuation.t), valuation.t, clock.steps)
            span = 2 * larger(valuation.t, clock.end - valuation.t)
            times = jnp.concatenate([lead.times(), event_grid.time])
            return self.grow(model, lead.start, times, Clock(lead.start, span, 2 * clock.steps))

        def grow(root: Array) -> trinomial.Trinomial:
            return self.grow(model, root, event_grid.time, clock)

        if rolls_underlying or not isinstance(self._transition(model), AffineMoments):
            tree = fitted_tree(grow, valuation, from_today)
        else:  # exact one-step bonds follow the curve so closely that an option needs no fit
            tree = dataclasses.replace(grow(valuation.x), signed=self.smoothing)
        if isinstance(tree.transition, AffineMoments) and not tree.is_bounded:
            return gaussian.GaussianGrid(tree, clock.step_length)
        return trinomial.TrinomialGrid(tree, clock.step_length)

    def _frozen(self, clock: Clock) -> Clock:
        start, end, grading = lax.stop_gradient((clock.start, clock.end, clock.grading))
        return clock._replace(start=start, end=end, grading=grading)

    def value(self, valuation: ValuationState, schedule: Schedule) -> Array:
        """The tree's value, with Richardson extrapolation if exercise is American.

        Exercise at only n steps loses about c/n. With a second tree of m = n/2 steps,
        V = V(n) + (V(n) − V(m))·m/(n − m) cancels that.
        """
        fine = self._value_on_one_tree(valuation, schedule)
        steps = self._steps(valuation.model, schedule)
        if not (self.smoothing and steps > 1 and has_american_period(schedule)):
            return fine
        fewer = steps // 2
        coarse = self.with_steps(fewer)._value_on_one_tree(valuation, schedule)
        return fine + (fine - coarse) * (fewer / (steps - fewer))
