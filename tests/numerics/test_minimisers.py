"""The minimisers and their parts, against SciPy and optima that are known."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares, lsq_linear

from jaxrates.numerics.solvers.bfgs import bfgs_change
from jaxrates.numerics.solvers.box import Box, minimise_in_box
from jaxrates.numerics.solvers.likelihood import (
    expansion,
    expansion_by_differences,
    minimise,
    minimise_from_afar,
)
from jaxrates.numerics.solvers.trust_region import trust_region
from tests.support import assert_close, run_once


# The active set with a solver that is written out and with a library's, and then elimination.
@pytest.mark.parametrize(("size", "is_convex"), [(3, False), (8, False), (1, True), (4, True)])
def test_the_minimum_in_a_box_is_scipys_bounded_least_squares(size, is_convex):
    rng, count = np.random.default_rng(size), 20
    designs, targets = rng.normal(size=(count, 2 * size, size)), rng.normal(size=(count, 2 * size))
    lower, upper = -rng.uniform(0, 0.5, (count, size)), rng.uniform(0, 0.5, (count, size))
    lower[:, 0], upper[:, 1:2] = 0, np.inf
    lower[-5:, -1], upper[-5:, -1] = 0.1, 0.4  # boxes that do not contain zero
    problems = zip(designs, targets, zip(lower, upper, strict=True), strict=True)
    fits = [lsq_linear(*problem, method="bvls", tol=1e-14) for problem in problems]

    hessians = np.einsum("pki,pkj->ijp", designs, designs)
    gradients = -np.einsum("pki,pk->ip", designs, targets)
    solver = functools.partial(minimise_in_box, is_convex=is_convex)
    x, reduction = run_once(solver, hessians, gradients, lower.T, upper.T, 0.0)
    assert_close(x.T, [fit.x for fit in fits], atol=1e-12)
    assert_close(reduction, (targets**2).sum(axis=1) / 2 - [fit.cost for fit in fits], atol=1e-12)


HESSIAN, STEP = np.array([[2.0, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]]), np.array([0.3, -0.2, 0.1])


def after_bfgs(step, gradient_change):
    expected = HESSIAN @ step
    return HESSIAN + run_once(bfgs_change, step, expected, gradient_change - expected)


def test_a_bfgs_update_meets_the_secant_condition():
    change = np.array([1.0, -0.4, 0.1])
    updated = after_bfgs(STEP, change)
    assert_close(updated @ STEP, change, atol=1e-15)
    assert_close(updated, updated.T, atol=1e-15)


def test_a_bfgs_update_stays_definite_where_the_loss_is_concave():
    updated = after_bfgs(STEP, -5 * STEP)
    assert np.linalg.eigvalsh(updated).min() > 0
    assert_close(STEP @ updated @ STEP, 0.2 * STEP @ HESSIAN @ STEP, rtol=1e-13)  # Powell's share


def test_a_step_of_zero_teaches_bfgs_nothing():
    assert_close(after_bfgs(0 * STEP, STEP), HESSIAN)


TIMES = np.linspace(0, 4, 9)
OBSERVED = 2 * np.exp(-0.7 * TIMES) + 0.05 * np.cos(5 * TIMES)


@pytest.mark.parametrize("fastest", [5.0, 0.5])  # the second bound binds
@pytest.mark.parametrize("projects", [False, True])
def test_the_trust_region_fits_a_decay_as_scipy_does(fastest, projects):
    def residuals(p):
        return p[0] * np.exp(-p[1] * TIMES) - OBSERVED

    def jacobian(p):
        return np.exp(-p[1] * TIMES)[:, None] * np.stack([TIMES**0, -p[0] * TIMES], axis=1)

    point, bounds = np.array([0.5, 0.1]), (np.zeros(2), np.array([10, fastest]))
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    expected = least_squares(residuals, point, jacobian, bounds, **tight).x

    optimiser = trust_region(Box(*bounds), np.full(2, 0.1), np.array([projects, False]))
    state, update = run_once(optimiser.init, point), jax.jit(optimiser.update)
    for _ in range(20):
        if projects:  # the caller solves for the linear unknown
            shape = np.exp(-point[1] * TIMES)
            point[0] = shape @ OBSERVED / (shape @ shape)
        r, j = residuals(point), jacobian(point)
        step, state = update(j.T @ r, state, point, value=r @ r / 2, curvature=j.T @ j)
        point = point + np.asarray(step)
    assert_close(point, expected, atol=1e-7)


SAMPLE, START = np.random.default_rng(0).normal(1, 2, 30), np.array([-1.0, 0.7])


def normal_loss(unknowns, sample):
    mean, deviation = unknowns
    return jnp.log(deviation) + ((sample - mean) / deviation) ** 2 / 2


@pytest.mark.parametrize("expand", [expansion, expansion_by_differences])
def test_the_likelihood_of_a_normal_sample_peaks_at_its_moments_and_moves_with_them(expand):
    def figures(highest_mean):
        def fit(sample):
            box = Box(jnp.array([-9, 0.01]), jnp.array([highest_mean, 9]))
            best = minimise(normal_loss, sample, START, box, expand)
            return best.unknowns, best

        return jax.jacfwd(fit, has_aux=True)(SAMPLE)

    compiled, count = jax.jit(figures), len(SAMPLE)
    for highest_mean, binds in [(9.0, False), (0.0, True)]:
        slopes, best = compiled(highest_mean)
        mean = highest_mean if binds else SAMPLE.mean()
        deviation = np.sqrt(np.mean((SAMPLE - mean) ** 2))
        assert best.converged
        assert best.at_bound.tolist() == [binds, False]
        assert_close(best.unknowns, [mean, deviation], atol=1e-11)
        assert_close(slopes[0], 0 if binds else 1 / count, atol=1e-9)
        assert_close(slopes[1], (SAMPLE - mean) / (count * deviation), atol=1e-9)


def test_a_search_from_afar_ends_on_the_minimum_with_its_scores_and_hessian():
    box, count = Box(np.array([-9, 0.01]), np.array([9.0, 9.0])), len(SAMPLE)
    best, (_, scores, hessian) = run_once(
        lambda *given: minimise_from_afar(normal_loss, *given), SAMPLE, START, box
    )
    assert best.converged
    assert_close(best.unknowns, [SAMPLE.mean(), SAMPLE.std()], atol=1e-11)
    assert_close(scores[:, 0], (SAMPLE.mean() - SAMPLE) / SAMPLE.var(), atol=1e-6)
    assert_close(hessian * SAMPLE.var() / count, np.diag([1, 2]), atol=1e-6)
