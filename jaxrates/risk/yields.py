"""The classical measures, which need a bond's price and no model."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrates.core.batching import batched_formula, nan_unless
from jaxrates.core.inputs import (
    NON_NEGATIVE,
    ArrayLike,
    check_broadcast,
    check_type,
    checked,
    is_traced,
)
from jaxrates.curves.compounding import Compounding, check_compounding, from_continuous
from jaxrates.instruments.bonds import AbstractBond
from jaxrates.instruments.callable_bond import CallableBond
from jaxrates.instruments.options import PER_UNIT
from jaxrates.numerics.solvers.roots import exponential_sum_root
from jaxrates.numerics.special import derivative


def yield_to_maturity(
    bond: AbstractBond, price: ArrayLike, *, compounding: Compounding = "continuous"
) -> Array:
    """The one rate that discounts the bond's flows to its dirty `price`; NaN if there is none.

    >>> bond = jxr.Bond.fixed_rate(maturity=10, coupon=0.05, frequency=2)
    >>> print(f"{jxr.yield_to_maturity(bond, 1.0, compounding='semiannual'):.10f}")
    0.0500000000
    """
    return _classical(bond, _checked(bond, price, compounding), compounding=compounding)[0]


def classical_duration(
    bond: AbstractBond, price: ArrayLike, *, compounding: Compounding = "continuous"
) -> Array:
    """−(∂price/∂yield)/price, in years, at the bond's `yield_to_maturity`.

    With continuous compounding it is Macaulay's duration, and otherwise the modified duration.

    >>> print(f"{jxr.classical_duration(jxr.ZeroBond(4), 0.85):.4f}")
    4.0000
    """
    return _classical(bond, _checked(bond, price, compounding), compounding=compounding)[1]


def accrued_interest(bond: AbstractBond | CallableBond, t: ArrayLike = 0.0) -> Array:
    """The interest accrued at time t: the dirty price less the clean one, for settlement then.

    A resolved dated bond accrues by its own day count.

    >>> print(f"{jxr.accrued_interest(jxr.Bond.fixed_rate(maturity=1.25, coupon=0.06)):.4f}")
    0.0150
    """
    inner = bond.bond if isinstance(bond, CallableBond) else bond
    check_type("bond", inner, AbstractBond, "a ZeroBond or a Bond")
    return _accrued_interest(bond, checked("t", t, NON_NEGATIVE))


def _checked(bond: AbstractBond, price: ArrayLike, compounding: Compounding) -> Array:
    check_type("bond", bond, AbstractBond, "a ZeroBond or a Bond")
    check_compounding(compounding)
    if compounding == "simple":
        raise ValueError("A yield to maturity must compound, so it cannot be 'simple'.")
    price = checked("price", price, missing=True)
    if not is_traced((bond, price)):
        _warn_of_points(bond, price)
    return price


def _warn_of_points(bond: AbstractBond, price: Array) -> None:
    """If every price is far above its bond's payments, or one would need a yield below −25%.

    A bond that is built on a face of 100 is rightly priced in points.
    """
    times, amounts = map(np.asarray, bond.flows())
    payments, life = np.abs(amounts).sum(axis=-1), times[..., -1]
    check_broadcast(bond=payments, price=price)
    is_high = price > 5 * payments
    is_absurd = price * np.exp(-0.25 * life) > payments
    is_slip = is_high & (is_absurd | np.all(is_high | np.isnan(price)))
    PER_UNIT.check("price", np.where(is_slip, price, 1))


@batched_formula
def _classical(
    bond: AbstractBond, price: Array, *, compounding: Compounding
) -> tuple[Array, Array]:
    times, amounts = bond.flows()
    life = jnp.where(times[-1] > 0, times[-1], 1)
    weights, slopes = jnp.concatenate([-price[None], amounts]), jnp.pad(times / life, (1, 0))
    growth, found, _ = exponential_sum_root(
        weights, slopes, 0 * slopes, -700.0, 700.0 * jnp.maximum(life, 1)
    )
    rate = growth / life
    macaulay = jnp.sum(times * amounts * jnp.exp(-rate * times)) / price

    def quoted(rate: Array) -> Array:
        return from_continuous(rate, life, compounding)

    return nan_unless(
        found & (times[-1] > 0) & (amounts != 0).any() & ~jnp.isnan(price),
        (quoted(rate), macaulay / derivative(quoted, rate)),
    )


@batched_formula
def _accrued_interest(bond: AbstractBond | CallableBond, t: Array) -> Array:
    return nan_unless(t >= 0, bond.accrued(t[None])[0])
