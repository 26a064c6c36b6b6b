"""Small dense linear algebra."""

import jax.numpy as jnp
from jax import Array


def matmul(a: Array, b: Array) -> Array:
    """A product in full precision: a GPU's default would round the factors to ten bits."""
    return jnp.matmul(a, b, precision="highest")
