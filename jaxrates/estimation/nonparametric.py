"""The drift and diffusion by kernel regression, with no formula assumed.

For a change Δr over the horizon h from the rate r,

    drift(r) = d/dh E[Δr | r]   and   diffusion(r)² = d/dh E[Δr² | r],   at h = 0.

Each slope is a finite difference over the next one, two or three observations, with an error of
that order in their spacing. Each expectation is a Nadaraya-Watson mean: the moves are weighted by a
Gaussian kernel in the distance from r to their start (R. Stanton, "A nonparametric model of term
structure dynamics and the market price of interest rate risk", Journal of Finance 52, 1997).
"""

import functools
import math
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from jaxtyping import Bool, Float

from jaxrates.core.batching import map_batch
from jaxrates.core.display import Readable, data_frame
from jaxrates.core.inputs import POSITIVE, ArrayLike, check_choice, check_count, checked
from jaxrates.core.memory import chunk_for_device
from jaxrates.core.programs import Program
from jaxrates.core.validity import is_valid
from jaxrates.core.value import batch_shape_of
from jaxrates.estimation.history import (
    PROBABILITY,
    Moves,
    Series,
    check_above,
    check_informative,
    latest,
    read_series,
)
from jaxrates.estimation.result import masked_unless
from jaxrates.models.diffusion import Diffusion
from jaxrates.models.real_world import RealWorld
from jaxrates.numerics.interpolation import interpolate
from jaxrates.numerics.special import epsilon, safe_sqrt
from jaxrates.numerics.workarounds import larger

if TYPE_CHECKING:
    import pandas

_FEWEST_OBSERVATIONS = 20
"""The shortest series that is accepted."""
_AT_ONCE = 200_000
"""Kernel weights in one chunk of a batch. Tuned: it trades vectorisation against memory."""
_LEAST_VARIANCE = 1e-2
"""The floor on the variance, as a share of its first-order estimate at the same rate.

A higher order has negative weights, so it can fall to zero or below where moves are few.
"""
_LEAST_LOCAL_VARIANCE = 1e-6
"""The floor on that first-order estimate, as a share of its mean over the whole series."""


