"""`estimate_panel`, which fits a model to the history of the whole curve.

This file checks the arguments. `state_space.py` writes the model as a linear system, `kalman.py`
gives that system's likelihood, and `panel_problem.py` maximises it. The unknowns are those of
`reparametrisation.py` or `identified.py`, and then those of `risk_coordinates.py`.
"""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxrates.calibration.bounds import Bounds
from jaxrates.calibration.checks import as_names, checked_bounds
from jaxrates.calibration.parameters import held_parameters, with_values
from jaxrates.core.batching import map_batch
from jaxrates.core.inputs import (
    NON_NEGATIVE,
    POSITIVE,
    ArrayLike,
    Requirement,
    as_floats,
    check_choice,
    check_type,
    is_traced,
    warn,
)
from jaxrates.core.memory import chunk_for_device
from jaxrates.core.programs import Program, Work
from jaxrates.core.value import batch_shape_of
from jaxrates.estimation.history import check_informative
from jaxrates.estimation.identified import IdentifiedForm, check_identified, has_full_matrices
from jaxrates.estimation.panel_data import Panel, read_panel, with_distinct_gaps
from jaxrates.estimation.panel_problem import (
    FEWEST_DATES,
    NOISE,
    PanelProblem,
    PanelSolution,
    solve,
)
from jaxrates.estimation.reparametrisation import AbstractCoordinates, Reparametrisation
from jaxrates.estimation.result import AbstractEstimate
from jaxrates.estimation.risk_coordinates import RISK, SLOPE, RiskCoordinates
from jaxrates.estimation.runaway import warn_of_runaway
from jaxrates.estimation.state_space import check_filterable
from jaxrates.estimation.unknowns import estimated_parameters, first_guess
from jaxrates.models.base import AbstractModel
from jaxrates.models.dynamics import Dynamics
from jaxrates.models.real_world import RealWorld

_AT_ONCE = 10_000
"""Dates × factors³ in one chunk of a batch. Tuned: it trades vectorisation against memory."""


class PanelEstimate(AbstractEstimate):
    """The result of `estimate_panel`.

    `parameters` has the model's risk-neutral ones, `market_price_of_risk`, `noise` if that was
    estimated, and those of the real-world drift, such as `real_world_speed`. Several factors have a
    market price of risk each. If that has a `slope`, the real-world speed is a matrix, and
    otherwise their real-world drift is in `model` alone.

    Attributes:
        risk_neutral: the model to price with, from the last date's filtered state.
        filtered, filtered_std: the short rate on each date, given the dates up to it.
        smoothed, smoothed_std: the short rate on each date, given every date.
        state: the smoothed `state` on each date, with a last axis if there are several factors.
        residuals: model − market at the smoothed rate, of shape `(*batch, dates, maturities)`.
        rmse: their root mean square.

    For a `ShadowRate`, `filtered` and `smoothed` are the shadow rate, which may be below the bound.
    """

    risk_neutral: Any
    filtered: Array
    filtered_std: Array
    smoothed: Array
    smoothed_std: Array
    state: Array
    residuals: Array
    rmse: Array

    @property
    def shadow_rate(self) -> Any:
        """A `ShadowRate`'s smoothed shadow rate, of shape `(*batch, dates)`. Others have None."""
        return None if Dynamics(self.risk_neutral).shadow is None else self.smoothed


