"""The verb that fits a model to today's market."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrates.calibration.instrument_quotes import BlackVolQuotes, lowest_quoted_rates
from jaxrates.calibration.problem import Problem, parameters_of, values_of, with_values
from jaxrates.calibration.quotes import (
    AbstractQuotes,
    ParYieldQuotes,
    YieldVolQuotes,
    ZeroRateQuotes,
)
from jaxrates.calibration.solve import Bounds, Solution, solve
from jaxrates.curves.base import AbstractCurve
from jaxrates.models.base import AbstractModel
from jaxrates.models.deterministic import Source
from jaxrates.numerics.batching import map_batch
from jaxrates.numerics.display import Readable, data_frame
from jaxrates.numerics.inputs import ArrayLike, Requirement, as_floats, check_choice, check_type
from jaxrates.numerics.special import safe_sqrt
from jaxrates.numerics.value import is_valid, specs
from jaxrates.pricing.arguments import check_engine, check_source
from jaxrates.pricing.engine import AbstractEngine
from jaxrates.pricing.implied import check_lognormal

_CHUNK = 64  # markets at a time: enough to vectorise, and few enough not to wait for stragglers
_UNBOUNDED = 1000.0  # stands in for no bound, as a multiple of the default bounds' width


class Calibration(Readable):
    """The result of `calibrate`, for each market in the batch.

    Attributes:
        model: the fitted model or curve.
        residuals: model − market in the quotes' unit, on a last axis; NaN for a missing quote.
        rmse: their root mean square, unweighted, over the quotes that have any weight.
        converged: whether a further step could no longer improve the fit.
        steps: the optimiser's steps from the starting point that won.
        at_bound: for each parameter by name, whether the fit left it on a bound.
    """

    model: Any
    residuals: Array
    rmse: Array
    converged: Array
    steps: Array
    at_bound: dict[str, Array]

    def to_pandas(self) -> Any:
        """A row for each market: the parameters, how the fit ended, and the residuals."""
        names = parameters_of(type(self.model))
        columns = {name: values_of(self.model, name) for name in names}
        columns |= {"rmse": self.rmse, "converged": self.converged, "steps": self.steps}
        columns |= {f"{name}_at_bound": self.at_bound[name] for name in names}
        return data_frame(self.rmse.shape, columns | {"residual": self.residuals})


def calibrate(
    model: Source,
    quotes: AbstractQuotes | Sequence[AbstractQuotes],
    *,
    fixed: str | Iterable[str] = (),
    bounds: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    optimizer: Any = None,
    max_steps: int | None = None,
    engine: AbstractEngine | None = None,
) -> Calibration:
    """Minimise Σ weight·(model − market)² over the model's parameters, for each market.

    A fit to rates or bond prices searches the whole of its bounds, so the guess matters only for
    what is fixed. A market with fewer quotes than parameters gives NaN and `converged=False`.
    The result is differentiable in the quotes, the curve and the fixed parameters.

    Args:
        model: a model, `NelsonSiegel` or `Svensson`. Its curve and knot times are never fitted.
        quotes: quotes of one kind, or a list of them, whose residuals are then joined.
        fixed: names of parameters to hold. A name covers all values of a `Piecewise`.
        bounds: such as `{"speed": (0.01, 5)}`, in place of the defaults. None is no bound.
        optimizer: any optax transformation. The default is a Levenberg-Marquardt step.
        max_steps: for each starting point; 200 by default, and 5,000 with your own optimiser.

    >>> true = jxr.Vasicek(r0=0.02, speed=0.3, level=0.05, sigma=0.02)
    >>> maturities = [0.5, 1, 2, 5, 10, 30]
    >>> quotes = jxr.ZeroRateQuotes(maturities, jxr.zero_rate(true, maturities))
    >>> fit = jxr.calibrate(jxr.Vasicek(r0=0, speed=1, level=0, sigma=0.01), quotes)
    >>> print(f"{fit.model.speed:.4f} {fit.converged}")
    0.3000 True
    """
    check_source(model, (AbstractCurve, AbstractModel))
    check_engine(engine)
    kind = type(model)
    listed: tuple[Any, ...] = tuple(quotes) if isinstance(quotes, list | tuple) else (quotes,)
    _check_quotes(model, listed)

    names = parameters_of(kind)
    if not names:
        raise TypeError(f"A {kind.__name__} has no parameters to fit. Build it from the quotes.")
    fixed = (fixed,) if isinstance(fixed, str) else tuple(fixed)
    for name in fixed:
        check_choice(f"Each of {kind.__name__}'s fixed parameters", name, names)
    if not (free := tuple(name for name in names if name not in fixed)):
        raise ValueError(
            f"All of {kind.__name__}'s parameters are fixed, so nothing can be fitted."
        )

    check_type("bounds", bounds, Mapping | None, "a dictionary such as {'speed': (0.01, 5)}")
    limits = {name: _checked_bounds(kind, name, pair) for name, pair in (bounds or {}).items()}
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        check_type("optimizer", optimizer, (), "an optax transformation, such as optax.lbfgs()")
    if max_steps is None:
        max_steps = 200 if optimizer is None else 5000
    elif not isinstance(max_steps, int | np.integer) or max_steps < 0:
        raise ValueError(f"max_steps must be a whole number, zero or more, but is {max_steps!r}.")
    return _calibrate(model, listed, limits, engine, free, optimizer, int(max_steps))


def _check_quotes(model: Source, quotes: tuple[Any, ...]) -> None:
    if not quotes:
        raise ValueError("quotes must not be an empty list.")
    for each in quotes:
        check_type(
            "quotes", each, AbstractQuotes, "quotes, such as ZeroRateQuotes, or a list of them"
        )
    kind = type(model).__name__
    if isinstance(model, AbstractCurve):
        if any(isinstance(each, YieldVolQuotes) for each in quotes):
            raise TypeError(f"A {kind} curve has no volatility, so it cannot fit YieldVolQuotes.")
    elif (curve := model.fitted_curve) is not None:
        if all(isinstance(each, ZeroRateQuotes | ParYieldQuotes) for each in quotes):
            raise TypeError(
                f"{kind} reprices its curve whatever its parameters, so rates cannot determine "
                "them. Build the curve from the rates, and fit to option quotes or YieldVolQuotes."
            )
        for each in quotes:
            if isinstance(each, BlackVolQuotes):
                check_lognormal(lowest_quoted_rates(curve, each))


def _checked_bounds(kind: type, name: str, pair: Any) -> tuple[Any, Any]:
    fits = parameters_of(kind)
    check_choice(f"Each of {kind.__name__}'s bounded parameters", name, fits)
    if not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"The bounds of {name} must be a pair (lower, upper), but are {pair!r}.")
    rules = [rule for rule in specs(kind)[name].rules if rule.suspicion is None]
    far = _UNBOUNDED * (fits[name].upper - fits[name].lower)
    lowest = next(x for x in (-far, 0.0, 1e-6) if all(r.holds(np.float64(x)) for r in rules))

    ends = []
    for end, given, endless, stand_in in (
        ("lower", pair[0], -np.inf, lowest),
        ("upper", pair[1], np.inf, far),
    ):
        value = as_floats(f"The {end} bound of {name}", endless if given is None else given)
        value = value.__array_namespace__().where(value == endless, stand_in, value)
        for rule in rules:
            rule.check(f"The {end} bound of {name}", value)
        ends.append(value)
    message = f"The bounds of {name} must be (lower, upper) in that order, but are {{}} and {{}}"
    Requirement(ends[0] <= ends[1], message, tuple(ends)).enforce()
    return ends[0], ends[1]


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _calibrate(
    model: Source,
    quotes: tuple[AbstractQuotes, ...],
    bounds: Bounds,
    engine: AbstractEngine | None,
    free: tuple[str, ...],
    optimizer: Any,
    max_steps: int,
) -> Calibration:
    def one_market(guess: Any, quotes: Any, bounds: Bounds, engine: Any) -> tuple[Any, ...]:
        problem = Problem(guess, quotes, engine, free)
        ordered = jnp.all(jnp.array([lower <= upper for lower, upper in bounds.values()], bool))
        solution = solve(problem, bounds, optimizer, max_steps)
        return _report(problem, solution, is_valid((guess, quotes)) & ordered)

    values, *rest = map_batch(one_market, model, quotes, bounds, engine, chunk=_CHUNK)
    return Calibration(with_values(model, values), *rest)


def _report(problem: Problem, solution: Solution, valid: Array) -> tuple[Any, ...]:
    """The fields of a `Calibration` for one market, with the model as its parameters' values."""
    weighted = problem.market()[1] > 0
    square = jnp.sum(jnp.where(weighted, solution.residuals, 0) ** 2) / weighted.sum().clip(1)
    valid &= solution.determined & jnp.isfinite(square)

    def blank(array: Array) -> Array:
        # Choosing NaN, and not multiplying by it, lets a caller mask out a market with no quotes.
        return jnp.where(valid, array, jnp.nan)

    names, touched = parameters_of(type(problem.guess)), problem.split(solution.at_bound)
    values = {name: values_of(problem.guess, name) for name in names}
    missing = jnp.isnan(jnp.hstack([quotes.market() for quotes in problem.quotes]))
    return (
        values | jax.tree.map(blank, problem.unpack(solution.unknowns)),
        blank(jnp.where(missing, jnp.nan, solution.residuals)),
        blank(safe_sqrt(square)),
        solution.converged & valid,
        solution.steps,
        {name: valid & jnp.any(touched.get(name, False)) for name in names},
    )
