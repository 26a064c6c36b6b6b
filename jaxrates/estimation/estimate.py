"""`estimate`, which fits a model to a history of the short rate.

1. The series becomes its `Moves`, from each observation to the next (`history.py`).
2. The free parameters become a vector of unknowns (`reparametrisation.py`).
3. Newton's method maximises the moves' log-likelihood (`likelihood.py`), or minimises the GMM
   criterion (`moments.py`). A regression is the maximum of the Euler scheme's likelihood.
4. With H the Hessian of −ln L, s a move's score and D the standardised moments' Jacobian, the
   unknowns' covariance is

       H⁻¹                 for an exact likelihood or a regression,
       H⁻¹·(Σ ssᵀ)·H⁻¹     for a quasi-likelihood (White 1982),
       (DᵀD)⁻¹             for GMM.

5. The optimum is checked for a parameter that has run away (`runaway.py`), and its speed of mean
   reversion may be corrected for bias (`bias.py`).
"""

from collections.abc import Callable, Iterable
from typing import Literal, TypeAlias, get_args

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxrates.calibration.checks import as_names
from jaxrates.calibration.parameters import with_values
from jaxrates.core.batching import batched, map_batch
from jaxrates.core.inputs import ArrayLike, check_choice
from jaxrates.core.memory import chunk_for_device
from jaxrates.core.programs import Program
from jaxrates.core.validity import is_valid
from jaxrates.core.value import batch_shape_of
from jaxrates.estimation import likelihood, moments
from jaxrates.estimation.bias import check_correctable, without_bias
from jaxrates.estimation.history import (
    Moves,
    Series,
    check_above,
    check_informative,
    latest,
    off_the_floor,
    read_series,
)
from jaxrates.estimation.reparametrisation import Reparametrisation, standard_errors
from jaxrates.estimation.result import AbstractEstimate, masked_unless
from jaxrates.estimation.runaway import is_memoryless, runaway_code, warn_of_runaway
from jaxrates.estimation.unknowns import estimated_parameters, first_guess
from jaxrates.models.base import AbstractModel
from jaxrates.models.dynamics import Dynamics, traits_of
from jaxrates.models.real_world import RealWorld
from jaxrates.numerics.autodiff import derivative
from jaxrates.numerics.solvers.likelihood import Optimum, expansion, inverse, minimise
from jaxrates.numerics.special import epsilon
from jaxrates.numerics.workarounds import matmul

Method: TypeAlias = Literal["mle", "ols", "gmm"]
_Density: TypeAlias = Callable[[AbstractModel, Moves], Array]
_AT_ONCE = 50_000
"""Observations in one chunk of a batch: enough to vectorise, and few enough for the cache."""
_MOMENTS = 4
"""How many moments GMM matches."""
_LEAST_SPEED_CHANGE = 1e-4
"""The speed counts as estimated if adding 1 to every unknown moves it by more than this a year."""
_VANISHING_SHOCKS = 1e-4
"""A failed search whose shocks are this small a share of the moves is heading for no volatility."""


class Estimate(AbstractEstimate):
    """The result of `estimate`. Its parameters are those of the real world.

    Attributes:
        tests: by GMM, the test of each model that CKLS nests, by name. Otherwise None.
    """

    tests: dict[str, moments.NestedTest] | None


