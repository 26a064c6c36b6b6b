"""Integration over a half-line."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrates.numerics.special import epsilon


def integrate_to_infinity(function: Callable[[Array], Array], start: Array, kinks: Array) -> Array:
    """∫ function from `start` to ∞, for a positive function that decays like an exponential.

    Gauss-Legendre panels that double in length resolve any rate of decay above about 10⁻⁷
    (10⁻⁴ in float32), and are split at the kinks. Slower decay counts as none, and gives infinity.
    """
    doublings = 2.0 ** np.arange(-6, 30 if epsilon(start) < 1e-10 else 19)
    edges = jnp.concatenate([jnp.asarray(doublings, start.dtype), kinks])
    edges = jnp.concatenate([start[None], jnp.sort(jnp.where(edges > start, edges, start))])
    nodes, weights = (part.astype(start.dtype) for part in np.polynomial.legendre.leggauss(14))
    half = jnp.diff(edges)[:, None] / 2
    values = function(edges[:-1, None] + half * (1 + nodes))
    total = jnp.sum(half * weights * values)
    return jnp.where(values[-1, -1] > epsilon(start), jnp.inf, total)
