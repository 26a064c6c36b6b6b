"""The default optimiser, as an optax transformation.

It is Levenberg and Marquardt's method in its trust-region form, with a box for the region so that
bounds cost nothing. Two additions suit yield curves. The unknowns that act linearly are solved
afresh after each step (variable projection), which straightens the loss's long curved valleys.
And a secant update supplies the curvature that Gauss-Newton lacks: a Vasicek fit's Jacobian is
often singular exactly at its optimum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrates.calibration.problem import Box
from jaxrates.numerics.linalg.linear import is_definite, minimise_in_box, solve_definite, total
from jaxrates.numerics.linalg.small_matrices import diagonal_matrix, diagonal_of, picked, placed
from jaxrates.numerics.special import epsilon


class _Profile(NamedTuple):
    """The loss as a function of the nonlinear unknowns, with the linear ones at their best."""

    position: Array
    gradient: Array
    curvature: Array


class _Anchor(NamedTuple):
    """The best point so far, from which each step is taken."""

    params: Array
    value: Array
    gradient: Array
    curvature: Array
    profile: _Profile


class _State(NamedTuple):
    anchor: _Anchor
    missing: Array  # from Gauss-Newton's curvature of the profile
    radius: Array
    promised: Array  # the fall in value that the last step predicted


def trust_region(
    box: Box, knees: Array, linear: np.ndarray, settle: Callable[[Array], Array]
) -> Any:
    """The transformation. `update` needs the loss as `value`, and JᵀJ as `curvature`.

    A step is judged at the next call, which returns to the anchor if it failed.

    Args:
        box: the bounds.
        knees: the radius is relative to an unknown's size plus its knee.
        linear: marks the unknowns that `settle` solves for, which may move any distance.
        settle: moves them to their best values, given the others.
    """
    import optax  # slow to import, and only a fit needs it

    solved, others = np.flatnonzero(linear), np.flatnonzero(~linear)

    def profile_at(params: Array, gradient: Array, curvature: Array) -> _Profile:
        columns = jnp.vstack([picked(curvature, others), gradient]).T
        reduced = picked(columns, others)
        if linear.any():
            diagonal = diagonal_of(curvature)
            free = linear & (params > box.lower) & (params < box.upper) & (diagonal > 0)
            ridge = 16 * epsilon(params) * diagonal_matrix(diagonal)
            response = solve_definite((curvature + ridge)[..., None], columns, free[:, None])
            reduced -= total(columns[i, :-1, None] * response[i] for i in solved)
        return _Profile(picked(params, others), reduced[:, -1], reduced[:, :-1])

    def init(params: Array) -> _State:
        zero, one = jnp.zeros_like(params), jnp.ones((), params.dtype)
        flat = jnp.outer(zero, zero)
        anchor = _Anchor(params, jnp.inf * one, zero, flat, profile_at(params, zero, flat))
        return _State(anchor, anchor.profile.curvature, (0.3 if linear.any() else 2.0) * one, one)

    def update(
        gradient: Array, state: _State, params: Array, *, value: Array, curvature: Array, **_: Any
    ) -> tuple[Array, _State]:
        here = _Anchor(params, value, gradient, curvature, profile_at(params, gradient, curvature))
        accepted, first = value < state.anchor.value, jnp.isinf(state.anchor.value)
        anchor = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), here, state.anchor)

        reach = jnp.abs(state.anchor.params) + knees
        length = jnp.max(jnp.where(linear, 0, jnp.abs(params - state.anchor.params) / reach))
        gain = (state.anchor.value - value) / state.promised
        radius = jnp.where(gain > 0.2, jnp.maximum(state.radius, 2 * length), length / 3)

        missing = _secant_update(state.missing, anchor.profile, state.anchor.profile, here.profile)
        missing = jnp.where(first | (value < state.anchor.value / 2), 0, missing)
        model = anchor.curvature + placed(placed(missing.T, ~linear).T, ~linear)

        limit = jnp.where(linear, jnp.inf, radius * (jnp.abs(anchor.params) + knees))
        lower = jnp.maximum(box.lower - anchor.params, -limit)
        upper = jnp.minimum(box.upper - anchor.params, limit)
        step, promised = minimise_in_box(model, anchor.gradient, lower, upper, 64 * epsilon(params))
        return settle(anchor.params + step) - params, _State(anchor, missing, radius, promised)

    return optax.GradientTransformationExtraArgs(init, update)


def _secant_update(missing: Array, at: _Profile, old: _Profile, new: _Profile) -> Array:
    """Revise the missing curvature by a BFGS update, so that it explains the gradient's change."""
    if missing.size == 0:  # every unknown is linear
        return missing
    missing = jnp.where(is_definite(at.curvature + missing), missing, 0)
    step = new.position - old.position

    def times_step(matrix: Array) -> Array:
        return total(column * along for column, along in zip(matrix, step, strict=True))

    expected = times_step(at.curvature + missing)
    surprise = (
        new.gradient - old.gradient - times_step((old.curvature + new.curvature) / 2 + missing)
    )
    bend, extra = total(step * expected), total(step * surprise)
    # Powell's damping keeps the result positive definite.
    share = jnp.where(extra < -0.8 * bend, -0.8 * bend / extra, 1)
    observed = expected + share * surprise
    change = (
        jnp.outer(observed, observed) / (bend + share * extra)
        - jnp.outer(expected, expected) / bend
    )
    return missing + jnp.where((bend > 0) & jnp.isfinite(change).all(), change, 0)
