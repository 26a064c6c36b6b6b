"""The root of one equation, by Newton's method safeguarded with bisection.

Each step is x ← x − f(x)/f′(x), which converges quadratically. The signs of f that have been seen
keep a bracket around the root, and a step that would leave it goes to the bracket's middle instead.
Derivatives come from the implicit function theorem (`implicit`), and never through the iterations.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrates.numerics.solvers.implicit import divide_by_slope, root_of_closure
from jaxrates.numerics.special import epsilon

Function = Callable[[Array], Array]
Guide = Callable[[Array], tuple[Array, Array]]
"""The value and the slope of the function that Newton's method follows."""

_MAX_STEPS = 80
"""Enough for bisection alone to narrow a wide bracket to rounding error, at one bit a step."""


def find_root(
    function: Function,
    guess: Array,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    guide: Guide | None = None,
    accuracy: float = 0.8,
    plain_steps: int = 2,
) -> tuple[Array, Array]:
    """The zero of `function` between two limits, and whether there is one.

    If the zero lies beyond a limit, that limit is returned, with zero derivatives. The unknown
    should be scaled to about 1.

    Args:
        function: gives the root its derivatives, in whatever it closes over.
        guide: the value and slope of a function that the search follows, by default `function`
            itself. It must have the same zero, and be negative below it and positive above. It is
            best nearly linear, and may be infinite.
        accuracy: the root's error is about the machine epsilon raised to this power.
        plain_steps: how many Newton steps to take before the loop. They cost far less to run
            there, but are compiled one by one.
    """

    def search() -> Array:
        return safeguarded_newton(
            guide or with_slope(function), guess, lower, upper, accuracy, plain_steps
        )

    root = root_of_closure(function, divide_by_slope, search)
    return held_at_a_limit(root, lower, upper)


def with_slope(function: Function) -> Guide:
    """A function of one number as its own guide, with its slope by autodiff."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))


def held_at_a_limit(root: Array, lower: ArrayLike, upper: ArrayLike) -> tuple[Array, Array]:
    """The root, with no derivatives if it is on a limit; and whether it lies between them."""
    found = (root > lower) & (root < upper)
    return jnp.where(found, root, lax.stop_gradient(root)), found


class _Bracketed(NamedTuple):
    x: Array
    below: Array  # the latest point at which the guide was negative, or −∞
    above: Array  # the latest at which it was positive, or ∞
    error: Array  # an estimate of the distance from x to the root
    steps: Array


def safeguarded_newton(
    guide: Guide,
    guess: Array,
    lower: ArrayLike,
    upper: ArrayLike,
    accuracy: float = 0.8,
    plain_steps: int = 2,
    error: Array | None = None,
) -> Array:
    """The zero of `guide`, or the limit beyond which it lies. It is not to be differentiated.

    If a bound on the guess's `error` is given, and is small enough, the loop is skipped. The other
    arguments are those of `find_root`, which adds the derivatives.
    """
    tolerance = epsilon(guess) ** accuracy

    def step(state: _Bracketed) -> _Bracketed:
        x, below, above, _, count = state
        value, slope = guide(x)
        below, above = jnp.where(value < 0, x, below), jnp.where(value > 0, x, above)
        # With no slope to follow, head for the limit on the root's side.
        toward_the_root = jnp.where(value > 0, -jnp.inf, jnp.where(value < 0, jnp.inf, x))
        is_usable = (slope > 0) & jnp.isfinite(value)
        newton = jnp.where(is_usable, x - value / slope, toward_the_root)
        midpoint = (jnp.maximum(below, lower) + jnp.minimum(above, upper)) / 2
        is_in_bracket = (newton >= below) & (newton <= above)
        new = jnp.clip(jnp.where(is_in_bracket, newton, midpoint), lower, upper)
        # Convergence is quadratic, so a step leaves an error of about its square.
        return _Bracketed(new, below, above, (new - x) ** 2, count + 1)

    def is_unfinished(state: _Bracketed) -> Array:
        return (state.error > tolerance) & (state.steps < _MAX_STEPS)

    for _ in range(plain_steps):
        value, slope = guide(guess)
        is_usable = (slope > 0) & jnp.isfinite(value)
        guess = jnp.where(is_usable, jnp.clip(guess - value / slope, lower, upper), guess)
    far = jnp.full_like(guess, jnp.inf)
    start = _Bracketed(guess, -far, far, far if error is None else error, jnp.asarray(0))
    return lax.while_loop(is_unfinished, step, start).x