def estimate(
    model: AbstractModel | type[AbstractModel],
    rates: ArrayLike,
    *,
    dt: ArrayLike | None = None,
    times: ArrayLike | None = None,
    method: Method = "mle",
    fixed: str | Iterable[str] = (),
    correct_bias: bool = False,
) -> Estimate:
    """A model's real-world parameters and their standard errors, from a series of short rates.

    The first observation is taken as given. Where the model has a floor, a rate on it is taken as
    rounded: a zero counts as 0.25 bp, or a quarter of the least positive rate if that is smaller.
    In a batch, a series that is too short or constant gives NaN and `converged=False`.
    One whose likelihood has no maximum has `converged=False`, a `.reason` and a warning.

    Args:
        model: a class, or a model that gives the first guess and any fixed values.
        rates: decimals, of shape `(*batch, observations)`, oldest first. NaN is a missing one,
            across which time still passes.
        dt: the years from each to the next, of shape `(*batch,)`.
        times: in place of `dt`, their years or dates.
        method: "mle" is the exact likelihood for Vasicek, CIR and Merton, and a Gaussian
            quasi-likelihood for any other. "ols" regresses the change on the level, weighted by
            the model's variance. "gmm" uses the moments of Chan et al. (1992).
        fixed: names of parameters to hold.
        correct_bias: takes the small-sample bias, about 4/years, off the speed of mean reversion.

    >>> true = jxr.Vasicek(r0=0.04, speed=1, level=0.04, sigma=0.01)
    >>> rates = jxr.simulate(true, jnp.arange(1200) / 12, key=jax.random.key(0), paths=1).short_rate
    >>> fit = jxr.estimate(jxr.Vasicek, rates[0], dt=1 / 12)
    >>> print(f"{fit.parameters['sigma']:.3f} ± {fit.standard_errors['sigma']:.4f}")
    0.010 ± 0.0002
    """
    check_choice("method", method, get_args(Method))
    check_choice("correct_bias", correct_bias, (True, False))
    series, fixed = read_series(rates, dt, times), as_names(fixed)
    model = first_guess(model, fixed, series.rates.dtype)
    free, name = estimated_parameters(model, fixed), type(model).__name__
    if model.factors > 1:
        raise TypeError(
            f"One series cannot show {name}'s {model.factors} factors. Use estimate_panel."
        )
    if "r0" not in traits_of(model).start_fields or Dynamics(model).shadow is not None:
        raise TypeError(f"A series of short rates is not {name}'s state. Use estimate_panel.")
    if method != "mle" and not traits_of(model).is_power_law:
        listed = "Merton, Vasicek, CIR, Dothan, Ogden, CKLS"
        raise TypeError(f"method={method!r} is for {listed}, but not {name}. Use method='mle'.")
    if method == "ols" and "gamma" in free:
        raise ValueError("A regression cannot estimate gamma. Fix it, or use 'mle' or 'gmm'.")
    if correct_bias:
        check_correctable(model, free)
    batch_shape_of((model, series))
    check_informative(series.rates, _fewest_observations(free, method), f"estimating {name}")
    check_above(series.rates, _floors(model, free=free), name)
    if method == "gmm":
        check_above(series.rates, 0.0, "GMM, whose weights come from CKLS,")
    fit = _estimate(model, series, free=free, method=method, correct_bias=bool(correct_bias))
    warn_of_runaway(fit._runaway)
    return fit


def _fewest_observations(free: tuple[str, ...], method: Method) -> int:
    """The shortest usable series. With fewer rates, the drift alone could pass through them all."""
    return (_MOMENTS if method == "gmm" else len(free)) + 2


@batched
def _floors(model: AbstractModel, *, free: tuple[str, ...]) -> Array:
    """The lowest short rate that each model of a batch allows."""
    return Reparametrisation(model, free).floor()


