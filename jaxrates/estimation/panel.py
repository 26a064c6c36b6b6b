"""The verb that fits a model to the history of the whole curve."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrates.calibration.checks import as_names
from jaxrates.calibration.parameters import on_bounds, with_values
from jaxrates.calibration.problem import Box
from jaxrates.curves.base import DECIMAL_RATE
from jaxrates.curves.dates import INSTANT
from jaxrates.estimation.history import check_informative, check_size, read_gaps
from jaxrates.estimation.kalman import StateSpace, run_filter, smooth
from jaxrates.estimation.newton import approach, expansion_by_differences, inverse, minimise
from jaxrates.estimation.result import AbstractEstimate, blanked
from jaxrates.estimation.unknowns import Unknowns, estimated, first_guess, standard_errors
from jaxrates.models.base import AbstractTransitionModel
from jaxrates.models.multifactor.base import AbstractMultiAffineModel, consistent_correlations
from jaxrates.models.real_world import RealWorld
from jaxrates.numerics.batching import map_batch, nan_unless
from jaxrates.numerics.inputs import (
    NON_NEGATIVE,
    POSITIVE,
    ArrayLike,
    Requirement,
    check_type,
    checked,
    is_traced,
    warn,
)
from jaxrates.numerics.linear import matmul
from jaxrates.numerics.riccati import Coefficients
from jaxrates.numerics.small_matrices import applied, dot
from jaxrates.numerics.special import safe_sqrt
from jaxrates.numerics.value import Row, Value, batch_shape_of, is_valid, numbers

_RISK = "market_price_of_risk"
_FEWEST_DATES = 5
_FIRST_NOISE = 0.003
_AT_ONCE = 10_000  # dates
_KINDS = 32


class PanelEstimate(AbstractEstimate):
    """The result of `estimate_panel`.

    `parameters` has the model's risk-neutral ones, `market_price_of_risk`, `noise` if that was
    estimated, and those of the real-world drift, such as `real_world_speed`. Several factors have a
    market price of risk each, and their real-world drift is in `model` alone.

    Attributes:
        risk_neutral: the model to price with, from the last date's filtered state.
        filtered, filtered_std: the short rate on each date, given the dates up to it.
        smoothed, smoothed_std: the same, given every date.
        state: the smoothed `state` on each date, with a last axis if there are several factors.
        residuals: model − market at the smoothed rate, of shape `(*batch, dates, maturities)`.
        rmse: their root mean square.
    """

    risk_neutral: Any
    filtered: Array
    filtered_std: Array
    smoothed: Array
    smoothed_std: Array
    state: Array
    residuals: Array
    rmse: Array


class _Panel(Value):
    label = "the panel"
    maturities: Row = numbers(NON_NEGATIVE, rank=1)
    yields: Row = numbers(rank=2, missing=True)
    gaps: Row = numbers(POSITIVE, rank=1, derived=True)
    noise: Any = numbers(POSITIVE, rank=1, kinds=(type(None),), derived=True)
    kinds: Any = numbers(rank=1, kinds=(type(None),), derived=True, default=None)


def estimate_panel(
    model: Any,
    maturities: ArrayLike,
    yields: ArrayLike,
    *,
    dt: ArrayLike | None = None,
    times: ArrayLike | None = None,
    fixed: str | Iterable[str] = (),
    noise: ArrayLike | None = None,
) -> PanelEstimate:
    """Both worlds' parameters and the state, from a history of curves, by Kalman filter.

    Each zero rate is the model's plus an independent normal error. The curves' shape gives the
    risk-neutral drift, their movement the real-world one, and the gap the market price of risk.
    The likelihood is exact for Gaussian models, and a quasi-likelihood for the others.

    Args:
        model: `Vasicek`, `CIR`, `Merton` or an affine model with several factors and no curve.
            Give the class, or a model or a `RealWorld` that holds the first guess and any fixed
            values. The classes `Langetieg` and `ChenScott` mean two factors.
        maturities: years, of shape `(*batch, maturities)`.
        yields: continuously compounded zero rates, of shape `(*batch, dates, maturities)`, oldest
            first. NaN is a missing one. For par yields, pass `Curve.from_par_yields(...).rates`.
        dt, times: as for `estimate`.
        fixed: names of risk-neutral parameters to hold, or "market_price_of_risk".
        noise: the errors' standard deviation, for all maturities or on a last axis for each. If it
            is left out, one for all is estimated.

    >>> true = jxr.Vasicek(r0=0.04, speed=0.3, level=0.05, sigma=0.01)
    >>> paths = jxr.simulate(true, jnp.arange(240) / 12, key=jax.random.key(0), paths=1)
    >>> errors = 1e-4 * jax.random.normal(jax.random.key(1), (240, 3))
    >>> yields = jxr.yield_curves(true, paths, [1, 5, 20])[0] + errors
    >>> fit = jxr.estimate_panel(jxr.Vasicek, [1, 5, 20], yields, dt=1 / 12)
    >>> print(f"{fit.parameters['speed']:.2f} {fit.parameters['noise']:.4f}")
    0.30 0.0001
    """
    panel, fixed = _read(maturities, yields, dt, times, noise), as_names(fixed)
    risk_price: Any = np.zeros((), panel.yields.dtype)
    if isinstance(model, RealWorld):
        model, risk_price = model.model, model.market_price_of_risk
    model = first_guess(model, tuple(name for name in fixed if name != _RISK), panel.yields.dtype)
    affine = AbstractTransitionModel | AbstractMultiAffineModel
    check_type("model", model, affine, "Vasicek, CIR or Merton, or affine in several factors")
    free = estimated(model, fixed, (_RISK,))
    world = RealWorld(model, risk_price)
    batch_shape_of((world, panel))
    if model.factors > 1:
        panel = _with_distinct_gaps(panel)
    if not is_traced(panel.yields):
        _check_informative(np.asarray(panel.yields), model, fixed)
    return _estimate_panel(world, panel, free, _RISK not in fixed)


def _read(maturities: Any, yields: Any, dt: Any, times: Any, noise: Any) -> _Panel:
    maturities = checked("maturities", maturities, NON_NEGATIVE)
    yields = checked("yields", yields, DECIMAL_RATE, missing=True)
    if yields.ndim < 2 or yields.shape[-1:] != maturities.shape[-1:]:
        raise ValueError(
            "yields must have a row for each date and a column for each maturity, but they have "
            f"shape {yields.shape} and the maturities {maturities.shape}."
        )
    if yields.shape[-2] < _FEWEST_DATES:
        check_informative(yields.mT, _FEWEST_DATES, "a panel")
    check_size(yields.shape[-2] * yields.shape[-1])
    if noise is not None:
        noise = checked("noise", noise, POSITIVE)
        if noise.shape[-1:] not in ((), (1,), yields.shape[-1:]):
            raise ValueError(
                f"noise must be one number, or one for each of {yields.shape[-1]} maturities, but "
                f"has shape {noise.shape}."
            )
    return _Panel(maturities, yields, read_gaps(yields.shape[-2], dt, times), noise)


def _with_distinct_gaps(panel: _Panel) -> _Panel:
    """Several factors make a step costly to set up, and a calendar has few kinds of step."""
    if is_traced(panel.gaps) or panel.gaps.ndim > 1:
        return panel
    gaps = np.asarray(panel.gaps)
    rounded = np.round(gaps[1:].astype(float), 11)
    _, firsts, kinds = np.unique(rounded, return_index=True, return_inverse=True)
    if len(firsts) >= _KINDS:
        return panel
    distinct = np.pad(gaps[1:][firsts], (1, _KINDS - 1 - len(firsts)), mode="edge")
    return dataclasses.replace(panel, gaps=distinct, kinds=np.append(0, kinds + 1))


def _check_informative(yields: np.ndarray, model: Any, fixed: tuple[str, ...]) -> None:
    check_informative(yields.mT, _FEWEST_DATES, "a panel")
    count = np.isfinite(yields).any(axis=-2).sum(axis=-1).max()
    if not fixed and 1 < model.factors >= count:
        raise ValueError(
            f"A panel needs more maturities than factors, but has {count} and {model.factors}."
        )
    if not fixed and count < 2:
        raise ValueError(
            "A panel needs yields at two maturities or more, to tell the market price of risk "
            "from the drift, but has one. For a single series, use estimate."
        )
    message = (
        f"{type(model).__name__} has no negative rates, but one yield is {{}}. "
        "It is put down to noise, so Vasicek may suit better"
    )
    positive = model.is_bounded if model.factors == 1 else min(model.floors()) == 0
    if positive and (complaint := Requirement(~(yields < 0), message, (yields,)).complaint()):
        warn(complaint)


def state_space(model: Any, risk_price: Array, maturities: Array, noise: Array) -> StateSpace:
    terms = jnp.maximum(maturities, INSTANT)
    noise = jnp.broadcast_to(noise, terms.shape)
    if model.factors > 1:
        t, zero, own = model.today(), jnp.zeros_like(risk_price), model.coefficients()
        added, slopes = model.risk_drift(t, zero), jax.jacfwd(model.risk_drift, 1)(t, zero)
        dynamics = own._replace(
            drift=own.drift + risk_price * added,
            drift_slopes=own.drift_slopes + risk_price[:, None] * slopes,
        )
        constants, loadings = model.bond_terms(t, terms)
        floors = jnp.asarray(model.floors(), t.dtype)
        return StateSpace(dynamics, floors, -constants / terms, loadings / terms[:, None], noise)

    # With one factor, the drift and the variance are straight lines in it.
    t, x = jnp.zeros_like(risk_price), jnp.array([0, 1], risk_price.dtype)
    drift, diffusion = model.dynamics(t, x)
    drift, variance = drift + risk_price * model.risk_drift(t, x), diffusion**2
    lines = drift[:1], jnp.diff(drift)[None], variance[None, :1], jnp.diff(variance)[None, None]
    return StateSpace(
        dynamics=Coefficients(*lines, t, x[1:]),
        floors=jnp.full_like(x[:1], model.lowest_state()),
        intercepts=-model.log_bond(t, t, terms) / terms,
        loadings=(model.rate_loading(t, terms) / terms)[:, None],
        noise=noise,
    )


class _Problem(eqx.Module):
    """The unknowns are the model's, then the market price of risk, then the noise's logarithm.

    Where one of several factors has a floor, its real-world speed stands in for its price of risk,
    and is not negative. The filter could otherwise use a factor that explodes from its floor as
    free noise.
    """

    chart: Unknowns
    risk_price: Array
    panel: _Panel
    fits_risk: bool = eqx.field(static=True)

    def start_and_box(self) -> tuple[Array, Box]:
        offset, scale, lowest = self._risk_chart(self.chart.guess)
        more = [
            *zip(offset + scale * self.risk_price.ravel(), lowest, strict=True)
        ] * self.fits_risk
        more += [(math.log(_FIRST_NOISE), -math.inf)] * (self.panel.noise is None)
        extra, lower = jnp.array(more, self.risk_price.dtype).reshape(-1, 2).T
        box = Box(*map(jnp.append, self.chart.box(), (lower, jnp.full_like(extra, jnp.inf))))
        return jnp.append(self.chart.start(), extra), box

    def _risk_chart(self, model: Any) -> tuple[Array, Array, Array]:
        """Each price of risk's unknown is offset + scale × that price, and has a lowest value."""
        zero = jnp.zeros_like(self.risk_price).ravel()
        if model.factors == 1:
            return zero, zero + 1, zero - jnp.inf
        floored = np.isfinite(model.floors())
        slopes = jnp.diag(jax.jacfwd(model.risk_drift, 1)(model.today(), zero))
        speeds = -jnp.diag(model.coefficients().drift_slopes)
        scale = jnp.where(floored & (slopes != 0), -slopes, 1)
        return floored * speeds, scale, jnp.where(floored, zero, -jnp.inf)

    def risk_part(self, vector: Array) -> Array:
        first = self.chart.start().size
        return vector[first : first + self.risk_price.size]

    def parts(self, unknowns: Array) -> tuple[Any, Array, Array]:
        risk_price, model = self.risk_price, self.chart.model(unknowns)
        if self.fits_risk:
            offset, scale, _ = self._risk_chart(model)
            risk_price = ((self.risk_part(unknowns) - offset) / scale).reshape(risk_price.shape)
        noise = jnp.exp(unknowns[-1]) if self.panel.noise is None else self.panel.noise
        return model, risk_price, noise

    def system(self, unknowns: Array) -> StateSpace:
        model, risk_price, noise = self.parts(unknowns)
        return state_space(model, risk_price, self.panel.maturities, noise)

    def losses(self, unknowns: Array) -> Array:
        panel, model = self.panel, self.chart.model(unknowns)
        filtered = run_filter(self.system(unknowns), panel.yields, panel.gaps, panel.kinds)
        possible = [each.holds for each in consistent_correlations(model)]
        return nan_unless(jnp.all(jnp.array(possible)), -filtered.log_likelihoods)

    def figures(self, unknowns: Array) -> dict[str, Array]:
        model, risk_price, noise = self.parts(unknowns)
        real = self.chart.figures(model.with_added_drift(risk_price)[0])
        real = real if model.factors == 1 else {}
        return (
            self.chart.figures(model)
            | {f"real_world_{n}": value for n, value in real.items() if n not in model.volatilities}
            | {_RISK: risk_price}
            | ({"noise": noise} if self.panel.noise is None else {})
        )


