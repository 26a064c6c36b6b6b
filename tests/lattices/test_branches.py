"""The trees' branches have the moments of the step that they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrates as jxr
from jaxrates.lattices.step_moments import AffineMoments, FirstOrderMoments
from jaxrates.lattices.trees.binomial import Binomial
from jaxrates.lattices.trees.gaussian import GaussianGrid
from jaxrates.lattices.trees.trinomial import Trinomial, TrinomialGrid
from jaxrates.models.dynamics import Dynamics
from tests.support import assert_close, run_once

SPEED, LEVEL, DT = 0.3, 0.05, 0.01
MODELS = {"Vasicek": (jxr.Vasicek, 0.02, 0), "CIR": (jxr.CIR, 0.1, 1)}


def one_step(name, grow):
    """The branches' probabilities, their means and variances, and Euler's, at the inner nodes."""
    kind, sigma, power = MODELS[name]
    model = Dynamics(kind(r0=0.04, speed=SPEED, level=LEVEL, sigma=sigma))

    def branches(times):
        tree = grow(FirstOrderMoments(model, "continuous"), jnp.asarray(0.04), times)
        step = jax.tree.map(lambda column: column[2], tree.steps)
        found = tree.branches(step)
        reached = jnp.stack(tree.reached(found, tree.states(step.there)))
        return tree.states(step.here), jnp.stack(found.probabilities), reached

    x, p, reached = (np.asarray(a)[..., 2:-2] for a in run_once(branches, DT * np.arange(5)))
    mean = np.sum(p * reached, axis=0)
    variance = np.sum(p * (reached - mean) ** 2, axis=0)
    assert np.all(p >= 0)
    assert_close(p.sum(axis=0), 1, atol=1e-15)
    return (mean, variance), (x + SPEED * (LEVEL - x) * DT, sigma**2 * x**power * DT)


@pytest.mark.parametrize("name", MODELS)
def test_three_branches_match_the_mean_and_the_variance(name):
    found, expected = one_step(name, lambda *a: Trinomial.grow(*a, lambda t: DT + 0 * t, 8))
    assert_close(found, expected, rtol=1e-11)


@pytest.mark.parametrize("name", MODELS)
def test_two_branches_match_the_mean_and_to_first_order_the_variance(name):
    found, expected = one_step(name, lambda *a: Binomial.grow(*a, 0.5, 8))
    assert_close(found[0], expected[0], rtol=1e-12)
    assert_close(found[1], expected[1], rtol=DT)


@pytest.mark.parametrize(
    ("sigma", "half_width"),
    [(0.02, 48), (jxr.Piecewise([0.02, 0.05, 0.08], [0.0, 0.02, 0.021, 0.008]), 16)],
    ids=["constant", "stepped"],
)
def test_a_gaussian_step_in_five_numbers_is_the_average_over_the_branches(sigma, half_width):
    """Branches turn inward at the higher speeds, and jump where the volatility does."""
    times = np.sort(np.r_[DT * np.arange(12), 0.03, 0.064])  # with an empty step, and short ones
    values = jnp.asarray(np.random.default_rng(0).normal(size=2 * half_width))

    def usual_step(t):
        return DT + 0 * t

    def both(speed):
        model = Dynamics(jxr.HullWhite(curve=jxr.Curve.flat(0.04), speed=speed, sigma=sigma))
        root = jnp.asarray(0.01)
        tree = Trinomial.grow(AffineMoments(model), root, times, usual_step, half_width, sways=True)

        def steps(grid):
            def step(point):
                return jnp.stack([grid.step_back(point, values), grid.expectation(point, values)])

            return jax.lax.map(step, grid.points)

        return [steps(kind(tree, usual_step)) for kind in (GaussianGrid, TrinomialGrid)]

    found, expected = run_once(jax.vmap(both), np.array([-0.1, 0.05, 2.3, 9.0]))
    is_random = times >= (0.02 if isinstance(sigma, jxr.Piecewise) else 0)
    assert_close(found[:, is_random], expected[:, is_random], atol=1e-12)
