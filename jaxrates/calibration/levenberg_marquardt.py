"""The default optimiser: a bounded Levenberg-Marquardt step, as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrates.numerics.linear import matmul, minimise_in_box
from jaxrates.numerics.special import epsilon


class _Anchor(NamedTuple):
    """The best point so far, from which each step is taken."""

    params: Array
    value: Array
    gradient: Array
    curvature: Array


class _State(NamedTuple):
    anchor: _Anchor
    damping: Array
    promised: Array  # the fall in value that the last step predicted


def levenberg_marquardt(lower: Array, upper: Array) -> Any:
    """Minimise the Gauss-Newton model within the bounds, damped as in Nielsen (1999).

    `update` needs the loss as `value`, and JᵀJ as `curvature`. It judges a step at the next call,
    and returns to its anchor if the step failed, so each iteration evaluates the model once.
    """
    import optax  # slow to import, and only a fit needs it

    def init(params: Array) -> _State:
        zero, worst = jnp.zeros_like(params), jnp.asarray(jnp.inf, params.dtype)
        anchor = _Anchor(params, worst, zero, jnp.outer(zero, zero))
        return _State(anchor, jnp.asarray(DAMP, params.dtype), jnp.ones((), params.dtype))

    def update(
        gradient: Array, state: _State, params: Array, *, value: Array, curvature: Array, **_: Any
    ) -> tuple[Array, _State]:
        gain = (state.anchor.value - value) / state.promised
        accepted = value < state.anchor.value
        here = _Anchor(params, value, gradient, curvature)
        anchor = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), here, state.anchor)
        factor = jnp.where(accepted, jnp.maximum(0.1, 1 - (2 * gain - 1) ** 3), 8)
        damping = jnp.maximum(state.damping * factor, 16 * epsilon(params))

        room = (lower - anchor.params, upper - anchor.params)
        step, _fall = minimise_in_box(anchor.curvature, anchor.gradient, *room, damping)
        promised = -matmul(step, anchor.gradient + matmul(anchor.curvature, step) / 2)
        return anchor.params + step - params, _State(anchor, damping, promised)

    return optax.GradientTransformationExtraArgs(init, update)


DAMP = 1e-6
