"""Options on a compounded rate, on the finite-difference grid of one factor.

The payoff (a·exp(I) + b)⁺ depends on I = ∫r dt over the period, which is no part of the state. So
the induction goes back through the period with, in each state, the zero bond P to its end and the
first three cumulants μ, v and κ of the integral that is still to come. Over a step that earns ρ,
with δ = μ′ − E[μ′] the surprise in the next mean,

    μ = ρ + E[μ′],    v = E[v′] + E[δ²],    κ = E[κ′] + 3·E[δ·v′] + E[δ³].

At the period's start, the growth exp(I) has the forward value 1/P. Relative to that it is taken to
be a displaced lognormal, 1 + c·(L − 1), which matches its variance u = e^v − 1 and its skewness

    γ = (u²·(3 + u) + e^(3v)·(e^κ − 1))/u^1.5,
    η³ + 3η = γ,    c = √u/η,    Var ln L = ln(1 + η²).

The option is then Black's. That is exact in a Gaussian model, where c = 1, and otherwise errs only
in the fourth and higher moments of one period's interest. It then rolls back like any value.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxrates.engines.arrears import rows_of
from jaxrates.engines.period_grid import PeriodGrid
from jaxrates.instruments.schedule import Flows, Schedule
from jaxrates.lattices.pde.bond_tables import LEAST_TABLE_SPREAD
from jaxrates.lattices.pde.mesh_table import MeshTable
from jaxrates.lattices.pde.solver import Solver
from jaxrates.lattices.pde.time_stepping import AbstractDifferenceGrid
from jaxrates.models.ornstein_uhlenbeck import Moments
from jaxrates.models.valuation_state import ValuationState
from jaxrates.numerics.scan import checkpointed_scan
from jaxrates.numerics.special import normal_cdf
from jaxrates.numerics.workarounds import clamped, larger, smaller

_LEAST_VARIANCE = 1e-14
"""With less variance than this left in its integral, an option is worth its intrinsic value."""

_LARGEST_SCALE = 8
"""The limit on the size of c, which is infinite where there is no skew.

Black's formula loses as many roundings. The skewness that it lets in, 3·√u/c, is negligible.
"""

_SECANT = 0.01
"""The move in the state over which the drift's slope is taken, since a tangent may be infinite."""

_MOST_REVERSION = 8.0
"""The limit on speed × period in the continuity correction. A step then reverts by 63% at most."""

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)


class _Carried(NamedTuple):
    """What is held at each node. `value` is P within the period, and the option before it."""

    value: Float[Array, " nodes"]
    mean: Float[Array, " nodes"]
    variance: Float[Array, " nodes"]
    third: Float[Array, " nodes"]


def strips_on_grids(
    solver: Solver, valuation: ValuationState, schedule: Schedule
) -> Float[Array, " grids"]:
    """The holder's value of all the schedule's strips, on each of the solver's grids."""
    flows, owners = rows_of(schedule)
    option = jax.checkpoint(lambda payoff: _option_on_grids(solver, valuation, payoff))
    return jnp.sum(owners[:, None] * lax.map(option, flows), axis=0)


def _option_on_grids(
    solver: Solver, valuation: ValuationState, payoff: Flows
) -> Float[Array, " grids"]:
    """One option's value, on grids whose mesh suits its own period."""
    period = PeriodGrid.of(solver, valuation, *payoff.times)

    def on_grid(grid: AbstractDifferenceGrid) -> Array:
        return grid.at_initial_state(_rolled_back(grid, valuation, period, payoff))

    return solver.on_each_grid(on_grid, valuation, period.times, payoff.times[1])


def option_as_period_begins(solver: Solver, valuation: ValuationState, payoff: Flows) -> MeshTable:
    """One option's value in every state at the start of its period, from a solver's two grids."""
    period = PeriodGrid.of(solver, valuation, *payoff.times)

    def on_grid(grid: AbstractDifferenceGrid) -> MeshTable:
        mesh = jax.tree.map(lambda column: column[period.first], grid.points.mesh)
        values = _rolled_back(grid.in_every_state(), valuation, period, payoff, stops=True)
        return MeshTable(mesh, values)

    layout = valuation, period.times, payoff.times[1], LEAST_TABLE_SPREAD
    meshes, values = solver.on_each_grid(on_grid, *layout)
    mesh = jax.tree.map(lambda each: each[0], meshes)
    return MeshTable(mesh, solver.richardson(solver.on_coarse_nodes(values)))


