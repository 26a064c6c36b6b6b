"""A grid search, which makes a fit to the yield curve independent of its guess.

Such fits have several local minima. But once one or two parameters α (a speed, a time scale) are
given, ln P is linear in the others, β:

    ln P(T) = c₀(T; α) + Σ βⱼ·cⱼ(T; α).

The quotes are nearly linear in ln P (see `linear_market.py`). So at each α on a grid, the best β
solves a small linear least-squares problem within its bounds, which is variable projection. The
grid's lowest local minima become the starting points of the full fit.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxrates.calibration.linear_market import LinearMarket
from jaxrates.calibration.parameters import parameters_of
from jaxrates.calibration.problem import Problem
from jaxrates.curves.parameters import Fit
from jaxrates.engines.discounts import source_log_discount
from jaxrates.models.base import AbstractModel
from jaxrates.models.deterministic import Source
from jaxrates.models.dynamics import Dynamics
from jaxrates.numerics.linalg.products import total
from jaxrates.numerics.linalg.small_matrices import picked, placed
from jaxrates.numerics.solvers.box import Box, minimise_in_box
from jaxrates.numerics.special import epsilon
from jaxrates.numerics.workarounds import stored

# Both tables go by the number of nonlinear parameters. They are tuned, and trade time against the
# chance of missing the global minimum, which the real days in test_curve_fits.py must reach.
_GRID_SHAPES = {0: (), 1: (96,), 2: (32, 20)}
"""The number of points along each nonlinear parameter."""
_MOST_STARTS = {0: 1, 1: 3, 2: 2}
"""How many of the grid's local minima may become starting points."""

_SHORT_SUM = 16
"""A sum over this many quotes or fewer is written out, so that it fuses with its products."""


def allows_grid_search(model: Source) -> bool:
    """Whether a model's bonds are short formulas, in which at most two parameters are nonlinear."""
    fits = parameters_of(model).values()
    is_cheap = not isinstance(model, AbstractModel) or (Dynamics(model).has_cheap_scalar_bonds)
    nonlinear_count = sum(not fit.linear for fit in fits)
    return is_cheap and any(fit.linear for fit in fits) and nonlinear_count in _GRID_SHAPES


def grid_search(
    problem: Problem, market: LinearMarket, box: Box, grid_box: Box
) -> tuple[Float[Array, "starts unknowns"], Int[Array, ""]]:
    """Starting points, best first, and how many of them are local minima and not padding.

    `grid_box` has the same bounds for the nonlinear unknowns as `box`, but does not widen with the
    market. So the markets of a batch can share the grid, and the table of ln P over it.
    """
    fits = problem.fits()
    is_linear = np.array([fit.linear for fit in fits])
    linear, nonlinear = np.flatnonzero(is_linear), np.flatnonzero(~is_linear)
    shape = _GRID_SHAPES[len(nonlinear)]
    axes = [
        _axis(fits[i], grid_box.lower[i], grid_box.upper[i], count)
        for i, count in zip(nonlinear, shape, strict=True)
    ]
    mesh = jnp.array(jnp.meshgrid(*axes, indexing="ij"), market.dates.dtype)
    grid = placed(mesh.reshape(len(nonlinear), math.prod(shape)), ~is_linear).T

    # At each point of the grid, residuals = offset + columns[:, -1] + Σ βⱼ·columns[:, j].
    terms = _terms_of_log_discount(problem, grid, linear, market.dates)
    columns = market.apply(terms.reshape(-1, market.dates.size).T).reshape(-1, *terms.shape[:2])
    is_last = np.arange(len(terms))[:, None] == linear.size
    columns += jnp.where(is_last, market.offset[:, None, None], 0)
    gram = _gram(columns)  # the Hessian in β, bordered by the gradient and twice the loss at β = 0
    loss = gram[-1, -1] / 2
    if linear.size:
        lower, upper = (picked(bound, linear)[:, None] for bound in box)
        beta, reduction = minimise_in_box(
            gram[:-1, :-1], gram[-1, :-1], lower, upper, 16 * epsilon(loss), is_convex=True
        )
        grid, loss = grid + placed(beta, is_linear).T, loss - reduction

    best, count = _local_minima(jnp.where(jnp.isnan(loss), jnp.inf, loss).reshape(shape))
    return grid[best], count


def _terms_of_log_discount(
    problem: Problem,
    grid: Float[Array, "points unknowns"],
    linear: np.ndarray,
    dates: Float[Array, " dates"],
) -> Float[Array, "terms points dates"]:
    """cⱼ for each linear unknown and then c₀, from ln P at each unit vector β and at β = 0."""

    def log_discounts(point: Array, beta: Array) -> Array:
        # Merged by name, so that the work on the nonlinear ones is not repeated for each β.
        fits = problem.fit_by_name()
        of_beta = {name: part for name, part in problem.split(beta).items() if fits[name].linear}
        return source_log_discount(problem.model_of(problem.split(point) | of_beta))(dates)

    size = grid.shape[-1]
    betas = jnp.asarray(np.vstack([np.eye(size)[linear], np.zeros(size)]), grid.dtype)
    table = jax.vmap(jax.vmap(log_discounts, (0, None)), (None, 0))(grid, betas)
    return jnp.concatenate([table[:-1] - table[-1], table[-1:]])


def _gram(columns: Float[Array, "quotes terms points"]) -> Float[Array, "terms terms points"]:
    """The inner product of each pair of columns, at each point of the grid."""
    if len(columns) > _SHORT_SUM:
        return jnp.sum(columns[:, :, None] * columns[:, None], axis=0)
    return stored(total(row[:, None] * row for row in columns))


def _axis(fit: Fit, lower: Array, upper: Array, points: int) -> Float[Array, " points"]:
    """One unknown's grid, even in asinh(value/knee): linear below the knee, geometric above."""
    lower, upper = (jnp.sqrt(end) if fit.squared else end for end in (lower, upper))
    # A user's very wide bounds would thin the grid, so it covers only where a minimum is plausible.
    plausible = jnp.array([-fit.upper / 10, 10 * fit.upper], lower.dtype)
    first, last = jnp.arcsinh(jnp.clip(plausible, lower, upper) / fit.knee)
    growth = jnp.exp(first + (last - first) * np.linspace(0, 1, points, dtype=lower.dtype))
    values = fit.knee * (growth - 1 / growth) / 2  # knee·sinh
    return values**2 if fit.squared else values


def _local_minima(loss: Array) -> tuple[Array, Array]:
    """The flat indices of the lowest points that no neighbour beats, and how many are real.

    The number of indices is fixed, so the last may be padding. At least one always counts.
    """
    if loss.ndim == 0:
        return jnp.zeros(1, int), jnp.asarray(1)
    padded = jnp.pad(loss, 1, constant_values=jnp.inf)
    is_minimum = jnp.isfinite(loss)
    for neighbour in itertools.product(range(3), repeat=loss.ndim):
        is_minimum &= loss <= lax.dynamic_slice(padded, neighbour, loss.shape)
    scores, best = stored(jnp.where(is_minimum, loss, jnp.inf)).ravel(), []
    count = jnp.sum(scores < jnp.inf)
    for _ in range(_MOST_STARTS[loss.ndim]):  # far cheaper than the sort behind lax.top_k
        best.append(jnp.argmin(scores))
        scores = jnp.where(jnp.arange(scores.size) == best[-1], jnp.inf, scores)
    return jnp.stack(best), jnp.clip(count, 1, len(best))
