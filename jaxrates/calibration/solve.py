"""One market's calibration, from start to finish.

A calibration is bounded nonlinear least squares in a vector x of unknowns:

    minimise  L(x) = ½ Σ wᵢ·rᵢ(x)²  over  lower ≤ x ≤ upper,   rᵢ = model's quote − market's quote.

`calibrate` checks its arguments, builds a `Problem` for each market, and calls `solve`:

1. Unknowns (`problem.py`). The parameters that are not fixed are packed into x. The `Problem` gives
   the residuals r, the loss L, its gradient JᵀWr and its Gauss-Newton Hessian JᵀWJ, where J is
   ∂r/∂x and W holds the weights.
2. Bounds (`bounds.py`). They are the user's, or else those that the model declares.
3. Starting points (`starting_points.py`). A fit to the yield curve has several local minima, so it
   begins with a global search: a grid search if ln P is linear in all but one or two parameters,
   and otherwise a multi-start. A fit to options alone begins at the user's guess.
4. Local minimisation (`driver.py`). From each start, the optimiser runs until a Gauss-Newton step
   predicts no worthwhile reduction in L. By default it is a Levenberg-Marquardt trust region with
   variable projection. The lowest minimum wins.
5. Derivatives (this file). Steps 3 and 4 run under `stop_gradient`. The optimum solves F(x, p) = 0,
   where p is the quotes, the curve and the fixed parameters, and

       Fⱼ = ∂L/∂xⱼ        for an unknown that is between its bounds,
       Fⱼ = xⱼ − bound    for one that is on a bound,
       Fⱼ = xⱼ − guess    for an idle one, on which no quote depends.

   The implicit function theorem then gives dx = −(∂F/∂x)⁻¹·∂F/∂p·dp, with the exact Hessian of L.

`result.py` then turns the `Solution` into a `Calibration`, and flags what is doubtful in it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxrates.calibration.bounds import Bounds
from jaxrates.calibration.driver import Outcome, Transformation, minimise
from jaxrates.calibration.lanes import call_in_lanes
from jaxrates.calibration.parameters import is_function
from jaxrates.calibration.problem import Problem
from jaxrates.calibration.starting_points import starting_points
from jaxrates.numerics.linalg.small_matrices import diagonal_of
from jaxrates.numerics.solvers.box import Box
from jaxrates.numerics.solvers.implicit import Linearised, implicit_root, with_derivatives_of

_TIE = 1e-9
"""The share of the loss by which a later start must beat a converged one.

The driver stops within this share of a minimum, so a smaller gain may be the same minimum again.
"""


class Solution(NamedTuple):
    """The best fit to one market. Only `unknowns` and `residuals` have derivatives."""

    unknowns: Float[Array, " unknowns"]
    residuals: Float[Array, " quotes"]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    at_bound: Bool[Array, " unknowns"]
    has_enough_quotes: Bool[Array, ""]  # at least as many as there are unknowns that affect them
    hessian: Float[Array, "unknowns unknowns"]  # Gauss-Newton's, JᵀWJ


def solve(
    problem: Problem,
    bounds: Bounds,
    optimizer: "Transformation | None",
    max_steps: int,
    lanes: int | None = None,
) -> Solution:
    """The best fit within the user's `bounds`, differentiable in everything that defines it.

    A batch searches `lanes` markets at a time, as `lanes.py` explains, or else all of them.
    """
    frozen, frozen_bounds = lax.stop_gradient((problem, bounds))
    starts = call_in_lanes(lambda: starting_points(frozen, frozen_bounds), lanes)
    box = problem.box(bounds, starts.widening)
    frozen_box = lax.stop_gradient(box)

    def try_next_start(state: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        best, tried = state
        start = frozen_box.clip(starts.points[tried])
        # A batch comes here if any of its markets needs to. The others are given no lane.
        steps = max_steps if lanes is None else jnp.where(needs_another_start(state), max_steps, -1)
        new = minimise(frozen, start, frozen_box, optimizer, steps, lanes)
        better = (tried == 0) | (new.point.loss < best.point.loss * (1 - _TIE * best.converged))
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), new, best), tried + 1

    def needs_another_start(state: tuple[Outcome, Array]) -> Array:
        best, tried = state
        doubtful = ~best.converged | jnp.any(jnp.array(frozen_box.touched(best.point.unknowns)))
        return (tried < starts.required) | ((tried < starts.allowed) & doubtful)

    nothing_yet: PyTree = Outcome.empty(frozen, starts.points[0]), 0
    best, _ = lax.while_loop(needs_another_start, try_next_start, nothing_yet)

    # An idle unknown keeps the user's value, wherever the winning start had put it.
    idle = diagonal_of(best.point.hessian) == 0
    guess = frozen_box.clip(frozen.start())
    unknowns = jnp.where(idle & best.converged, guess, best.point.unknowns)
    at_lower, at_upper = frozen_box.touched(unknowns)
    has_enough_quotes = frozen.quote_count() >= jnp.maximum(_count(frozen, ~idle), 1)

    active_set = _ActiveSet(problem, box, idle, at_lower, at_upper)
    unknowns = implicit_root(_optimality_conditions, _solve_linearised, unknowns, active_set)
    return Solution(
        unknowns=unknowns,
        residuals=with_derivatives_of(_residuals, best.point.residuals, (problem, unknowns)),
        converged=best.converged,
        steps=best.steps,
        at_bound=at_lower | at_upper,
        has_enough_quotes=has_enough_quotes,
        hessian=best.point.hessian,
    )


def _count(problem: Problem, marked: Bool[Array, " unknowns"]) -> Int[Array, ""]:
    """How many unknowns are marked, where all of a function's weights count as one."""
    if not problem.fits_a_function():
        return marked.sum()
    counts = [
        part.any() if is_function(problem.guess, name) else part.sum()
        for name, part in problem.split(marked).items()
    ]
    return jnp.stack(counts).sum()


class _ActiveSet(NamedTuple):
    """A problem, and which of its unknowns are idle or on a bound at the optimum."""

    problem: Problem
    box: Box
    idle: Bool[Array, " unknowns"]
    at_lower: Bool[Array, " unknowns"]
    at_upper: Bool[Array, " unknowns"]


def _optimality_conditions(unknowns: Array, active_set: _ActiveSet) -> Float[Array, " unknowns"]:
    """F(x, p): the loss's slope in each free unknown, and each other's distance from its pin."""
    problem, box, idle, at_lower, at_upper = active_set
    pin = jnp.where(at_lower, box.lower, jnp.where(at_upper, box.upper, problem.start()))
    return jnp.where(at_lower | at_upper | idle, unknowns - pin, jax.grad(problem.loss)(unknowns))


def _solve_linearised(conditions: Linearised, right: Array) -> Float[Array, " unknowns"]:
    """(∂F/∂x)⁻¹·right, or NaN where the optimum is not one point and so has no derivative."""
    problem, _, idle, at_lower, at_upper = conditions.parameters
    move = jnp.linalg.solve(conditions.matrix(), right)
    if problem.fits_a_function():  # whose weights are allowed to outnumber the quotes
        is_unique = jnp.sum(~(at_lower | at_upper | idle)) <= problem.quote_count()
        move = move * jnp.where(is_unique, 1, jnp.nan).astype(move.dtype)
    return move


def _residuals(problem_and_unknowns: tuple[Problem, Array]) -> Float[Array, " quotes"]:
    return Problem.residuals(*problem_and_unknowns)