def estimate_panel(
    model: AbstractModel | type[AbstractModel] | RealWorld,
    maturities: ArrayLike,
    yields: ArrayLike,
    *,
    dt: ArrayLike | None = None,
    times: ArrayLike | None = None,
    fixed: str | Iterable[str] = (),
    noise: ArrayLike | None = None,
    bounds: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
) -> PanelEstimate:
    """Both worlds' parameters and the state, from a history of curves, by Kalman filter.

    Each zero rate is the model's plus an independent normal error. The curves' shape gives the
    risk-neutral drift, their movement the real-world one, and the gap the market price of risk.
    The likelihood is exact for Gaussian models, and a quasi-likelihood for the others.

    `GaussianAffine` and `AFNS` get a price of risk with a `slope` in the state, as does any
    Gaussian model that is passed in a `RealWorld` with one. Those two start from regressions, so
    their guess hardly matters, and their `sigma` comes back lower triangular. `GaussianAffine` has
    the form of Joslin, Singleton and Zhu (2011): its factors are zero rates, before convexity, at
    maturities that run from the panel's shortest to its longest, evenly in logarithm.

    A `ShadowRate` of a Gaussian model is fitted by an extended filter, on `WuXia`'s zero rates. Its
    `lower` is held unless it has `bounds`, and the result has its `shadow_rate`.

    Args:
        model: `Vasicek`, `CIR`, `Merton` or an affine model with several factors and no curve.
            Give the class, or a model or a `RealWorld` that holds the first guess and any fixed
            values. The classes `Langetieg` and `ChenScott` mean two factors, and `GaussianAffine`
            three.
        maturities: years, of shape `(*batch, maturities)`.
        yields: continuously compounded zero rates, of shape `(*batch, dates, maturities)`, oldest
            first. NaN is a missing one. For par yields, pass `Curve.from_par_yields(...).rates`.
        dt, times: as for `estimate`.
        fixed: names of risk-neutral parameters to hold, "market_price_of_risk" or "slope".
        noise: the errors' standard deviation, for all maturities or on a last axis for each. If it
            is left out, one for all is estimated.
        bounds: such as `{"speed": (0.01, 5)}`, on any estimated risk-neutral parameter, on the
            price of risk or on "noise". None is no bound, and an array is a batch. Those of a
            matrix `sigma` are on its diagonal.

    >>> true = jxr.Vasicek(r0=0.04, speed=0.3, level=0.05, sigma=0.01)
    >>> paths = jxr.simulate(true, jnp.arange(240) / 12, key=jax.random.key(0), paths=1)
    >>> errors = 1e-4 * jax.random.normal(jax.random.key(1), (240, 3))
    >>> yields = jxr.yield_curves(true, paths, [1, 5, 20])[0] + errors
    >>> fit = jxr.estimate_panel(jxr.Vasicek, [1, 5, 20], yields, dt=1 / 12)
    >>> print(f"{fit.parameters['speed']:.2f} {fit.parameters['noise']:.4f}")
    0.30 0.0001
    """
    panel, fixed = read_panel(maturities, yields, dt, times, noise), as_names(fixed)
    if panel.yields.shape[-2] < FEWEST_DATES:
        check_informative(panel.yields.mT, FEWEST_DATES, "a panel")
    world = _first_world(model, fixed, panel.yields.dtype)
    model, risks = world.model, (RISK, SLOPE)[: 1 + _may_have_slope(world)]
    check_filterable(model)
    free = estimated_parameters(model, fixed + held_parameters(model, bounds), risks)
    free_risk = tuple(name for name in risks if name not in fixed)
    given = _checked_bounds(model, (*free, *free_risk, *[NOISE] * (noise is None)), bounds)
    check_identified(world, fixed, given)
    if SLOPE in free_risk:
        # A regression on n factors and a constant needs n further changes to show their shocks.
        check_informative(panel.yields.mT, 2 * model.factors + 3, "a price of risk with a slope")
    batch_shape_of((world, panel, given))
    panel = with_distinct_gaps(panel, is_even=times is None)
    if not is_traced(panel.yields):
        _check_informative(np.asarray(panel.yields), model, fixed)
    fit = _estimate_panel(world, panel, given, free=free, free_risk=free_risk)
    warn_of_runaway(fit._runaway)
    return fit


def _first_world(
    model: AbstractModel | type[AbstractModel] | RealWorld, fixed: tuple[str, ...], dtype: DTypeLike
) -> RealWorld:
    """The first guess, with a slope in its price of risk if that is to be estimated."""
    zero = np.zeros((), dtype)
    risk_price: Any = zero
    slope: Any = None
    if isinstance(model, RealWorld):
        risk_price, slope = model.market_price_of_risk, model.slope
        model = model.model
    model = first_guess(model, tuple(name for name in fixed if name not in (RISK, SLOPE)), dtype)
    if slope is None and has_full_matrices(model) and SLOPE not in fixed:
        slope = zero
    return RealWorld(model, risk_price, slope=slope)


