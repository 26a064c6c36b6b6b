"""The yield of known payments: the root y of  Σ amount·exp(−y·time) = price."""

import jax.numpy as jnp
from jax import Array

from jaxrates.instruments.schedule import Flows
from jaxrates.numerics.solvers.exponential_sum_root import exponential_sum_root

_LARGEST_EXPONENT = 700.0
"""The search keeps yield × life above minus this, since float64 overflows just beyond e⁷⁰⁹."""


def continuous_yield(flows: Flows, price: Array) -> tuple[Array, Array]:
    """The continuously compounded yield of one bond's flows, and whether there is one."""
    times, amounts = flows
    life = jnp.where(times[-1] > 0, times[-1], 1)
    # The unknown is growth = yield × life, which is of order 1. The price is a flow of −price now.
    weights, slopes = jnp.concatenate([-price[None], amounts]), jnp.pad(times / life, (1, 0))
    growth, found, _ = exponential_sum_root(
        weights, slopes, 0 * slopes, -_LARGEST_EXPONENT, _LARGEST_EXPONENT * jnp.maximum(life, 1)
    )
    return growth / life, found & (times[-1] > 0) & (amounts != 0).any() & ~jnp.isnan(price)
