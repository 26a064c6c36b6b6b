"""The positive part of a smooth function that is known on evenly spaced nodes.

A sum over nodes of max(f, 0) is saw-toothed in the place of the kink, and has no curvature.
Averaging the kink over a few nodes mends both. The kernel is a cubic spline with no moments up to
the seventh (after Kreiss, Thomée and Widlund 1970), so it adds next to no bias of its own.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrates.numerics.linear import total
from jaxrates.numerics.special import horner, stored

# The averaged ramp, at a distance a on its flat side, is Σ weight·(knot − a)₊⁵.
_WEIGHTS = {
    1: -1669 / 21600,
    2: 4369 / 151200,
    3: -541 / 100800,
    4: 1261 / 1814400,
    5: -41 / 907200,
}


def positive_part(f: Array) -> Array:
    return jnp.where(f > 0, f, 0)


@jax.jit
def kink_correction(f: Array) -> Array:
    """What to add to max(f, 0) at each node, on the last axis, for the zero nearest the middle."""
    count = f.shape[-1]
    cell = jnp.arange(2, count - 3, dtype=f.dtype)
    crosses = (f[..., 2:-3] > 0) != (f[..., 3:-2] > 0)
    # A quarter off the middle, so that the distance also tells the side.
    middle = count // 2 - 0.25
    distance = jnp.min(jnp.where(crosses, jnp.abs(cell - middle), count), axis=-1, keepdims=True)
    found = distance < count
    left = jnp.where(distance % 1 < 0.5, middle + distance, middle - distance)
    left = jnp.where(found, left, 2)

    near = jnp.take_along_axis(f, left.astype(jnp.int32) + jnp.arange(-2, 4), axis=-1, mode="clip")
    near = jnp.where(found, near, jnp.arange(-2.5, 3, dtype=f.dtype))
    side = jnp.where(near[..., 3:4] > 0, 1, -1)
    root, *taylor = _zero_between(*(side * near[..., i : i + 1] for i in range(6)))
    slope, square, cube = (stored(jnp.where(found, each, 0)) for each in taylor)

    # The node at a zero takes the side that `positive_part` does, so their sum stays smooth.
    index = jnp.arange(count, dtype=f.dtype)
    sign = jnp.where(index > left, 1, -1)
    away = sign * (index - left - stored(root))

    def term(knot: int) -> Array:
        d = positive_part(knot - away)
        return d**5 * (slope + d * (cube * d / 7 - sign * square / 3))

    return total(weight * term(knot) for knot, weight in _WEIGHTS.items())


def _zero_between(*f: Array) -> tuple[Array, ...]:
    """Where six values rise through zero between the middle two, and Taylor's next coefficients.

    The interpolant joins its neighbours with two derivatives, so nothing jumps as the zero moves.
    """

    def derivatives(a: Array, b: Array, c: Array, d: Array, e: Array) -> tuple[Array, ...]:
        return (
            (8 * (d - b) - e + a) / 12,
            (16 * (d + b) - e - a - 30 * c) / 24,
            (e - a + 2 * (b - d)) / 12,
        )

    (s0, q0, c0), (s1, q1, c1) = derivatives(*f[:5]), derivatives(*f[1:])
    rise = f[3] - f[2]
    miss, turn, bend = rise - s0 - q0, s1 - s0 - 2 * q0, q1 - q0
    higher = (
        10 * miss - 4 * turn + bend,
        7 * turn - 15 * miss - 2 * bend,
        6 * miss - 3 * turn + bend,
    )
    value = (f[2], s0, q0, *higher)
    slope = [n * c for n, c in enumerate(value)][1:]
    square = [n * c / 2 for n, c in enumerate(slope)][1:]

    scale = lax.stop_gradient(jnp.maximum(rise, jnp.finfo(rise.dtype).tiny ** 0.25))
    root = -f[2] / jnp.where(rise < scale, scale, rise)
    for _ in range(2):  # the chord is already right to second order
        root -= horner(value, root) / jnp.maximum(horner(slope, root), scale / 4)
        root = jnp.where(root < -0.01, -0.01, jnp.where(root > 1.01, 1.01, root))
    return root, horner(slope, root), horner(square, root), c0 + root * (c1 - c0)
