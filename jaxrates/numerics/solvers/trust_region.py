"""The default optimiser for least squares, as an optax transformation.

It is the Levenberg-Marquardt method in its trust-region form. With J for the residuals' Jacobian,
each step minimises the quadratic model

    gradient·step + ½·stepᵀ(JᵀJ + S)·step,    where |stepᵢ| ≤ radius·(|unknownᵢ| + kneeᵢ).

The region is a box, so bounds on the unknowns cost nothing more. The radius follows the gain ratio:
the loss's actual reduction over its predicted reduction (J. Nocedal and S. Wright, Numerical
Optimization, 2006). Two additions suit yield curves.

- Variable projection. The unknowns that act linearly are solved afresh after each step, which
  straightens the loss's long curved valleys (G. Golub and V. Pereyra, "The differentiation of
  pseudo-inverses and nonlinear least squares problems whose variables separate", SIAM Journal on
  Numerical Analysis 10, 1973).
- A secant term S. BFGS updates estimate the part of the Hessian that the Gauss-Newton Hessian JᵀJ
  lacks. That matters because a Vasicek fit's Jacobian is often singular exactly at its optimum.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrates.numerics.linalg.small_matrices import diagonal_of
from jaxrates.numerics.linalg.systems import is_definite, schur_complement
from jaxrates.numerics.solvers.bfgs import bfgs_change
from jaxrates.numerics.solvers.box import FEW_UNKNOWNS, Box, minimise_in_box
from jaxrates.numerics.special import epsilon

if TYPE_CHECKING:
    import optax

# These constants are tuned. Bolder values save steps on an easy fit, and waste them on a hard one.
_FIRST_RADIUS, _FIRST_RADIUS_WITH_PROJECTION = 2.0, 0.3
"""The radius at the start, as a share of each unknown's size plus its knee."""

_LEAST_GAIN = 0.2
"""A step is good if it achieves more than this share of its predicted reduction."""

_GROWTH = 2
"""After a good step, the radius is at least this multiple of the step's length."""

_SHRINKAGE = 3
"""After any other step, the radius is the step's length divided by this."""


class _Expansion(NamedTuple):
    """The loss's gradient and Gauss-Newton Hessian, with the gradient as a last column."""

    columns: Float[Array, "n n+1"]

    @property
    def hessian(self) -> Array:
        return self.columns[:, :-1]

    @property
    def gradient(self) -> Array:
        return self.columns[:, -1]


class _Point(NamedTuple):
    """Some unknowns, and the loss there.

    Attributes:
        profile: the expansion of the loss as a function of the nonlinear unknowns alone, with the
            linear ones at their best. It is zero in the rows and columns of those.
    """

    params: Array
    value: Array
    expansion: _Expansion
    profile: _Expansion


class _State(NamedTuple):
    best: _Point  # from which each step is taken
    secant_term: Array  # S: what the profile's Gauss-Newton Hessian lacks
    radius: Array
    predicted_reduction: Array  # of the last step


