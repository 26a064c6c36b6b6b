"""One market's fit from start to finish: bounds, starting points, optimiser and derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrates.calibration.driver import Outcome, minimise
from jaxrates.calibration.problem import Box, Problem, parameters_of, values_of
from jaxrates.calibration.scan import GRID, linearise, scan

Bounds = dict[str, tuple[Array, Array]]


class Solution(NamedTuple):
    unknowns: Array
    residuals: Array
    converged: Array
    steps: Array
    at_bound: Array
    determined: Array  # whether there were at least as many quotes as unknowns that affect them


def solve(problem: Problem, bounds: Bounds, optimizer: Any, max_steps: int) -> Solution:
    held = lax.stop_gradient(problem)
    widening, starts, needed, allowed = _starts(held, lax.stop_gradient(bounds))
    box = _box(problem, bounds, widening)
    held_box = lax.stop_gradient(box)

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        best, tried = state
        new = minimise(held, held_box.clip(starts[tried]), held_box, optimizer, max_steps)
        better = (tried == 0) | (new.point.loss < best.point.loss * (1 - 1e-9 * best.converged))
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), new, best), tried + 1

    def worth_another(state: tuple[Any, ...]) -> Array:
        best, tried = state
        doubtful = ~best.converged | jnp.any(jnp.array(held_box.touched(best.point.unknowns)))
        return (tried < needed) | ((tried < allowed) & doubtful)

    best: Outcome = lax.while_loop(worth_another, attempt, (Outcome.empty(held, starts[0]), 0))[0]

    # What no quote depends on keeps the user's value, wherever the search started.
    idle = jnp.diag(best.point.curvature) == 0
    unknowns = jnp.where(idle & best.converged, held_box.clip(_guess(held)), best.point.unknowns)
    low, high = held_box.touched(unknowns)
    determined = jnp.sum(held.market()[1] > 0) >= jnp.maximum(jnp.sum(~idle), 1)
    unknowns, residuals = _implicit(problem, box, unknowns, best.point.residuals, idle, low, high)
    return Solution(unknowns, residuals, best.converged, best.steps, low | high, determined)


def _guess(problem: Problem) -> Array:
    return problem.pack({name: values_of(problem.guess, name) for name in problem.free})


def _box(problem: Problem, bounds: Bounds, widening: Array | float) -> Box:
    pairs = {}
    for name, fit in parameters_of(type(problem.guess)).items():
        factor = widening if fit.follows_rates else 1
        pairs[name] = bounds.get(name, (fit.lower * factor, fit.upper * factor))
    return Box(*(problem.pack({name: pair[end] for name, pair in pairs.items()}) for end in (0, 1)))


def _starts(problem: Problem, bounds: Bounds) -> tuple[Any, Array, Any, Any]:
    """The factor on rates' bounds, the starting points, and how many must and may be tried."""
    fits = parameters_of(type(problem.guess))
    if not problem.separable() or sum(not fit.linear for fit in problem.fits()) not in GRID:
        typical = problem.pack({name: fit.typical for name, fit in fits.items()})
        return 1.0, jnp.stack([_guess(problem), typical]), 1, 2

    market = linearise(problem)
    # Whole multiples keep the bounds still under small changes of the quotes.
    extent = jnp.maximum(market.rates.max() / 0.125, market.rates.min() / -0.025)
    widening = jnp.ceil(jnp.fmax(extent, 1))
    starts, count = scan(
        problem, market, _box(problem, bounds, widening), _box(problem, bounds, 1.0)
    )
    if market.offset.size < problem.market()[0].size:  # the scan did not see every quote
        starts, count = jnp.vstack([_guess(problem), starts]), count + 1
    return widening, starts, count, count


@jax.custom_jvp
def _implicit(
    problem: Problem,
    box: Box,
    unknowns: Array,
    residuals: Array,
    idle: Array,
    low: Array,
    high: Array,
) -> tuple[Array, Array]:
    """The optimum and its residuals, made differentiable by the implicit function theorem.

    Unlike `lax.custom_root`, this traces the loss's Hessian only if a derivative is asked for.
    """
    return unknowns, residuals


@_implicit.defjvp
def _implicit_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    problem, box, _, _, idle, low, high = primals
    unknowns, residuals = _implicit(*primals)

    def optimality(problem: Problem, box: Box, unknowns: Array) -> Array:
        pinned = jnp.where(low, box.lower, jnp.where(high, box.upper, _guess(problem)))
        return jnp.where(low | high | idle, unknowns - pinned, jax.grad(problem.loss)(unknowns))

    _, drift = jax.jvp(lambda p, b: optimality(p, b, unknowns), (problem, box), tangents[:2])
    move = -jnp.linalg.solve(jax.jacfwd(optimality, 2)(problem, box, unknowns), drift)
    _, change = jax.jvp(Problem.residuals, (problem, unknowns), (tangents[0], move))
    return (unknowns, residuals), (move, change)
