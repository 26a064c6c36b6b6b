"""The one loop that runs an optax transformation on a least-squares problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrates.calibration.levenberg_marquardt import levenberg_marquardt
from jaxrates.calibration.problem import Point, Problem
from jaxrates.numerics.linear import matmul, minimise_in_box
from jaxrates.numerics.special import epsilon


class Box(NamedTuple):
    lower: Array
    upper: Array

    def clip(self, unknowns: Array) -> Array:
        return jnp.clip(unknowns, self.lower, self.upper)

    def touched(self, unknowns: Array) -> tuple[Array, Array]:
        """Which unknowns lie on their lower bound, and which on their upper."""
        slack = max(1e-9, 2 * epsilon(unknowns))
        width = jnp.minimum(self.upper - self.lower, 1) * 1e-9
        return (
            unknowns <= self.lower + width + slack * jnp.abs(self.lower),
            unknowns >= self.upper - width - slack * jnp.abs(self.upper),
        )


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


def _reachable_fall(point: Point, box: Box) -> Array:
    """How far one more Gauss-Newton step would lower the loss. It is zero at a bounded optimum.

    Slight damping discounts directions that the quotes do not determine.
    """
    room = (box.lower - point.unknowns, box.upper - point.unknowns)
    return minimise_in_box(point.curvature, point.gradient, *room, epsilon(point.loss) ** 0.5)[1]


def minimise(problem: Problem, start: Array, box: Box, optimizer: Any, max_steps: int) -> Outcome:
    """Run the optimiser until no step could help, and return the best point that it visited."""
    import optax  # slow to import, and only a fit needs it

    if optimizer is None:
        optimizer, chart = levenberg_marquardt(*box), _Chart(start, lambda u: u, 1.0)
    else:
        optimizer, chart = (
            optax.with_extra_args_support(optimizer),
            _whitened(problem.point(start), box),
        )

    market, weights = problem.market()
    size, rounding = jnp.sum(weights * market**2) / 2, epsilon(start)

    def negligible(fall: Array, loss: Array, digits: float) -> Array:
        # The loss itself is only known to the rounding of the quotes, times the residuals.
        noise = 64 * rounding * jnp.sqrt(size * loss) + (256 * rounding) ** 2 * size
        return fall <= 10**-digits * loss + 10 ** (-2 * digits) * size + noise

    def value_fn(params: Array, curvature: Array | None = None) -> Array:
        return problem.loss(chart.to_unknowns(params)) / chart.unit

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        params, state, best, _, steps = carry
        unknowns, pull_back = jax.vjp(chart.to_unknowns, params)
        point = problem.point(box.clip(unknowns))
        improved = point.loss < best.loss
        best = jax.tree.map(lambda new, old: jnp.where(improved, new, old), point, best)
        (grad,) = pull_back(point.gradient / chart.unit)
        extra = {"value": point.loss / chart.unit, "grad": grad, "value_fn": value_fn}
        updates, state = optimizer.update(grad, state, params, curvature=point.curvature, **extra)
        moved = optax.apply_updates(params, updates)
        return moved, state, best, _reachable_fall(best, box), steps + 1

    def unfinished(carry: tuple[Any, ...]) -> Array:
        _, _, best, fall, steps = carry
        done = jnp.isfinite(best.loss) & negligible(fall, best.loss, 12)
        hopeless = jnp.isinf(best.loss) & (steps >= 0)
        return ~done & ~hopeless & (steps < max_steps)

    nothing, _, steps = Outcome.empty(problem, start)
    carry = (chart.origin, optimizer.init(chart.origin), nothing, nothing.loss, steps)
    _, _, best, fall, steps = lax.while_loop(unfinished, advance, carry)
    # Where no quote responds at all, a zero gradient says nothing.
    responsive = jnp.trace(best.curvature) > rounding**2 * best.loss
    return Outcome(
        best, jnp.isfinite(best.loss) & responsive & negligible(fall, best.loss, 6), steps
    )