def trust_region(
    box: Box, knees: Array, linear: np.ndarray
) -> "optax.GradientTransformationExtraArgs":
    """The transformation. Its `update` needs the loss as `value`, and JᵀJ as `curvature`.

    A step is judged at the next call, which returns to the best point if the step failed.

    Args:
        box: the bounds.
        knees: for each unknown, a size below which its steps stop shrinking in proportion to it,
            so that it can reach or cross zero.
        linear: marks the unknowns that may move any distance. The caller solves for them afresh
            after each step.
    """
    import optax  # slow to import, and only a fit needs it

    count = len(linear)
    off_diagonal = ~np.eye(count, dtype=bool)

    def profile_of(expansion: _Expansion, params: Array) -> _Expansion:
        """Eliminate the linear unknowns that are off their bounds, by a Schur complement."""
        if not linear.any():
            return expansion
        free = (params > box.lower) & (params < box.upper) & (diagonal_of(expansion.hessian) > 0)
        # A few rounding errors on the diagonal keep the pivots positive if two unknowns act alike.
        ridge = 1 + 16 * epsilon(params) * np.eye(count, count + 1) * linear[:, None]
        reduced = schur_complement(
            expansion.columns * ridge.astype(params.dtype), np.flatnonzero(linear), free
        )
        return _Expansion(jnp.where(linear[:, None] | np.append(linear, False), 0, reduced))

    def init(params: Array) -> _State:
        flat = _Expansion(jnp.zeros((count, count + 1), params.dtype))
        one = jnp.ones((), params.dtype)
        radius = _FIRST_RADIUS_WITH_PROJECTION if linear.any() else _FIRST_RADIUS
        return _State(_Point(params, jnp.inf * one, flat, flat), flat.hessian, radius * one, one)

    def update(
        gradient: Array,
        state: _State,
        params: Array,
        *,
        value: Array,
        curvature: Array,
        **_: object,
    ) -> tuple[Array, _State]:
        expansion, last = _Expansion(jnp.column_stack([curvature, gradient])), state.best
        here = _Point(params, value, expansion, profile_of(expansion, params))
        best = jax.tree.map(lambda new, old: jnp.where(value < last.value, new, old), here, last)

        # Judge the step that led here.
        taken = jnp.where(linear, 0, params - last.params)
        length = jnp.max(jnp.abs(taken) / (jnp.abs(last.params) + knees))
        gain = (last.value - value) / state.predicted_reduction
        grown = jnp.maximum(state.radius, _GROWTH * length)
        radius = jnp.where(gain > _LEAST_GAIN, grown, length / _SHRINKAGE)

        # Update S. It restarts from zero if the model is no longer convex, or if the loss has more
        # than halved: S is proportional to the residuals, so the old one would be too large.
        secant_term = state.secant_term
        if not linear.all():
            hessian = best.profile.hessian
            is_sound = is_definite(hessian + secant_term + np.diag(linear).astype(params.dtype))
            secant_term = jnp.where(is_sound, secant_term, 0)
            secant_term += _secant_update(secant_term, hessian, taken, last.profile, here.profile)
            secant_term = jnp.where(
                jnp.isinf(last.value) | (value < last.value / 2), 0, secant_term
            )

        # Take the next step, from the best point. The slight damping is against a singular JᵀJ.
        limit = jnp.where(linear, jnp.inf, radius * (jnp.abs(best.params) + knees))
        hessian = best.expansion.hessian + secant_term
        is_convex = count <= FEW_UNKNOWNS  # which is arranged only where it saves time
        if is_convex and linear.any() and not linear.all():
            # S is known to leave the model convex only while the linear unknowns on a bound stay
            # there. So those that the gradient holds there are uncoupled from the rest.
            is_pinned = linear & jnp.where(
                best.expansion.gradient > 0, best.params <= box.lower, best.params >= box.upper
            )
            hessian = jnp.where((is_pinned[:, None] | is_pinned) & off_diagonal, 0, hessian)
        step, reduction = minimise_in_box(
            hessian,
            best.expansion.gradient,
            jnp.maximum(box.lower - best.params, -limit),
            jnp.minimum(box.upper - best.params, limit),
            64 * epsilon(params),
            is_convex=is_convex,
        )
        return best.params + step - params, _State(best, secant_term, radius, reduction)

    return optax.GradientTransformationExtraArgs(init, update)


def _secant_update(
    secant_term: Array, hessian: Array, step: Array, old: _Expansion, new: _Expansion
) -> Array:
    """What BFGS adds to the secant term, to explain the gradient's change over a step.

    The change that is already explained is taken with the mean of the Gauss-Newton Hessians at the
    step's two ends.
    """
    expected = ((hessian + secant_term) * step).sum(axis=1)
    midway = (old.hessian + new.hessian) / 2 + secant_term
    surprise = new.gradient - old.gradient - (midway * step).sum(axis=1)
    return bfgs_change(step, expected, surprise)