@functools.partial(jax.jit, static_argnums=(2, 3))
def _estimate_panel(
    world: RealWorld, panel: _Panel, free: tuple[str, ...], fits_risk: bool
) -> PanelEstimate:
    def one(world: RealWorld, panel: _Panel) -> Any:
        chart = Unknowns(world.model, free)
        return _of_one(_Problem(chart, world.market_price_of_risk, panel, fits_risk))

    chunk = max(_AT_ONCE // (panel.yields.shape[-2] * world.model.factors**3), 1)
    head, states, start = map_batch(one, world, panel, chunk=chunk)
    parameters = head[0]
    fitted = with_values(world.model, start | {n: parameters[n] for n in free})
    return PanelEstimate(RealWorld(fitted, parameters[_RISK]), *(*head, fitted, *states))


def _losses(unknowns: Array, problem: _Problem) -> Array:
    return problem.losses(unknowns)


def _of_one(problem: _Problem) -> Any:
    yields, gaps, kinds = problem.panel.yields, problem.panel.gaps, problem.panel.kinds
    start, box = problem.start_and_box()
    steps = 200
    if problem.chart.guess.factors > 1 and start.size:
        start, steps = approach(_losses, problem, start, box), 25
    best = minimise(_losses, problem, start, box, expansion_by_differences, steps)
    covariance = jnp.outer(best.unknowns, best.unknowns)
    if best.unknowns.size:
        _, scores, hessian = expansion_by_differences(problem.losses, best.unknowns)
        covariance = _long_run_covariance(matmul(scores, inverse(hessian, best.at_bound)))
    figures = problem.figures(best.unknowns)
    errors = standard_errors(problem.figures, best.unknowns, covariance)
    touched = problem.chart.split(best.at_bound)
    at_bound = {name: on_bounds(problem.chart.guess, name, touched) for name in figures}
    at_bound[_RISK] = jnp.zeros_like(problem.risk_price, bool)
    if problem.fits_risk:
        at_bound[_RISK] = problem.risk_part(best.at_bound).reshape(problem.risk_price.shape)

    system = problem.system(best.unknowns)
    filtered = run_filter(system, yields, gaps, kinds)
    smoothed, total = smooth(filtered, system.floors), filtered.log_likelihoods.sum()
    quoted = ~jnp.isnan(yields)
    misses = (
        system.intercepts + matmul(smoothed.mean, system.loadings.T) - jnp.where(quoted, yields, 0)
    )
    rmse = safe_sqrt(jnp.sum(jnp.where(quoted, misses, 0) ** 2) / quoted.sum())
    model, slopes = problem.chart.model(best.unknowns), system.dynamics.rate_slopes
    states = [
        each
        for mean, covariance in (filtered.updated, smoothed)
        for each in (
            system.dynamics.rate + dot(slopes, mean),
            safe_sqrt(dot(slopes, applied(covariance, slopes))),
        )
    ]
    shown, last = states[2], {"r0": states[0][-1]}
    if model.factors > 1:
        shown = model.shown_state(model.today(), smoothed.mean)
        last = model.start_values(filtered.updated.mean[-1])
    moves = jnp.any(jnp.nanmax(yields, axis=0) > jnp.nanmin(yields, axis=0))
    valid = is_valid((problem.chart.guess, problem.panel)) & jnp.isfinite(total) & moves
    valid &= quoted.sum(axis=0).max() >= _FEWEST_DATES
    head = figures, errors, total, best.converged, at_bound, quoted.sum()
    return blanked(valid, (head, (*states, shown, jnp.where(quoted, misses, jnp.nan), rmse), last))


def _long_run_covariance(terms: Array) -> Array:
    """That of the rows' sum, with √rows lags (Newey and West 1987), since real errors persist."""
    width = math.isqrt(len(terms))
    sums = jnp.cumsum(jnp.pad(terms, [(width, width - 1), (0, 0)]), axis=0)
    windows = sums[width:] - sums[:-width]
    return matmul(windows.T, windows) / width