def _may_have_slope(world: RealWorld) -> bool:
    return world.slope is not None or has_full_matrices(world.model)


def _checked_bounds(model: AbstractModel, names: tuple[str, ...], bounds: Any) -> Bounds:
    """The user's bounds, each of which must be on one of the estimated `names`."""
    check_type("bounds", bounds, Mapping | None, "a dictionary such as {'speed': (0.01, 5)}")
    given: Bounds = {}
    for name, pair in (bounds or {}).items():
        check_choice("Each bounded parameter, being one that is estimated,", name, names)
        if name not in (RISK, SLOPE, NOISE):
            given[name] = checked_bounds(model, name, pair)
            continue
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(
                f"The bounds of {name} must be a pair (lower, upper), but are {pair!r}."
            )
        defaults = (0 if name == NOISE else -np.inf), np.inf
        lower, upper = (
            as_floats(f"A bound of {name}", default if end is None else end)
            for end, default in zip(pair, defaults, strict=True)
        )
        message = (
            f"The bounds of {name} must be (lower, upper) in that order, but are {{}} and {{}}"
        )
        Requirement(lower <= upper, message, (lower, upper)).enforce()
        if name == NOISE:
            NON_NEGATIVE.check("The lower bound of noise", lower)
            POSITIVE.check("The upper bound of noise", upper)
        given[name] = lower, upper
    return given


def _check_informative(yields: np.ndarray, model: AbstractModel, fixed: tuple[str, ...]) -> None:
    """Refuse a panel that cannot identify the model, and warn of yields that it cannot reach."""
    check_informative(yields.mT, FEWEST_DATES, "a panel")
    count = np.isfinite(yields).any(axis=-2).sum(axis=-1).max()
    fixed = tuple(name for name in fixed if name != SLOPE)
    if not fixed and model.factors > 1 and count <= model.factors:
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
    has_floor_at_zero = min(Dynamics(model).floors()) == 0
    if has_floor_at_zero and (
        complaint := Requirement(~(yields < 0), message, (yields,)).complaint()
    ):
        warn(complaint)


@partial(Program, work=lambda *_, **__: Work.SOME)
def _estimate_panel(
    world: RealWorld,
    panel: Panel,
    bounds: Bounds,
    *,
    free: tuple[str, ...],
    free_risk: tuple[str, ...],
) -> PanelEstimate:
    def one_panel(world: RealWorld, panel: Panel, bounds: Bounds) -> PanelSolution:
        def bounds_among(names: tuple[str, ...]) -> Bounds:
            return {name: pair for name, pair in bounds.items() if name in names}

        coordinates: AbstractCoordinates = Reparametrisation(world.model, free, bounds_among(free))
        if has_full_matrices(world.model):
            coordinates = IdentifiedForm(world.model, free, bounds_among(free), panel.maturities)
        prices = {name: x for name in (RISK, SLOPE) if (x := getattr(world, name)) is not None}
        risk = RiskCoordinates(prices, free_risk, bounds_among(free_risk))
        return solve(PanelProblem(coordinates, risk, panel, bounds.get(NOISE)))

    chunk = chunk_for_device(max(_AT_ONCE // (panel.yields.shape[-2] * world.model.factors**3), 1))
    summary, by_date, last_state, runaway = map_batch(one_panel, world, panel, bounds, chunk=chunk)
    parameters = summary.parameters
    fitted = with_values(world.model, last_state | {n: parameters[n] for n in free})
    world = RealWorld(fitted, parameters[RISK], slope=parameters.get(SLOPE))
    fields = summary._asdict() | by_date._asdict()
    return PanelEstimate(model=world, risk_neutral=fitted, **fields, _runaway=runaway)