@Program
def _estimate(
    model: AbstractModel,
    series: Series,
    *,
    free: tuple[str, ...],
    method: Method,
    correct_bias: bool,
) -> Estimate:
    def one(guess: AbstractModel, series: Series) -> PyTree:
        return _estimate_one(Reparametrisation(guess, free), series, method, correct_bias)

    chunk = chunk_for_device(max(_AT_ONCE // series.rates.shape[-1], 1))
    last_rate, parameters, *rest, runaway = map_batch(one, model, series, chunk=chunk)
    fitted = with_values(model, {"r0": last_rate} | {name: parameters[name] for name in free})
    world = RealWorld(fitted, jnp.zeros((), last_rate.dtype))
    return Estimate(world, parameters, *rest, _runaway=runaway)


def _estimate_one(
    coordinates: Reparametrisation, series: Series, method: Method, correct_bias: bool
) -> tuple[PyTree, ...]:
    """One series' last rate, the fields of its `Estimate` after `model`, and its `Runaway`."""
    free = coordinates.free
    floor = jnp.maximum(coordinates.floor(), 0) if method == "gmm" else coordinates.floor()
    rates = off_the_floor(series.rates, floor)
    moves = Moves.of(rates, series.gaps)
    has_exact_density = Dynamics(coordinates.guess).transition is not None
    density: _Density = likelihood.exact if has_exact_density else likelihood.quasi
    if method == "ols":
        density = likelihood.euler

    start, tests = _start_with_observed_variance(coordinates, moves), None
    if method == "gmm":
        whitening = moments.whitening_matrix(moves)
        best, covariance = _by_moments(coordinates, moves, whitening, start)
        tests = moments.nested_tests(moves, whitening)
    else:
        best, covariance = _by_likelihood(density, coordinates, moves, start)

    unknowns, at_bound = best.unknowns, coordinates.split(best.at_bound)
    if method == "ols" and "sigma" in free:
        # A regression's variance divides by n − k, for k parameters in the drift, and not by n.
        ratio = moves.number / (moves.number - len(free) + 1)
        unknowns = coordinates.scale_volatilities(unknowns, jnp.sqrt(ratio))
        covariance = covariance * ratio
    model = coordinates.model(unknowns)
    errors = standard_errors(
        lambda u: coordinates.reported(coordinates.model(u)), unknowns, covariance
    )
    runaway = _runaway(coordinates, best, moves, method)
    if correct_bias:
        model, stopped_at_zero = without_bias(model, moves, is_euler=method != "mle")
        at_bound |= stopped_at_zero
    last_rate = latest(series.rates if has_exact_density else rates)
    parameters, log_likelihood = coordinates.reported(model), moves.total(density(model, moves))

    valid = is_valid((coordinates.guess, series)) & ~jnp.any(series.rates < floor)
    valid &= jnp.isfinite(log_likelihood)
    is_long_enough = moves.number + 1 >= _fewest_observations(free, method)
    valid &= is_long_enough & (moves.total(moves.change**2) > 0)
    converged = best.converged & (runaway == 0) & is_valid(with_values(model, {"r0": last_rate}))
    bounded = {name: jnp.any(at_bound.get(name, False)) for name in parameters}
    observations = jnp.sum(~jnp.isnan(series.rates))
    found = last_rate, parameters, errors, log_likelihood, converged, bounded, observations, tests
    return (*masked_unless(valid, found), runaway * valid)


def _start_with_observed_variance(coordinates: Reparametrisation, moves: Moves) -> Array:
    """The guess's unknowns, with its volatilities scaled to explain the moves' sum of squares."""
    guess = Dynamics(coordinates.model(coordinates.start()))
    _, diffusion = guess.drift_and_diffusion(moves.t, moves.start)
    ratio = moves.total(moves.change**2) / moves.total(diffusion**2 * moves.length)
    return coordinates.scale_volatilities(coordinates.start(), jnp.sqrt(ratio))


def _runaway(coordinates: Reparametrisation, best: Optimum, moves: Moves, method: Method) -> Array:
    """Whether the search stopped on its way to an infinite speed, or to no volatility."""
    coordinates, unknowns, moves = jax.lax.stop_gradient((coordinates, best.unknowns, moves))

    def speeds(unknowns: Array) -> Array:
        """The local speed of mean reversion, −∂drift/∂r, at the start of each move."""
        model = Dynamics(coordinates.model(unknowns))
        return -derivative(lambda rate: model.drift_and_diffusion(moves.t, rate)[0], moves.start)

    decay = speeds(unknowns) * moves.length
    # A regression and GMM take one Euler step, which can overshoot the level.
    autocorrelation = jnp.max(jnp.exp(-decay) if method == "mle" else 1 - decay)
    decay_change = abs(speeds(unknowns + 1) * moves.length - decay)
    is_speed_free = jnp.any(decay_change > _LEAST_SPEED_CHANGE * moves.length)
    diffusion = Dynamics(coordinates.model(unknowns)).drift_and_diffusion(moves.t, moves.start)[1]
    shock = jnp.sqrt(moves.mean(diffusion**2 * moves.length))
    is_rounding = shock < 100 * epsilon(shock) * jnp.max(abs(moves.start))
    is_vanishing = ~best.converged & (
        shock < _VANISHING_SHOCKS * jnp.sqrt(moves.mean(moves.change**2))
    )
    return runaway_code(
        speed=is_speed_free & is_memoryless(autocorrelation, moves.number),
        noise=is_rounding | is_vanishing,
    )


def _by_likelihood(
    density: _Density, coordinates: Reparametrisation, moves: Moves, start: Array
) -> tuple[Optimum, Array]:
    """The maximum of a likelihood, and the covariance of its unknowns."""

    def losses(unknowns: Array, given: tuple[Reparametrisation, Moves]) -> Array:
        coordinates, moves = given
        return jnp.where(moves.used, -density(coordinates.model(unknowns), moves), 0)

    best = minimise(losses, (coordinates, moves), start, coordinates.box())
    if not start.size:  # everything is fixed, so the covariance is empty
        return best, jnp.outer(start, start)
    _, scores, hessian = expansion(lambda u: losses(u, (coordinates, moves)), best.unknowns)
    covariance = inverse(hessian, best.at_bound)
    if density is likelihood.quasi:
        influence = matmul(scores, covariance)
        covariance = matmul(influence.T, influence)
    return best, covariance


def _by_moments(
    coordinates: Reparametrisation, moves: Moves, whitening: Array, start: Array
) -> tuple[Optimum, Array]:
    """The minimum of the GMM criterion, and the covariance of its unknowns."""

    def errors(unknowns: Array, given: tuple[Reparametrisation, Moves, Array]) -> Array:
        coordinates, moves, whitening = given
        return moments.standardised(coordinates.model(unknowns), moves, whitening)

    given = coordinates, moves, whitening
    best = minimise(lambda *each: errors(*each) ** 2 / 2, given, start, coordinates.box())
    if not start.size:  # everything is fixed, so the covariance is empty
        return best, jnp.outer(start, start)
    slopes = jax.jacfwd(errors)(best.unknowns, given)
    return best, inverse(matmul(slopes.T, slopes), best.at_bound)