def _rolled_back(
    grid: AbstractDifferenceGrid,
    valuation: ValuationState,
    period: PeriodGrid,
    payoff: Flows,
    *,
    stops: bool = False,
) -> Float[Array, " nodes"]:
    """One option's value at the grid's first time or, if it `stops`, at its period's start."""
    variance_scale, third_scale = _continuity_corrections(valuation, period)

    def step(later: _Carried, item: tuple[PyTree, Array, Array]) -> tuple[_Carried, None]:
        point, index, least_discount = item
        earlier = _step_back(grid, point, later, least_discount)
        at_end = _Carried(grid.cash(point), *np.zeros(3, later.value.dtype))
        now = jax.tree.map(lambda *both: jnp.where(index >= period.last, *both), at_end, earlier)
        option = skewed_black(
            payoff.amounts[0] * grid.cash(point),
            payoff.amounts[1] * now.value,
            variance_scale * now.variance,
            third_scale * now.third,
        )
        value = jnp.where(index == period.first, option, now.value)
        if stops:
            value = jnp.where(index < period.first, later.value, value)
        return now._replace(value=value), None

    blank = _Carried(*jnp.zeros((4, *grid.shape), period.times.dtype))
    items = grid.points, period.indices(), period.least_discounts()
    return checkpointed_scan(step, blank, items, reverse=True)[0].value


def _step_back(
    grid: AbstractDifferenceGrid, point: PyTree, later: _Carried, least_discount: Array
) -> _Carried:
    """The value and the cumulants at a point, from those at the next."""
    # Measuring the mean from that at the middle node keeps the powers' digits.
    mean = later.mean - lax.stop_gradient(grid.at_initial_state(later.mean))
    powers = mean, later.variance + mean**2, later.third + 3 * mean * later.variance + mean**3
    first, second, third = jax.vmap(grid.expectation, (None, 0))(point, jnp.stack(powers))
    both = jnp.stack([later.value, jnp.ones_like(later.value)])
    value, discount = jax.vmap(grid.step_back, (None, 0))(point, both)
    return _Carried(
        value=value,
        mean=first - jnp.log(larger(discount, least_discount)),
        variance=second - first**2,
        third=third - 3 * first * second + 2 * first**3,
    )


def _continuity_corrections(valuation: ValuationState, period: PeriodGrid) -> list[Array]:
    """What turns each cumulant of the interest that is set as each step starts into that of ∫r dt.

    A shock at time t moves the integral by B = (1 − exp(−speed·(end − t)))/speed, where the speed
    is the drift's slope near today's state. Over the steps it counts only from the step's end. The
    second cumulant has the square of B, and the third has its fourth power.
    """
    start, end = period.times[period.first], period.times[period.last]
    now = period.times[0]
    length = end - jnp.where(start <= now, now, start)
    shares_left = clamped((end - period.times) / jnp.where(length > 0, length, 1), 0, 1)
    states = valuation.x + np.array([0, _SECANT], end.dtype)
    drifts, _ = valuation.model.drift_and_diffusion(end - length / 2, states)
    reversion = clamped(length * (drifts[0] - drifts[1]) / _SECANT, 0, _MOST_REVERSION)

    nodes, weights = ((_GAUSS_NODES + 1) / 2).astype(end.dtype), _GAUSS_WEIGHTS.astype(end.dtype)
    spans = jnp.concatenate([nodes, shares_left[1:], -jnp.diff(shares_left)])
    moments = Moments.constant(reversion, jnp.ones_like(reversion), spans)
    steps = len(shares_left) - 1
    at_nodes, at_ends = moments.loading[: len(nodes)], moments.loading[len(nodes) : -steps]

    def correction(power: int) -> Array:
        by_steps = jnp.sum(moments.variance[-steps:] * at_ends**power)
        return jnp.sum(weights / 2 * at_nodes**power) / jnp.where(by_steps > 0, by_steps, 1)

    return [correction(2), correction(4)]


def skewed_black(first: Array, second: Array, variance: Array, third: Array) -> Array:
    """The option on two flows of these values, given the cumulants of the log of their ratio."""
    is_random = variance > _LEAST_VARIANCE
    variance = jnp.where(is_random, smaller(variance, 1), 1)
    u = jnp.expm1(variance)
    root = jnp.sqrt(u)
    skewness = root * (3 + u) + (1 + u) ** 3 * (jnp.expm1(clamped(third, -1, 1)) / u) / root
    eta = 2 * jnp.sinh(jnp.arcsinh(skewness / 2) / 3)
    eta = jnp.where(abs(eta) * _LARGEST_SCALE > root, eta, root / _LARGEST_SCALE)
    lognormal = first * root / eta
    fixed = first + second - lognormal

    is_open = is_random & (lognormal * fixed < 0)
    deviation, side = jnp.sqrt(jnp.log1p(eta**2)), jnp.sign(lognormal)
    d = jnp.log(jnp.where(is_open, lognormal, 1) / jnp.where(is_open, -fixed, 1)) / deviation
    black = lognormal * normal_cdf(side * (d + deviation / 2))
    black += fixed * normal_cdf(side * (d - deviation / 2))
    return jnp.where(is_open, black, larger(first + second, 0))
