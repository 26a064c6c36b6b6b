"""`calibrate`, which fits a model to today's market. `solve.py` describes the method."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxrates.calibration.bounds import Bounds, DependentParameter
from jaxrates.calibration.checks import (
    as_bounds,
    as_names,
    check_quotes,
    check_weights,
    free_parameters,
)
from jaxrates.calibration.driver import Transformation
from jaxrates.calibration.grid_search import allows_grid_search
from jaxrates.calibration.parameters import held_parameters, parameters_of, values_of, with_values
from jaxrates.calibration.problem import Problem, reprices_a_curve
from jaxrates.calibration.quotes import AbstractQuotes, ParYieldQuotes, ZeroRateQuotes
from jaxrates.calibration.result import Calibration, Report, report
from jaxrates.calibration.smoothness import Smoothness
from jaxrates.calibration.solve import solve
from jaxrates.core.batching import map_batch
from jaxrates.core.cores import ProgramOnCores
from jaxrates.core.devices import hardware
from jaxrates.core.inputs import NON_NEGATIVE, ArrayLike, check_type, checked
from jaxrates.core.memo import memo_of
from jaxrates.core.memory import chunk_for_device
from jaxrates.core.programs import Work
from jaxrates.core.sharding import check_mesh
from jaxrates.core.validity import is_known_valid, is_valid
from jaxrates.core.value import batch_shape_of
from jaxrates.curves.base import AbstractCurve
from jaxrates.engines.engine import AbstractEngine
from jaxrates.models.base import AbstractModel
from jaxrates.models.deterministic import Source
from jaxrates.models.dynamics import Dynamics
from jaxrates.pricing.arguments import check_engine, check_source

# These sizes are tuned, and affect only speed.
_FEW_MARKETS = 1024
"""So many markets are fitted in less time than their program takes to compile."""
_FEW_RATES = 32
"""A grid search on one market with so many rates takes milliseconds."""
_FEW_FLOWS = 4096
"""With no more flows among all its options, a fit is quicker as one kernel."""
_CHUNK = 64
"""Markets at a time: enough to vectorise, and few enough not to wait long for the slowest."""
_QUEUE, _LANES = 1024, 32
"""Markets at a time where they share lanes, and the lanes. Some stand idle as each queue ends."""


def calibrate(
    model: Source,
    quotes: AbstractQuotes | Sequence[AbstractQuotes],
    *,
    fixed: str | Iterable[str] = (),
    bounds: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    optimizer: Any = None,
    max_steps: int | None = None,
    engine: AbstractEngine | None = None,
    smoothing: ArrayLike | None = None,
    tolerance: ArrayLike | None = None,
    mesh: Mesh | None = None,
) -> Calibration:
    """Minimise Σ weight·(model − market)² over the model's parameters, for each market.

    With rates or bond prices, Vasicek, CIR, Merton and the curves get a grid search across their
    bounds, so the guess matters only for what is fixed. Other models get a multi-start from a dozen
    or more points, which usually finds the best minimum but cannot promise to. A function's
    weights, and any fit to options alone, get only a local search.

    A market with fewer quotes than parameters gives NaN and `converged=False`.
    The result is differentiable in the quotes, the curve and the fixed parameters.

    Args:
        model: a model, `NelsonSiegel` or `Svensson`. Its curve and knot times are never fitted.
        quotes: quotes of one kind, or a list of them, whose residuals are then joined.
        fixed: names of parameters to hold. A name covers all values of a `Piecewise`, or all
            of a function's float arrays, which are otherwise fitted (64 numbers at most).
        bounds: such as `{"speed": (0.01, 5)}`, in place of the defaults. None is no bound.
        optimizer: any optax transformation. The default is a Levenberg-Marquardt step.
        max_steps: for each starting point; 200 by default, and 5,000 with your own optimiser.
        engine: values the quotes, where that needs numerical work.
        smoothing: adds this weight times the squared steps of each fitted `Piecewise` to the sum.
        tolerance: a quote that is missed by more is `unmatched`. By default it is 1% of each
            quote, and at least 1e-5. This and `smoothing` have shape `(*batch,)`.
        mesh: its devices share the markets.

    >>> true = jxr.Vasicek(r0=0.02, speed=0.3, level=0.05, sigma=0.02)
    >>> maturities = [0.5, 1, 2, 5, 10, 30]
    >>> quotes = jxr.ZeroRateQuotes(maturities, jxr.zero_rate(true, maturities))
    >>> fit = jxr.calibrate(jxr.Vasicek(r0=0, speed=1, level=0, sigma=0.01), quotes)
    >>> print(f"{fit.model.speed:.4f} {fit.converged}")
    0.3000 True
    """
    check_source(model, (AbstractCurve, AbstractModel))
    check_engine(engine)
    check_mesh(mesh)
    listed: tuple[Any, ...] = tuple(quotes) if isinstance(quotes, list | tuple) else (quotes,)
    check_quotes(model, listed)
    free = _names_to_fit(model, as_names(fixed), bounds)
    given_bounds = as_bounds(model, bounds)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        check_type("optimizer", optimizer, (), "an optax transformation, such as optax.lbfgs()")
    if max_steps is None:
        max_steps = 200 if optimizer is None else 5000
    elif not isinstance(max_steps, int | np.integer) or max_steps < 0:
        raise ValueError(f"max_steps must be a whole number, zero or more, but is {max_steps!r}.")
    penalty = None if smoothing is None else Smoothness.of(model, free, smoothing)
    if tolerance is not None:
        tolerance = checked("tolerance", tolerance, NON_NEGATIVE)
    return _CALIBRATE(
        *(model, listed, given_bounds, engine, penalty, tolerance),
        free=free,
        optimizer=optimizer,
        max_steps=min(int(max_steps), 2**31 - 1),
        mesh=mesh,
        trusted=is_known_valid((model, listed, penalty)),
    )


def _names_to_fit(model: Source, fixed: tuple[str, ...], bounds: object) -> tuple[str, ...]:
    """The free parameters, checked. They are memoised, since a small fit takes little longer."""
    bounded = tuple(bounds) if isinstance(bounds, Mapping) else ()
    memo, key = memo_of(model), ("free", repr(fixed), bounded)
    if key not in memo:
        free = free_parameters(model, fixed + held_parameters(model, bounds))
        check_weights(model, free)
        memo[key] = free
    return memo[key]


def _calibrate(
    model: Source,
    quotes: tuple[AbstractQuotes, ...],
    bounds: Bounds,
    engine: AbstractEngine | None,
    penalty: Smoothness | None,
    tolerance: Array | None,
    *,
    free: tuple[str, ...],
    optimizer: "Transformation | None",
    max_steps: int,
    mesh: Mesh | None,
    trusted: bool,
) -> Report:
    """Fit each market of a batch. `trusted` means that the inputs were checked on the host."""

    def one_market(
        guess: Source,
        quotes: tuple[AbstractQuotes, ...],
        bounds: Bounds,
        engine: AbstractEngine | None,
        penalty: Smoothness | None,
        tolerance: Array | None,
    ) -> Report:
        problem = Problem(
            guess, quotes, engine, free, DependentParameter.of(guess, free, bounds), penalty
        )
        ordered = jnp.all(jnp.array([lower <= upper for lower, upper in bounds.values()], bool))
        solution = solve(problem, bounds, optimizer, max_steps, lanes)
        valid = ordered if trusted else ordered & is_valid((guess, quotes, penalty))
        return report(problem, solution, valid, tolerance)

    arguments = model, quotes, bounds, engine, penalty, tolerance
    chunk, lanes = _chunk_and_lanes(model, quotes, optimizer, math.prod(batch_shape_of(arguments)))
    return map_batch(one_market, *arguments, chunk=chunk, mesh=mesh)


def _as_calibration(found: Report, guess: Source, *_: object) -> Calibration:
    """The result, with a model that still holds only once whatever the markets share."""
    return Calibration(with_values(guess, found.parameters), *found[1:])


def _needs_a_grid(model: Source) -> bool:
    """Whether even the model's own discounts come from a PDE or from paths."""
    has_no_bonds = isinstance(model, AbstractModel) and Dynamics(model).bonds is None
    return has_no_bonds and not reprices_a_curve(model)


