"""Values ahead under one Gaussian factor: one induction, and then one exact step to each time.

The induction visits the exercise dates alone (`lattices/quadrature/mehler.py`). Let t′ be the first
of them after a time t, and y the factor less its mean in the forward measure of its own date. With
v = Var x(t), and the loading B and the decay from t to t′,

    V(t, y) = P(t, t′)·E[V(t′, y′)],    P(t, t′) = P(0, t′)/P(0, t)·exp(−B·y − ½B²·v),

where y′ is normal with the mean decay·(y + B·v) and the step's own variance. As a function of that
mean, the expectation is V(t′, ·) smoothed by a Gaussian kernel, so it is tabulated on the nodes of
t′. So a time that is no exercise date costs no event of the induction.

The smoothing is spectral. A function on the nodes is a straight line plus a sum of sines, and a
kernel of variance s² multiplies the sine of frequency ω by exp(−½ω²s²).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from jaxrates.curves.dates import SAME_TIME
from jaxrates.engines.ahead.results import Ahead, row_by_row, with_its_sign
from jaxrates.engines.ahead.rights import DecisionDates
from jaxrates.engines.arrears import rows_of
from jaxrates.engines.arrears_grid import skewed_black
from jaxrates.engines.event_grid import FIXING, EventGrid
from jaxrates.engines.induction import Induction
from jaxrates.engines.quadrature import Quadrature
from jaxrates.instruments.schedule import Schedule
from jaxrates.lattices.quadrature.mehler import EDGE, MehlerGrid
from jaxrates.models.capabilities import required
from jaxrates.models.integrated_rate import area_variance
from jaxrates.models.ornstein_uhlenbeck import Moments
from jaxrates.models.valuation_state import FinitePerturbation, ValuationState
from jaxrates.numerics.hermite_cubic import hermite_cubic
from jaxrates.numerics.workarounds import matmul

_LEAST_NODES, _MOST_NODES = 256, 384
"""A price needs fewer nodes. These also resolve an option's value a week or two before its kink."""

_FINE_NODES = 512
"""For one trade's own values. These resolve them a day or two before the kink."""

_HEAD_START = 1.0
"""Today's nodes span the variance of so many years, for paths that start in another state."""

_TRUSTED = 6.25
"""The standard deviations within which the induction's values are read.

The outermost nodes feel the grid's edge, and in float32 magnify rounding errors.
"""

_FARTHEST = 25.0
"""In standard deviations. Beyond the nodes, values go on in a straight line as far as this."""


class _Sines(NamedTuple):
    """A basis on the trusted nodes: 1, z, and the sines that vanish at both ends.

    Attributes:
        analysis, synthesis: from values at the nodes to coefficients, and back.
    """

    nodes: Float[np.ndarray, " nodes"]
    frequencies: Float[np.ndarray, " nodes"]
    analysis: Float[np.ndarray, "nodes nodes"]
    synthesis: Float[np.ndarray, "nodes nodes"]


@functools.cache
def _sines(count: int, dtype: np.dtype) -> _Sines:
    """The basis for a Mehler grid of `count` nodes."""
    z = np.linspace(-EDGE, EDGE, count)
    z = z[np.abs(z) <= _TRUSTED]
    frequencies = np.pi * np.arange(1, len(z) - 1) / (z[-1] - z[0])
    synthesis = np.vstack([np.ones_like(z), z, np.sin(np.outer(frequencies, z - z[0]))])
    arrays = z, np.pad(frequencies, (2, 0)), np.linalg.inv(synthesis), synthesis
    return _Sines._make(array.astype(dtype) for array in arrays)


class _Line(NamedTuple):
    """A linear function of the state x, or one for each row of states."""

    at_zero: Float[Array, "*rows"]
    slope: Float[Array, "*rows"]

    def __call__(self, x: Float[Array, " paths"]) -> Float[Array, " paths"]:
        return self.at_zero + self.slope * x