class NonparametricEstimate(Readable):
    """The result of `estimate_nonparametric`. Its curves have a last axis over `rates`.

    Attributes:
        model: the real-world `Diffusion`, from the last observation on. Beyond `rates`, its drift
            and diffusion keep their end values.
        rates: evenly spaced, from the series' lowest to its highest.
        drift, diffusion: per year and per √year.
        drift_lower, drift_upper, diffusion_lower, diffusion_upper: their pointwise bands.
        bandwidth: the kernel's standard deviation.
    """

    model: RealWorld
    rates: Array
    drift: Array
    drift_lower: Array
    drift_upper: Array
    diffusion: Array
    diffusion_lower: Array
    diffusion_upper: Array
    bandwidth: Array

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each rate of each series."""
        names = [name for name in self._shown() if name not in ("model", "bandwidth")]
        return data_frame(self.rates.shape, {name: getattr(self, name) for name in names})


class Tabulated(eqx.Module):
    """A function of the rate, from its values (or their logarithms) at evenly spaced ones."""

    low: Array
    high: Array
    values: Array
    in_logs: bool = eqx.field(static=True)
    is_rough: ClassVar[bool] = True

    def __call__(self, t: Array, rate: Array) -> Array:
        place = (rate - self.low) / (self.high - self.low) * (self.values.size - 1)
        value = interpolate(self.values, place)
        return jnp.exp(value) if self.in_logs else value


def estimate_nonparametric(
    rates: ArrayLike,
    *,
    dt: ArrayLike | None = None,
    times: ArrayLike | None = None,
    order: int = 1,
    bandwidth: ArrayLike | None = None,
    confidence: ArrayLike = 0.95,
    lower: ArrayLike | None = None,
    points: int = 128,
) -> NonparametricEstimate:
    """The real-world drift and diffusion as functions of the rate, with confidence bands.

    They are the slopes at zero, in the horizon, of the mean change and the mean squared change
    from a rate. Each mean is a Gaussian kernel regression. To price with the result, pass its
    `model` to `to_risk_neutral` or `fit_market_price_of_risk`.

    Args:
        rates, dt, times: as for `estimate`.
        order: 1, 2 or 3: how many horizons give each slope. Its error is of that order in `dt`,
            but a higher one is noisier.
        bandwidth: in the rate's unit. By default, 1.06·deviation·n^(−1/5) (Silverman 1986).
        confidence: the chance that a band covers the smoothed curve at any one rate.
        lower: the `Diffusion`'s floor, if it is to have one.
        points: how many rates the curves are given at.

    >>> true = jxr.Vasicek(r0=0.04, speed=1, level=0.04, sigma=0.01)
    >>> paths = jxr.simulate(true, jnp.arange(9000) / 250, key=jax.random.key(0), paths=1)
    >>> fit = jxr.estimate_nonparametric(paths.short_rate[0], dt=1 / 250)
    >>> print(f"{jnp.median(fit.diffusion):.3f}")
    0.010
    """
    check_choice("order", order, (1, 2, 3))
    series, points = read_series(rates, dt, times), check_count("points", points, 8, 4096)
    bandwidth = None if bandwidth is None else checked("bandwidth", bandwidth, POSITIVE)
    lower = None if lower is None else checked("lower", lower)
    settings = bandwidth, checked("confidence", confidence, PROBABILITY), lower
    batch_shape_of((series, settings))
    check_informative(series.rates, _FEWEST_OBSERVATIONS, "a kernel regression")
    if lower is not None:
        check_above(series.rates, lower, "A Diffusion with that floor")
    return _estimate(series, *settings, order=order, points=points)


@Program
def _estimate(
    series: Series, *arrays: Array | None, order: int, points: int
) -> NonparametricEstimate:
    chunk = chunk_for_device(max(_AT_ONCE // series.rates.shape[-1], 1))
    return map_batch(functools.partial(_estimate_one, order, points), series, *arrays, chunk=chunk)


def _estimate_one(
    order: int,
    points: int,
    series: Series,
    bandwidth: Array | None,
    confidence: Array,
    lower: Array | None,
) -> NonparametricEstimate:
    moves = Moves.of(series.rates, series.gaps)
    low, high = jnp.nanmin(series.rates), jnp.nanmax(series.rates)
    grid = jnp.linspace(low, high, points)
    if bandwidth is None:
        deviation = jnp.sqrt(moves.mean((moves.start - moves.mean(moves.start)) ** 2))
        bandwidth = 1.06 * deviation * moves.number**-0.2  # Silverman's rule of thumb

    slopes, used = _slopes(moves, order)
    # A longer move says more about the drift, but no more about the variance.
    log_weights = jnp.stack([jnp.log(moves.length), 0 * moves.length, 0 * moves.length])

    @jax.checkpoint
    def regression(rate: Array) -> tuple[Array, Array]:
        """The kernel-weighted mean of each row of `slopes` at one rate, and its standard error."""
        log_kernel = -(((moves.start - rate) / bandwidth) ** 2) / 2
        weights = jax.nn.softmax(log_weights + log_kernel, where=used)
        means = jnp.sum(weights * slopes, axis=-1)
        terms = 1e4 * weights * (slopes - means[:, None])  # scaled, so that float32 keeps squares
        # Slopes under `order` apart share moves. Their covariances are noisy, so they are allowed
        # at most to halve the error.
        lagged = sum(jnp.sum(terms[:, lag:] * terms[:, :-lag], -1) for lag in range(1, order))
        squares = jnp.sum(terms**2, axis=-1)
        variance_of_mean = larger(squares + 2 * lagged, squares / 4)
        # Bessel's correction for weights: a few moves scatter too little round their own mean.
        bessel = larger(1 - jnp.sum(weights**2, axis=-1), epsilon(rate))
        return means, safe_sqrt(variance_of_mean / bessel) / 1e4

    (drift, variance, first_order), errors = (each.T for each in lax.map(regression, grid))
    drift_margin, variance_margin, _ = ndtri((1 + confidence) / 2) * errors
    first_order = larger(first_order, _LEAST_LOCAL_VARIANCE * moves.mean(slopes[2]))
    variance = larger(variance, _LEAST_VARIANCE * first_order)
    diffusion = jnp.sqrt(variance)
    functions = {
        "drift": Tabulated(low, high, drift, in_logs=False),
        "diffusion": Tabulated(low, high, jnp.log(diffusion), in_logs=True),
    }
    model = RealWorld(Diffusion(r0=latest(series.rates), lower=lower, **functions), 0 * low)
    least, most = (safe_sqrt(variance + side * variance_margin) for side in (-1, 1))
    curves = drift, drift - drift_margin, drift + drift_margin, diffusion, least, most
    valid = (
        is_valid(series)
        & (moves.number + 1 >= _FEWEST_OBSERVATIONS)
        & (high > low)
        & (bandwidth > 0)
    )
    valid &= True if lower is None else low >= lower
    return masked_unless(valid, NonparametricEstimate(model, grid, *curves, bandwidth))


def _slopes(moves: Moves, order: int) -> tuple[Float[Array, "3 moves"], Bool[Array, " moves"]]:
    """Each move's estimates of drift and variance, and whether `order` moves follow from it.

    The rows are the slope in the horizon of the change, that of its square, and the latter to first
    order. Each is the slope at zero of the polynomial through zero and the next `order` changes.
    On even dates the weights, times dt, are Stanton's: 1; 2 and −1/2; or 3, −3/2 and 1/3.
    """

    def ahead(column: Array) -> Array:
        return jnp.cumsum(jnp.stack([jnp.roll(column, -k) for k in range(order)]), axis=0)

    horizons, changes = ahead(moves.length), ahead(moves.change)
    # The slope at zero of each horizon's Lagrange basis polynomial.
    weights = jnp.stack(
        [
            math.prod(horizons[m] / (horizons[m] - h) for m in range(order) if m != j) / h
            for j, h in enumerate(horizons)
        ]
    )
    rows = [jnp.sum(weights * changes**power, axis=0) for power in (1, 2)]
    used = jnp.arange(moves.used.size) + order <= moves.number
    return jnp.stack([*rows, changes[0] ** 2 / horizons[0]]), used