def _is_searched_fit_to_rates(
    model: Source, quotes: tuple[AbstractQuotes, ...], optimizer: "Transformation | None"
) -> bool:
    """Whether this is the lightest kind of fit: a grid search, and then the default optimiser."""
    are_rates = all(isinstance(each, ZeroRateQuotes | ParYieldQuotes) for each in quotes)
    return are_rates and optimizer is None and allows_grid_search(model)


def _is_small_fit_to_options(
    model: Source, quotes: tuple[AbstractQuotes, ...], rest: PyTree
) -> bool:
    """Whether one Gaussian factor on a given curve is fitted, in constants, to a few flows."""
    if not isinstance(model, AbstractModel) or not reprices_a_curve(model):
        return False
    are_constants = all(values_of(model, name).size == 1 for name in parameters_of(model))
    has_engine = any(isinstance(each, AbstractEngine) for each in rest)
    is_small = max(leaf.size for leaf in jax.tree.leaves(quotes)) <= _FEW_FLOWS
    return Dynamics(model).gaussian is not None and are_constants and is_small and not has_engine


def _chunk_and_lanes(
    model: Source,
    quotes: tuple[AbstractQuotes, ...],
    optimizer: "Transformation | None",
    markets: int,
) -> tuple[int, int | None]:
    """How many markets to hold at a time, and how many of those to step, if not all."""
    if _needs_a_grid(model):
        return 1, None  # a PDE grid vectorises by itself, and a chunk would wait for its slowest
    # An accelerator has room for a whole chunk at once. Heavier fits would need too much memory for
    # the derivatives of a long queue.
    is_queued = markets > _CHUNK and not hardware().is_accelerator
    if is_queued and _is_searched_fit_to_rates(model, quotes, optimizer):
        return _QUEUE, _LANES
    return chunk_for_device(_CHUNK), None


def _work(
    model: Source,
    quotes: tuple[AbstractQuotes, ...],
    *rest: PyTree,
    optimizer: "Transformation | None",
    **_: object,
) -> Work:
    """How much a call does, which decides whether seconds spent tuning its machine code repay."""
    markets = math.prod(batch_shape_of((model, quotes, rest)))
    if _is_searched_fit_to_rates(model, quotes, optimizer):  # whose arrays are short in any batch
        is_few = markets == 1 and sum(each.market().shape[-1] for each in quotes) <= _FEW_RATES
        return Work.LITTLE if is_few else Work.SOME
    if markets == 1 and optimizer is None and _is_small_fit_to_options(model, quotes, rest):
        return Work.ONE_KERNEL
    return Work.SOME if markets <= _FEW_MARKETS else Work.MUCH


def _least_part(model: Source, *_: object) -> int:
    """The fewest markets that are worth a core of their own."""
    return 1 if _needs_a_grid(model) else _CHUNK // 2


_CALIBRATE = ProgramOnCores(_calibrate, _least_part, _work, finish=_as_calibration)