def by_quadrature(
    schedule: Schedule, times: Float[Array, " times"], today: ValuationState, *, fine: bool
) -> Ahead:
    """What lies ahead of a schedule of Bermudans and strips, on the usual nodes or `fine` ones."""
    count = _FINE_NODES if fine else _node_count(schedule)
    # No value in a given state depends on how today's is spread, but the span of the nodes does.
    spread = _HEAD_START * today.model.state_diffusion(today.t, today.x) ** 2
    valuation = today._replace(perturbation=FinitePerturbation(jnp.zeros_like(spread), spread))
    if schedule.is_in_arrears:
        induction = _strips_in_arrears(schedule, valuation, count)
    else:
        induction = Quadrature(count).induction(valuation, schedule)
    grid, dates = induction.grid, induction.event_grid.time
    assert isinstance(grid, MehlerGrid)
    carried, gains = induction.history(lambda visit: (visit.to_step_back, visit.gain))
    (values,) = carried.values()
    sines = _sines(*grid.shape, times.dtype)
    margin = (grid.shape[0] - len(sines.nodes)) // 2

    # In the grid's units, cash on a date is P(0, date)·exp(b·z − ½b²), where z = y/deviation + b.
    deviation = grid.points.deviation
    b = deviation * grid.points.numeraire_loading
    per_deviation = jnp.where(deviation > 0, 1 / jnp.where(deviation > 0, deviation, 1), 0)
    per_cash = grid.nan_if_truncated(jnp.exp(b[:, None] * (b[:, None] / 2 - sines.nodes)))

    def discounted(values: Float[Array, "events 1 nodes"]) -> Float[Array, "events trusted"]:
        """P(0, date) × the value on each date."""
        return values[:, 0, margin:-margin] * per_cash

    passed = jnp.sum(dates <= times[:, None] + SAME_TIME, axis=-1)
    is_ahead, following = passed < len(dates), jnp.minimum(passed, len(dates) - 1)
    step_ends = jnp.where(is_ahead, dates[following], times)
    means, variance, log_discounts, step = _moments(valuation, times, step_ends, dates)
    (mean, mean_on_dates), (log_discount, log_discount_on_dates) = means, log_discounts

    coefficients = matmul(discounted(values), sines.analysis)
    kernel_variance = step.variance * per_deviation[following] ** 2
    damping = jnp.exp(kernel_variance[:, None] * (sines.frequencies**2 * -0.5))
    smoothed = matmul(coefficients[following] * damping * is_ahead[:, None], sines.synthesis)
    slope, convexity = step.decay * per_deviation[following], step.loading * variance
    next_z = _Line(b[following] + slope * (convexity - mean), slope)
    log_scale = _Line(step.loading * (mean - convexity / 2) - log_discount, -step.loading)
    read = functools.partial(row_by_row, functools.partial(_read, grid.spacing))
    later = with_its_sign(schedule, Partial(read, smoothed, next_z, log_scale))

    if (rights := DecisionDates.of(schedule, valuation.t)) is None:
        return Ahead(later, None)
    gains = discounted(gains) * jnp.exp(-log_discount_on_dates)[:, None]
    table = gains, _Line(b - per_deviation * mean_on_dates, per_deviation)
    places = rights.places_in(induction.event_grid)
    table = jax.tree.map(lambda rows: rows[places], table)
    return Ahead(later, rights.with_gain(Partial(read, *table, None)))


def _strips_in_arrears(schedule: Schedule, valuation: ValuationState, count: int) -> Induction:
    """The induction in which each option is paid its closed-form value as its period begins."""
    flows, owners = rows_of(schedule)
    flows = flows.from_date(valuation.t)
    order = jnp.argsort(flows.times[:, 0])
    times, amounts, owners = (column[order] for column in (*flows, owners))
    starts, ends = times.T
    grid = MehlerGrid(valuation, starts, jnp.max(ends), count)
    values = amounts * jnp.exp(valuation.log_discount(times))
    weights, b = jax.vmap(grid.precompute)(grid.points, times, values)
    first, second = weights.T[..., None] * jnp.exp(-b.T[..., None] * grid.basis.nodes)
    variance = area_variance(required(valuation.model.gaussian), starts, ends)[:, None]
    fixings = owners[:, None] * skewed_black(first, second, variance, jnp.zeros_like(variance))
    events = EventGrid.of(starts, FIXING)
    return Induction(grid, events, Schedule(), rolls_underlying=False, fixings=fixings)


def _node_count(schedule: Schedule) -> int:
    """32·√dates, which gives the last of so many even steps a deviation of two nodes."""
    dates = sum(each.date_class for each in schedule.exercises)
    return min(max(32 * math.ceil(math.sqrt(dates)), _LEAST_NODES), _MOST_NODES)


def _moments(
    valuation: ValuationState, times: Array, step_ends: Array, dates: Array
) -> tuple[list[Array], Array, list[Array], Moments]:
    """What the steps from the `times` need, from one call of the model and one of its curve.

    Returns:
        The factor's forward mean at the times and on the exercise `dates`; its variance at the
        times; ln P(0, ·) at the times and on the dates; and the moments of the steps.
    """
    model, both, count = valuation.model, jnp.concatenate([times, dates]), len(times)
    starts = jnp.concatenate([times, jnp.full_like(both, valuation.t)])
    moments = required(model.gaussian).moments(starts, jnp.concatenate([step_ends, both]))
    step, past = (Moments(*(row[part] for row in moments)) for part in np.s_[:count, count:])
    past = valuation.with_perturbation(past)
    drift = model.state_drift(valuation.t, jnp.zeros_like(valuation.x))
    mean = valuation.x * past.decay + drift * past.loading - past.covariance
    log_discount = valuation.log_discount(both)
    return jnp.split(mean, [count]), past.variance[:count], jnp.split(log_discount, [count]), step


def _read(
    spacing: float,
    values: Float[Array, " nodes"],
    z_of: _Line,
    log_scale: _Line | None,
    x: Float[Array, " paths"],
) -> Float[Array, " paths"]:
    """One row of a table at the z of each state, times any scale."""
    z = z_of(x)
    value = hermite_cubic(values, (len(values) - 1) / 2 + z * (1 / spacing))
    value = jnp.where(jnp.abs(z) <= _FARTHEST, value, jnp.nan)
    return value if log_scale is None else value * jnp.exp(log_scale(x))
