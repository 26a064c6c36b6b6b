"""The curve on which quoted instruments have their prices.

Each instrument puts a pillar at its last payment. The zero rates zⱼ there solve

    priceᵢ(z₁, …, zₙ) = quoteᵢ

for all pillars at once, by damped Newton iteration from z = 0, since a spline's earlier pieces
depend on later pillars. Derivatives in the instruments' rates, the prices and the discount curve
come from the implicit function theorem, and not from the iterations.
"""

import bisect
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxrates.calibration.curve_quotes import CurveQuotes, curve_quotes
from jaxrates.core.arrays import AnyArray
from jaxrates.core.batching import batched, has_few_numbers
from jaxrates.core.inputs import ArrayLike, Requirement, check_choice, check_type, is_traced
from jaxrates.core.jacobians import concrete_point
from jaxrates.core.memory import chunk_for_device
from jaxrates.core.value import Record, Row, leaf_specs, nested, numbers
from jaxrates.curves.base import AbstractCurve
from jaxrates.curves.bootstrap import is_repriced
from jaxrates.curves.curve import Curve
from jaxrates.curves.dates import SAME_TIME
from jaxrates.curves.interpolation import SCHEMES, Interpolation
from jaxrates.instruments.base import AbstractInstrument
from jaxrates.instruments.contract import Contract
from jaxrates.instruments.swap import Swap
from jaxrates.numerics.solvers.implicit import Linearised, implicit_root
from jaxrates.numerics.solvers.systems import damped_newton
from jaxrates.numerics.special import epsilon
from jaxrates.numerics.workarounds import larger
from jaxrates.pricing.price import price_of_one

_ROOM = 2**22
"""About how many numbers the Jacobians of one chunk of scenarios may span, which is 32 MB."""


def bootstrap_curve(
    instruments: AbstractInstrument | Sequence[AbstractInstrument],
    prices: ArrayLike = 0.0,
    *,
    discount: AbstractCurve | None = None,
    interpolation: Interpolation = "log_linear",
) -> Curve:
    """The curve on which each instrument has its price, with a pillar at each one's last payment.

    It reprices them to 1e-12, and is differentiable in their rates, in `prices` and in `discount`.
    It keeps the day on which they were resolved, and their tenors as its `labels`.

    Args:
        instruments: resolved swaps, futures and bonds, in any order: a batch, or a list of
            instruments and batches. A deposit is a swap with one period. The last axis of each
            batch runs over quotes, and any axes before it over scenarios.
        prices: dirty and per unit notional. They are one array of shape `(*batch, quotes)`, or a
            list with an entry for each item of `instruments`. NaN leaves a quote out.
        discount: the curve that discounts. The result is then the instruments' `projection`.
        interpolation: as for `Curve`.

    Quotes that no curve fits are a `ValueError` that names the first. If they are traced, that
    batch member's curve gives NaN.

    >>> swaps = jxr.Swap.regular(end=[2, 10], fixed_rate=[0.04, 0.035])
    >>> curve = jxr.bootstrap_curve([swaps, jxr.ZeroBond(0.5)], [0, 0.98])
    >>> print(curve.labels, jxr.swap_rate(curve, swaps).round(12))
    ('6M', '2Y', '10Y') [0.04  0.035]
    """
    check_choice("interpolation", interpolation, SCHEMES)
    check_type("discount", discount, AbstractCurve | None, "a curve or None")
    quotes = curve_quotes(instruments, prices, discount)
    if discount is not None:
        for group in quotes.groups:
            _projection_field(group)  # which refuses an instrument that has none to solve for
    rates = _zero_rates(quotes, discount, interpolation)
    known = concrete_point(rates) if is_traced(rates) else rates
    if known is not None and np.isinf(known).any():
        _blame(quotes, discount, interpolation)
    maturities = quotes.in_order(quotes.maturities).astype(rates.dtype)
    return Curve(maturities, rates, interpolation, _pillars=quotes.pillars())


class _Quotes(Record):
    """One market, with its instruments by kind.

    Attributes:
        prices: in the order of the `groups`, put end to end.
        pillars: for each price, the index of its pillar among the ascending `maturities`.
    """

    _label = "bootstrap_curve"
    groups: tuple[PyTree, ...] = nested(expected="", rank=1)
    prices: Row = numbers(rank=1, derived=True)
    pillars: Row = numbers(rank=1, derived=True)
    maturities: Row = numbers(rank=1, derived=True)


def _zero_rates(
    quotes: CurveQuotes, discount: AbstractCurve | None, interpolation: Interpolation
) -> Array:
    """The rates at the ascending pillars: NaN at a missing quote, and infinite if none fit."""
    pillars = quotes.maturities.argsort(axis=-1).argsort(axis=-1)
    prices, pillars = quotes.prices, pillars.astype(np.float32)
    if (np.diff(quotes.places) < 0).any():
        prices, pillars = prices[..., quotes.places], pillars[..., quotes.places]
    market = _Quotes(quotes.groups, prices, pillars, quotes.in_order(quotes.maturities))
    return _solve(market, discount, interpolation=interpolation)


def _blame(quotes: CurveQuotes, discount: AbstractCurve | None, scheme: Interpolation) -> None:
    """Raise an error that names the first quote that cannot be added to those that end earlier."""
    quotes, discount = concrete_point((quotes, discount)) or (quotes, discount)
    pillars = quotes.maturities.argsort(axis=-1).argsort(axis=-1)

    def fails(last: int) -> AnyArray:
        shorter = quotes._replace(prices=np.where(pillars <= last, quotes.prices, np.nan))
        return np.isinf(_zero_rates(shorter, discount, scheme)).any(axis=-1, keepdims=True)

    culprit = bisect.bisect(range(pillars.shape[-1] - 1), False, key=lambda n: bool(fails(n).any()))
    message = (
        "No curve gives the price {} to the instrument that ends in year {}. Check that rates are "
        "decimals, that prices are per unit notional, and that none is mistyped"
    )
    blamed = fails(culprit) & (pillars == culprit)
    Requirement(~blamed, message, (quotes.prices, quotes.maturities)).enforce()


