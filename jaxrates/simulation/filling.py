"""Paths that are known on some dates, filled in on a finer grid.

Each new state is drawn from the bridge between the last one and the next that is known
(`trajectories.py`). The short rate is then integrated by the trapezium rule, which over each gap of
length Δ misses the known discount factor's integral by some ε. At the share w of the gap,

    ∫r dt gains w²(3 − 2w)·ε,        r gains 6w(1 − w)·ε/Δ,

which are their regressions on ε if the rate is a Brownian motion. The states are moved so only in a
Gaussian model, where they are linear in the rate and have no boundary.

If a Gaussian rate's volatility steps, the motion runs on the clock u(t), the share of the gap's
variance that has accrued. The regressions follow from the bridge's covariance with its integral,

    c(t) = (1 − u(t))·∫ u ds over the gap before t + u(t)·∫ (1 − u) ds over the rest,

so a state is not moved at a time by which it has had no volatility.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxrates.models.capabilities import required
from jaxrates.models.dynamics import Dynamics
from jaxrates.models.integrated_rate import is_gaussian
from jaxrates.numerics.linalg.small_matrices import applied, dot
from jaxrates.numerics.piecewise import Piecewise
from jaxrates.numerics.special import safe_sqrt
from jaxrates.numerics.workarounds import stored
from jaxrates.simulation.discretisation import AbstractDiscretisation, Sample
from jaxrates.simulation.draws import independent, stream
from jaxrates.simulation.timeline import Timeline
from jaxrates.simulation.trajectories import (
    Interval,
    bridged,
    curve_log_discount,
    excess_rate_today,
    excess_rates,
)

_STATE_NORMALS, _INTEGRAL_NORMALS = 4, 5
"""The purposes of the `stream`s that fill in the states, and the integrals between them."""

_LEAST_VARIANCE = 1e-15
"""A gap with less counts as having none, since its inverse square would overflow in float32."""


def filled_in(
    discretisation: AbstractDiscretisation,
    timeline: Timeline,
    states: Float[Array, "known paths *factors"],
    log_discounts: Float[Array, "known paths"],
    key: Array,
) -> Sample:
    """Paths on every step of the `timeline`, given what users see of them on its dates.

    The `discretisation` starts today, and its dates are the ends of those steps.
    """
    model, dates, known_steps = discretisation.model, discretisation.dates, timeline.date_steps
    assert known_steps is not None
    steps, numbers = len(dates), jnp.arange(states.shape[1], dtype=jnp.uint32)
    gap = jnp.searchsorted(known_steps, jnp.arange(steps))
    earlier_dates = jnp.pad(dates[:-1], (1, 0))
    known_x = discretisation.internal_state(states[gap])[known_steps]

    def step(x: Array, row: tuple[Interval, Array, Array, Array]) -> tuple[Array, Array]:
        interval, gap, is_known, normals = row
        interval = Interval(*(time[None] for time in interval))
        drawn = bridged(model, interval, x[None], known_x[gap][None], normals[None].astype(x.dtype))
        x = jnp.where(is_known, known_x[gap], drawn[0])
        return x, x

    normals = independent(stream(key, _STATE_NORMALS), numbers, steps, model.factors).normals
    intervals = Interval(earlier_dates, dates, dates[known_steps][gap])
    rows = intervals, gap, known_steps[gap] == jnp.arange(steps), stored(normals)
    x = lax.scan(step, jnp.broadcast_to(discretisation.start, known_x.shape[1:]), rows)[1]

    excess = excess_rates(model, dates, discretisation.short_rate(x))
    first = jnp.full_like(excess[:1], excess_rate_today(model))
    lengths = (dates - earlier_dates)[:, None]
    areas = lengths * (excess + jnp.concatenate([first, excess[:-1]])) / 2
    has_steps = model.gaussian is not None and isinstance(model.gaussian.sigma, Piecewise)
    if is_gaussian(model):
        variance, direction = _rate_variance_and_direction(model, dates)
        if has_steps:
            by_step = required(model.gaussian).moments(earlier_dates, dates).variance
            variance = _ratio(by_step, lengths[:, 0])
        within = independent(stream(key, _INTEGRAL_NORMALS), numbers, steps).normals
        areas += safe_sqrt(variance[:, None] * lengths**3 / 12) * stored(within).astype(areas.dtype)
    on_curve = curve_log_discount(model, dates)[:, None]
    trapezium = on_curve - jnp.cumsum(areas, axis=0)

    # What the known integrals have beyond the trapezium rule's, today and on each known date.
    missed = jnp.pad(trapezium[known_steps] - log_discounts, [(1, 0), (0, 0)])
    edges = jnp.pad(dates[known_steps], (1, 0))
    whole_gap = Interval(edges[gap], dates, edges[gap + 1])
    epsilon = jnp.diff(missed, axis=0)[gap]
    if has_steps:
        of_integral, of_rate = _regressions(by_step, lengths[:, 0], known_steps[gap])
    else:
        w, length = whole_gap.share, whole_gap.right - whole_gap.left
        of_integral, of_rate = w * w * (3 - 2 * w), _ratio(6 * w * (1 - w), length)
    log_discount = trapezium - missed[gap] - of_integral[:, None] * epsilon
    log_discount = log_discount.at[known_steps].set(log_discounts)
    if is_gaussian(model):
        rise = of_rate[:, None] * epsilon
        x += rise if model.factors == 1 else rise[..., None] * direction[:, None]
    return Sample(x, log_discount)


def _ratio(part: Array, whole: Array) -> Array:
    return part / jnp.where(whole > 0, whole, 1)


def _regressions(
    variances: Float[Array, " steps"], lengths: Float[Array, " steps"], last: Int[Array, " steps"]
) -> tuple[Array, Array]:
    """What ∫r dt and r gain per unit of ε at each step's end, given the `last` step of its gap."""
    starts_a_gap = jnp.diff(last, prepend=-1) > 0

    def so_far(terms: Array) -> Array:
        """The running sum within each gap. A difference of sums would lose a small gap's digits."""

        def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            total = jnp.where(row[0], 0, total) + row[1]
            return total, total

        return lax.scan(add, jnp.zeros_like(terms[0]), (starts_a_gap, terms))[1]

    weights = jnp.where(so_far(variances)[last] > _LEAST_VARIANCE, variances, lengths)
    shares = _ratio(weights, so_far(weights)[last])
    u, elapsed = so_far(shares), so_far(lengths)
    area = so_far(lengths * (u - shares / 2))
    covariance = (1 - u) * area + u * ((elapsed - area)[last] - (elapsed - area))
    # Each step adds its trapezium's covariance with ε, and the variance of its own bridge's area.
    trapezium = lengths * (covariance + jnp.pad(covariance[:-1], (1, 0))) / 2
    explained = so_far(trapezium + shares * lengths**2 / 12)
    return _ratio(explained, explained[last]), _ratio(covariance, explained[last])


def _rate_variance_and_direction(model: Dynamics, dates: Array) -> tuple[Array, Array]:
    """A Gaussian short rate's variance per year on each date, and the factors' regression on it."""
    x = model.initial_state()
    if model.factors == 1:
        return model.drift_and_diffusion(dates, x + 0 * dates)[1] ** 2, jnp.ones_like(dates)
    loadings = jax.grad(model.unshifted_rate, 1)(model.today(), x)
    covariance = applied(jax.vmap(model.state_covariance, (0, None))(dates, x), loadings)
    variance = dot(covariance, loadings)
    return variance, covariance / jnp.where(variance > 0, variance, 1)[:, None]
