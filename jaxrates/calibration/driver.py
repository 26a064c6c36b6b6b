"""The loop that runs an optax transformation on a calibration, and decides when it has converged.

Every optimiser is judged by one test. With the gradient g and the Gauss-Newton Hessian H at the
best point so far, the predicted reduction is

    max of  −(g·s + ½ s·H·s)  over the steps s that stay within the bounds.

It is zero at a bounded optimum, whatever the unknowns' scales. The loop ends when it is a
negligible share of the loss, when the loss has stalled, or after `max_steps`.

The default optimiser is a trust region with variable projection: after each step, the unknowns in
which ln P is linear are solved for, given the others (G. Golub and V. Pereyra, "The differentiation
of pseudo-inverses and nonlinear least squares problems whose variables separate", SIAM Journal on
Numerical Analysis 10, 1973). Quotes are only nearly linear in ln P, so here that solve is one
Gauss-Newton step. A user's optimiser runs in the coordinates of `reparametrisation.py`.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxrates.calibration import reparametrisation
from jaxrates.calibration.lanes import while_loop_in_lanes
from jaxrates.calibration.problem import Point, Problem
from jaxrates.numerics.linalg.small_matrices import picked, placed
from jaxrates.numerics.solvers.box import Box, minimise_in_box
from jaxrates.numerics.solvers.optax_adapter import Optimizer
from jaxrates.numerics.solvers.trust_region import trust_region
from jaxrates.numerics.special import epsilon

if TYPE_CHECKING:
    import optax  # slow to import, and only a fit needs it

Transformation: TypeAlias = "optax.GradientTransformation"

# These constants are tuned. The tolerances trade steps for digits of the optimum.
_STOP_AT = 1e-9
"""The predicted reduction, as a share of the loss, at which the loop stops."""
_CONVERGED_AT = 1e-6
"""The looser share at which a fit counts as converged, even if it stalled or ran out of steps."""
_EXACT_FIT = 1e-12
"""A share of ½ Σ w·quote² that counts as converged too: it moves the quotes by a millionth."""
_MOST_STALLS = 8
"""Failed steps in a row that the default optimiser may take. Each shrinks its trust region."""
_OMITTED_HESSIAN = 0.01
"""The damping of the convergence test, per unit of the residuals' size relative to the quotes'.