def _projection_field(instrument: AbstractInstrument) -> str:
    """The field that takes the curve that is solved for, if another one discounts."""
    kind = type(instrument).__name__
    if not hasattr(instrument, "projection"):
        raise TypeError(
            f"With discount=, bootstrap_curve finds a projection curve, on which the price of a "
            f"{kind} does not depend. Give a deposit as a swap with one period."
        )
    if instrument.projection is None:
        return "projection"
    is_basis_swap = isinstance(instrument, Swap) and instrument.is_basis_swap
    if is_basis_swap and getattr(instrument, "_other_projection", None) is None:
        return "_other_projection"
    raise ValueError(
        f"With discount=, bootstrap_curve finds the projection curve, but a {kind} has one "
        "already. Leave its projection out."
    )


class _Market(NamedTuple):
    """All that the pricing errors depend on, besides the zero rates."""

    groups: tuple[Contract | AbstractInstrument, ...]
    prices: Array  # zero where they are missing
    missing: Array
    is_at: Array  # [quote, pillar]: whether that is its pillar
    blank: Curve  # with the pillars, and rates that are NaN where a quote is missing
    discount: AbstractCurve | None


def _solve_one(
    quotes: _Quotes, discount: AbstractCurve | None, *, interpolation: Interpolation
) -> Array:
    missing, maturities = jnp.isnan(quotes.prices), quotes.maturities
    is_at = quotes.pillars[:, None] == np.arange(len(maturities), dtype=np.float32)
    gaps = jnp.where((is_at & missing[:, None]).any(axis=0), jnp.nan, jnp.zeros_like(maturities))
    # Lowering does not read a curve, so it is done once, and not at each of Newton's steps.
    market = _Market(
        tuple(map(_lowered, quotes.groups)),
        jnp.where(missing, 0, quotes.prices),
        missing,
        is_at,
        Curve(maturities, gaps, interpolation),
        discount,
    )
    fields = [discount and _projection_field(group) for group in quotes.groups]

    def errors(rates: Array, market: _Market) -> Array:
        curve = eqx.tree_at(lambda curve: curve.rates, market.blank, rates + market.blank.rates)
        parts = zip(market.groups, fields, strict=True)
        found = [_values_and_sizes(*part, curve, market.discount) for part in parts]
        values, sizes = map(jnp.concatenate, zip(*found, strict=True))
        # A missing quote's equation is that its pillar's rate is zero.
        own_rates = jnp.where(market.is_at, rates, 0).sum(axis=1)
        return jnp.where(market.missing, own_rates, (values - market.prices) / sizes)

    def tangent_solve(jacobian: Linearised, right: Array) -> Array:
        return jnp.linalg.solve(jacobian.matrix(), right)

    constant = lax.stop_gradient(market)
    start = jnp.zeros_like(constant.prices)
    found, error = damped_newton(lambda rates: errors(rates, constant), start, jnp.linalg.solve)
    rates = implicit_root(errors, tangent_solve, found, market)
    # A price may be approached only as a discount factor vanishes, which is no solution.
    fits = is_repriced(error) & (maturities * found < -math.log(epsilon(found))).all()
    fits &= (jnp.diff(maturities, prepend=0) > SAME_TIME).all()
    # Infinity marks a failed curve as invalid, where NaN would pass for a missing quote.
    return jnp.where(fits, rates, jnp.inf) + gaps


def _lowered(group: AbstractInstrument) -> Contract | AbstractInstrument:
    """The contract of each of a row of instruments, if it is only payments."""
    contracts = jax.vmap(lambda instrument: instrument.contract())(group)
    return contracts if contracts.underlying is not None and contracts.claim is None else group


def _values_and_sizes(
    group: Contract | AbstractInstrument,
    field: Any,
    curve: Curve,
    discount: AbstractCurve | None,
) -> tuple[Array, Array]:
    """Each instrument's price, and its notional if that is above 1, by which errors are scaled."""
    source = curve if discount is None else discount

    def of_one(trade: Contract | AbstractInstrument) -> tuple[Array, Array]:
        if discount is not None:
            name = field.lstrip("_") if isinstance(trade, Contract) else field
            trade = eqx.tree_at(lambda x: getattr(x, name), trade, curve, is_leaf=_is_none)
        if not isinstance(trade, Contract):
            value = price_of_one(source, trade, None)
            return value, jnp.ones_like(value)
        flows: Any = trade.schedule(source.log_discount).flows
        size = larger(abs(lax.stop_gradient(flows.amounts)).max(), 1)
        return flows.value(source.log_discount), size

    return jax.vmap(of_one)(group)


def _is_none(node: object) -> bool:
    return node is None


def _chunk(quotes: _Quotes, _: AbstractCurve | None) -> int:
    """How many scenarios to solve at a time. Each has a tangent for every pillar."""
    pairs = zip(jax.tree.leaves(quotes), leaf_specs(quotes), strict=True)
    largest = max(math.prod(leaf.shape[leaf.ndim - spec.rank :]) for leaf, (_, spec) in pairs)
    return chunk_for_device(max(_ROOM // (largest * quotes.prices.shape[-1]), 1))


_solve = batched(_solve_one, _chunk, has_few_numbers)
