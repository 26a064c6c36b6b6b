"""The one loop that runs an optax transformation on a least-squares problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrates.calibration.optimizers import Optimizer
from jaxrates.calibration.problem import Box, Point, Problem
from jaxrates.calibration.trust_region import trust_region
from jaxrates.numerics.linalg.linear import matmul, minimise_in_box
from jaxrates.numerics.linalg.small_matrices import picked, placed
from jaxrates.numerics.special import epsilon


class Outcome(NamedTuple):
    point: Point
    converged: Array
    steps: Array

    @classmethod
    def empty(cls, problem: Problem, start: Array) -> "Outcome":
        """Worse than any real outcome."""
        zero, worst = jnp.zeros_like(start), jnp.asarray(jnp.inf, start.dtype)
        point = Point(start, problem.market()[0] * jnp.nan, worst, zero, jnp.outer(zero, zero))
        return cls(point, jnp.asarray(False), jnp.asarray(-1))


class _Chart(NamedTuple):
    """The coordinates in which an optimiser works, and the unit in which it sees the loss."""

    origin: Array
    to_unknowns: Callable[[Array], Array]
    unit: Array | float


def _whitened(start: Point, box: Box) -> _Chart:
    """Coordinates with no bounds, in which the loss starts as a round bowl about one unit deep.

    So a general optimiser needs to know nothing of bounds, and its usual learning rates suit.
    A sine folds the line onto each interval, and can reach its ends.
    """
    middle, half = (box.upper + box.lower) / 2, (box.upper - box.lower) / 2
    # Exactly on a bound the gradient would vanish, whether or not that is the place to be.
    inside = 1 - max(1e-10, 8 * epsilon(half))
    angle = jnp.arcsin(jnp.clip((start.unknowns - middle) / half, -inside, inside))
    angle = jnp.where(half > 0, angle, 0)
    stretch, unit = half * jnp.cos(angle), 2 * start.loss + jnp.finfo(half.dtype).tiny
    metric = start.curvature * jnp.outer(stretch, stretch)
    folding = jnp.abs(start.gradient * half * jnp.sin(angle))
    metric += jnp.diag(folding + epsilon(half) ** 0.6 * jnp.diag(metric) + unit)
    axes = jnp.linalg.inv(jnp.linalg.cholesky(metric / unit)).T
    return _Chart(
        jnp.zeros_like(angle), lambda u: middle + half * jnp.sin(angle + matmul(axes, u)), unit
    )


def _default_optimizer(problem: Problem, box: Box) -> Any:
    fits = problem.fits()
    knees = jnp.asarray([fit.knee ** (1 + fit.squared) for fit in fits], box.lower.dtype)
    linear = np.array([problem.separable() and fit.linear for fit in fits])
    (which,) = np.nonzero(linear)

    def settle(unknowns: Array) -> Array:
        if not which.size:
            return unknowns
        point = problem.point(unknowns, linear_only=True)
        lower, upper = (picked(bound - unknowns, which) for bound in box)
        step, _ = minimise_in_box(
            point.curvature, point.gradient, lower, upper, 16 * epsilon(unknowns)
        )
        step = jnp.where(jnp.isfinite(point.loss), step, 0)  # the next call rejects such a point
        return box.clip(unknowns + placed(step, linear))

    return trust_region(box, knees, linear, settle)


class _Run(NamedTuple):
    params: Any
    state: Any
    best: Point
    fall: Array  # in the loss, that one more step from the best point could bring
    steps: Array
    fruitless: Array  # steps since the last improvement


def minimise(problem: Problem, start: Array, box: Box, optimizer: Any, max_steps: Any) -> Outcome:
    """Run the optimiser until no step could help, and return the best point that it visited."""
    if optimizer is None:
        optimizer, patience = Optimizer(_default_optimizer(problem, box)), 8
        chart = _Chart(start, lambda params: params, 1.0)
    else:
        optimizer, patience = Optimizer.of(optimizer, start), max_steps
        chart = _whitened(problem.point(start), box)

    market, weights = problem.market()
    size, rounding = jnp.sum(weights * market**2) / 2, epsilon(start)

    def reachable_fall(point: Point) -> Array:
        """Zero at a bounded optimum. The damping is about the curvature that Gauss-Newton omits."""
        damping = 0.01 * jnp.sqrt(point.loss / (size + point.loss + rounding**2)) + 64 * rounding
        lower, upper = (bound - point.unknowns for bound in box)
        return minimise_in_box(point.curvature, point.gradient, lower, upper, damping)[1]

    def close(run: _Run, tolerance: float, exact: float) -> Array:
        """Whether the fall is that small a part of the loss, or of the quotes' own size."""
        loss = run.best.loss
        # The loss itself is only known to the rounding of the quotes, times the residuals.
        noise = 16 * rounding * jnp.sqrt(size * loss) + (64 * rounding) ** 2 * size
        return jnp.isfinite(loss) & (run.fall <= tolerance * loss + exact * size + noise)

    def loss(params: Array) -> Array:
        return problem.loss(chart.to_unknowns(params)) / chart.unit

    def advance(run: _Run) -> _Run:
        unknowns, pull_back = jax.vjp(chart.to_unknowns, optimizer.position(run.params))
        point = problem.point(box.clip(unknowns))
        best, fall, fruitless = lax.cond(
            point.loss < run.best.loss,
            lambda: (point, reachable_fall(point), 0 * run.fruitless),
            lambda: (run.best, run.fall, run.fruitless + 1),
        )
        run = _Run(run.params, run.state, best, fall, run.steps + 1, fruitless)

        def step() -> tuple[Any, Any]:
            (grad,) = pull_back(point.gradient / chart.unit)
            value = point.loss / chart.unit
            return optimizer.step(run.params, run.state, loss, value, grad, point.curvature)

        params, state = lax.cond(unfinished(run), step, lambda: (run.params, run.state))
        return run._replace(params=params, state=state)

    def unfinished(run: _Run) -> Array:
        hopeless = (jnp.isinf(run.best.loss) & (run.steps >= 0)) | (run.fruitless > patience)
        return ~close(run, 1e-9, 0) & ~hopeless & (run.steps < max_steps)

    nothing, _, steps = Outcome.empty(problem, start)
    params, state = optimizer.init(chart.origin)
    run = _Run(params, state, nothing, nothing.loss, steps, 0 * steps)
    run = lax.while_loop(unfinished, advance, run)
    # Where no quote responds at all, a zero gradient says nothing.
    responsive = jnp.trace(run.best.curvature) > rounding**2 * run.best.loss
    return Outcome(run.best, responsive & close(run, 1e-6, 1e-12), run.steps)