Gauss-Newton omits Σ w·r·∇²r, which grows with the residuals r. Without a stand-in for that term, a
nearly singular H would predict a reduction that no step can bring.
"""
_FEW_ROUNDINGS, _MANY_ROUNDINGS = 16, 64
"""Margins, in rounding errors. Less lets noise pass for progress, and more stops a fit early."""


class Outcome(NamedTuple):
    """The best point that one run of the optimiser visited."""

    point: Point
    converged: Bool[Array, ""]
    steps: Int[Array, ""]

    @classmethod
    def empty(cls, problem: Problem, start: Array) -> "Outcome":
        """A placeholder with an infinite loss, and −1 steps since even the start is not valued."""
        zero, worst = jnp.zeros_like(start), jnp.asarray(jnp.inf, start.dtype)
        point = Point(start, problem.market()[0] * jnp.nan, worst, zero, jnp.outer(zero, zero))
        return cls(point, jnp.asarray(False), jnp.asarray(-1))


class _Run(NamedTuple):
    """What the loop carries from step to step."""

    params: PyTree  # the next trial, in the optimiser's coordinates
    state: PyTree  # the optimiser's own
    best: Point
    predicted_reduction: Float[Array, ""]  # from the best point
    steps: Int[Array, ""]
    stall_count: Int[Array, ""]  # steps since the loss last fell


def minimise(
    problem: Problem,
    start: Float[Array, " unknowns"],
    box: Box,
    transformation: "Transformation | None",
    max_steps: Array | int,
    lanes: int | None = None,
) -> Outcome:
    """Run an optimiser, or the default one if it is None, until no step could help.

    If `max_steps` is −1, not even the start is valued. A batch steps `lanes` markets at a time.
    """
    is_default = transformation is None
    fits = problem.fits()
    is_projected = np.array([is_default and problem.fits_the_curve() and f.linear for f in fits])
    most_stalls: Array | int
    if is_default:
        knees = jnp.asarray(problem.knees(), start.dtype)
        optimizer, most_stalls = Optimizer(trust_region(box, knees, is_projected)), _MOST_STALLS
        coordinates = reparametrisation.identity(start)
    else:  # an optimiser with momentum may climb for a long time, and then do better
        optimizer, most_stalls = Optimizer.of(transformation, start), max_steps
        coordinates = reparametrisation.whitened(problem.point(start), box)

    market, weights = problem.market()
    market_size = jnp.sum(weights * market**2) / 2  # the loss of a model whose quotes are all zero
    rounding = epsilon(start)
    no_point, _, no_steps = Outcome.empty(problem, start)

    def predicted_reduction(point: Point) -> Array:
        relative_residual = jnp.sqrt(point.loss / (market_size + point.loss + rounding**2))
        damping = _OMITTED_HESSIAN * relative_residual + _MANY_ROUNDINGS * rounding
        lower, upper = (bound - point.unknowns for bound in box)
        return minimise_in_box(
            point.hessian, point.gradient, lower, upper, damping, is_convex=True
        )[1]

    def is_within(run: _Run, of_loss: float, of_market: float) -> Array:
        """Whether the predicted reduction is within these shares of the loss and the market."""
        loss = run.best.loss
        # A rounding error δ in the quotes moves the loss by about Σ w·(r·δ + δ²/2).
        linear = _FEW_ROUNDINGS * rounding * jnp.sqrt(market_size * loss)
        noise = linear + (_MANY_ROUNDINGS * rounding) ** 2 * market_size
        negligible = of_loss * loss + of_market * market_size + noise
        return jnp.isfinite(loss) & (run.predicted_reduction <= negligible)

    def is_unfinished(run: _Run) -> Array:
        has_invalid_start = jnp.isinf(run.best.loss) & (run.steps >= 0)
        is_hopeless = has_invalid_start | (run.stall_count > most_stalls)
        return ~is_within(run, _STOP_AT, 0) & ~is_hopeless & (run.steps < max_steps)

    def scaled_loss(params: Array) -> Array:
        return problem.loss(coordinates.to_unknowns(params)) / coordinates.loss_unit

    def advance(run: _Run) -> _Run:
        """Value the trial, keep it if it is the best so far, and ask the optimiser for the next."""
        unknowns, pull_back = jax.vjp(coordinates.to_unknowns, optimizer.position(run.params))
        point = _projected(problem, box.clip(unknowns), box, is_projected, is_start=run.steps < 0)
        best, reduction, stall_count = jax.tree.map(
            functools.partial(jnp.where, point.loss < run.best.loss),
            (point, predicted_reduction(point), 0),
            (run.best, run.predicted_reduction, run.stall_count + 1),
        )
        params = point.unknowns if is_projected.any() else run.params
        run = _Run(params, run.state, best, reduction, run.steps + 1, stall_count)

        def step() -> tuple[PyTree, PyTree]:
            (grad,) = pull_back(point.gradient / coordinates.loss_unit)
            value = point.loss / coordinates.loss_unit
            return optimizer.step(run.params, run.state, scaled_loss, value, grad, point.hessian)

        params, state = lax.cond(is_unfinished(run), step, lambda: (run.params, run.state))
        return run._replace(params=params, state=state)

    params, state = optimizer.init(coordinates.start)
    run = _Run(params, state, no_point, no_point.loss, no_steps, 0 * no_steps)
    run = while_loop_in_lanes(is_unfinished, advance, run, lanes)
    # Where no quote responds to any unknown, a zero gradient is no sign of an optimum.
    is_responsive = jnp.trace(run.best.hessian) > rounding**2 * run.best.loss
    return Outcome(run.best, is_responsive & is_within(run, _CONVERGED_AT, _EXACT_FIT), run.steps)


def _projected(
    problem: Problem, trial: Array, box: Box, is_linear: np.ndarray, is_start: Array
) -> Point:
    """The point after a Gauss-Newton step in the linear unknowns alone, which spares the start.

    The points before and after that step are two turns of one loop, so the model is compiled once.
    """
    if not is_linear.any():
        return problem.point(trial)
    linear = np.flatnonzero(is_linear)

    def turn(_: Array, state: tuple[Array, Point]) -> tuple[Array, Point]:
        # The nonlinear unknowns are the same in both turns. Taking them from outside the loop lets
        # the compiler do their work, which is most of a bond's, only once.
        choices = zip(is_linear, state[0], trial, strict=True)
        point = problem.point(jnp.stack([new if moves else old for moves, new, old in choices]))
        # In the linear unknowns Gauss-Newton omits next to nothing, so only rounding is damped.
        step, _ = minimise_in_box(
            picked(picked(point.hessian, linear).T, linear),
            picked(point.gradient, linear),
            picked(box.lower - point.unknowns, linear),
            picked(box.upper - point.unknowns, linear),
            _FEW_ROUNDINGS * epsilon(trial),
            is_convex=True,
        )
        step = jnp.where(jnp.isfinite(point.loss) & ~is_start, step, 0)
        return box.clip(point.unknowns + placed(step, is_linear)), point

    return lax.fori_loop(0, 2, turn, (trial, Outcome.empty(problem, trial).point))[1]
