"""A case's prices and gradients on one device, and their differences from another's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrates.cli.check.cases import INPUTS, Case
from jaxrates.cli.check.targets import Target
from jaxrates.core.programs import Program, Work


class Figures(NamedTuple):
    """Each member's price, and its derivatives in its rate, speed and volatility."""

    price: Float[np.ndarray, " members"]
    gradient: Float[np.ndarray, "3 members"]


def figures(case: Case, target: Target) -> Figures:
    with target.in_use():
        inputs = jax.device_put(INPUTS.astype(target.precision))
        return Figures(*map(target.fetched, _PRICES_AND_GRADIENTS(inputs, case=case)))


def _prices_and_gradients(inputs: Float[Array, "3 members"], *, case: Case) -> tuple[Array, Array]:
    prices, back = jax.vjp(lambda inputs: case.pricer(inputs)(), inputs)
    return prices, back(jnp.ones_like(prices))[0]


_PRICES_AND_GRADIENTS = Program(_prices_and_gradients, lambda *_, **__: Work.LITTLE)


def difference(found: np.ndarray, reference: np.ndarray) -> float:
    """The largest difference, as a share of the largest figure in its row of the reference.

    It is NaN or infinite if any figure is, and so then passes no limit.
    """
    with np.errstate(all="ignore"):
        return float(np.max(abs(found - reference) / abs(reference).max(axis=-1, keepdims=True)))
