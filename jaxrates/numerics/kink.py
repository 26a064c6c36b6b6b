"""The positive part of a function that is known on evenly spaced nodes.

A sum over nodes of max(f, 0) is saw-toothed in the place of the kink, and has no curvature.
Averaging the kink over a few nodes mends both. The kernel is Φ₄ of Kreiss, Thomée and Widlund
(1970), which has no variance of its own, so the bias is of fourth order in the spacing.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrates.numerics.special import epsilon

# The averaged ramp at −a is Σ weight·(knot − a)₊⁵.
_WEIGHTS = {1: -13 / 240, 2: 1 / 60, 3: -1 / 720}


@jax.jit
def kink_correction(f: Array) -> Array:
    """What to add to max(f, 0) at each node, on the last axis. It is zero far from a kink."""
    slope = jnp.abs(_slope(f))
    near = (jnp.abs(f) < 3 * slope) & (slope > epsilon(f) ** 0.9)
    # At f = 0 this takes the side that `positive_part` does, so their sum has every derivative.
    distance = jnp.where(f > 0, f, -f) / jnp.where(near, slope, 1)
    terms = (w * jnp.where(distance < k, k - distance, 0) ** 5 for k, w in _WEIGHTS.items())
    return jnp.where(near, slope * sum(terms), 0)


def positive_part(f: Array) -> Array:
    return jnp.where(f > 0, f, 0)


def _slope(f: Array) -> Array:
    """The central difference for each node. The end nodes get none, and so no correction."""
    inner = (f[..., 2:] - f[..., :-2]) / 2
    return jnp.pad(inner, [(0, 0)] * (f.ndim - 1) + [(1, 1)])
