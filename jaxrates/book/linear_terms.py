"""A linear trade's value as a sum of terms, each of which depends on three dates at most.

On the curve P that discounts and a curve Q that projects an index, every term is

    amount × P(paid) × Q(start)/Q(end).

That is the value of the amount, grown at the index from `start` to `end`, and then paid. A known
flow is a term whose three dates are the same. A coupon that observes one period, as a term rate or
a plain compounded overnight rate does, is one term less a known flow (see `observations.py`):

    I = scale·[A + w·(1 + A)·(Q(start)/Q(end) − 1)],    with no (1 + A) if it does not compound.

A coupon with a lookback, a lockout or an average observes many periods, and has no such form.
Everything here runs on the host.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from jaxrates.core.arrays import AnyArray
from jaxrates.curves.base import AbstractCurve
from jaxrates.instruments.base import AbstractInstrument
from jaxrates.instruments.contract import Contract
from jaxrates.instruments.redeemable import AbstractRedeemable
from jaxrates.instruments.replication import ReplicatedLeg
from jaxrates.instruments.swap import Swap


class Dates(NamedTuple):
    """The three dates of each of some terms, in years."""

    start: np.ndarray
    end: np.ndarray
    paid: np.ndarray


class Terms(NamedTuple):
    """Terms on one axis, each with the row of its trade in a batch."""

    trades: np.ndarray
    amounts: np.ndarray
    dates: Dates

    @classmethod
    def of(cls, count: int, amounts: AnyArray, *dates: AnyArray) -> "Terms":
        """The terms with an amount, from tables `[trade, term]` for `count` trades."""
        tables = np.broadcast_arrays(np.arange(count)[:, None], amounts, *dates)
        is_due = tables[1] != 0
        trades, due, *own_dates = (table[is_due] for table in tables)
        return cls(trades, due, Dates(*own_dates))

    @classmethod
    def joined(cls, parts: Iterable["Terms"]) -> "Terms":
        """All the terms of some parts, of which there may be none."""
        empty = cls(np.zeros(0, int), np.zeros(0), Dates(*np.zeros((3, 0))))
        joined: Terms = jax.tree.map(lambda *columns: np.concatenate(columns), empty, *parts)
        return joined

    def where(self, is_wanted: np.ndarray) -> "Terms":
        """The terms for which the flag holds."""
        wanted: Terms = jax.tree.map(lambda column: column[is_wanted], self)
        return wanted


class LinearValue(NamedTuple):
    """Some trades' terms: known flows, and coupons on each of a contract's projection curves."""

    flows: Terms
    coupons: Terms
    other_coupons: Terms


def linear_contract(trades: AbstractInstrument) -> Contract | None:
    """A concrete batch's contract in float64, or None if its value is not a sum of terms."""
    if not isinstance(trades, Swap | AbstractRedeemable):
        return None

    def is_a_curve(node: object) -> bool:
        return isinstance(node, AbstractCurve)

    def in_double(node: object) -> object:
        return node if is_a_curve(node) else np.asarray(node, np.float64)

    contract: Contract = jax.tree.map(in_double, trades, is_leaf=is_a_curve).contract()
    if contract.underlying is None or contract.exercises or contract.claim is not None:
        return None
    if any(leg.observations and leg.observations.may_average for leg in contract.underlying.legs):
        return None
    return contract


def terms_of(contract: Contract, count: int, *, splits_resets: bool) -> LinearValue:
    """The terms of `count` trades, from their `linear_contract`.

    With one curve and no spread, a term rate's coupon is worth two known flows, and the contract
    holds it as those. Otherwise `splits_resets` must be set, and it becomes a coupon again.
    """
    assert contract.underlying is not None
    assert contract.holding is not None
    payments = contract.underlying.scaled(contract.holding[..., None])
    amounts, coupons, other_coupons = payments.amounts, [], list[Terms]()
    if splits_resets and (resets := payments.resets) is not None:
        amounts = amounts - resets.amounts
        coupons.append(Terms.of(count, resets.amounts, resets.starts, resets.ends, resets.ends))
    flows = [Terms.of(count, amounts, *[payments.times] * 3)]
    for leg in payments.legs:
        paid, (known, floating) = leg.ends + leg.lags, _known_and_floating(leg)
        flows.append(Terms.of(count, known, paid, paid, paid))
        if (seen := leg.observations) is not None:
            terms = Terms.of(count, floating, seen.starts[..., 0, :], seen.ends[..., 0, :], paid)
            (other_coupons if leg.is_other_leg else coupons).append(terms)
    return LinearValue(*map(Terms.joined, (flows, coupons, other_coupons)))


def _known_and_floating(leg: ReplicatedLeg) -> tuple[AnyArray, AnyArray]:
    """Each coupon's payment, as a known amount and a multiple of Q(start)/Q(end)."""
    if (seen := leg.observations) is None:
        return leg.cash, 0 * leg.cash
    scale = leg.notionals * seen.scale
    floating = scale * seen.weights[..., 0, :] * (1 + seen.accrued * (seen.compounds > 0))
    return leg.cash + scale * seen.accrued - floating, floating


def distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row for each distinct combination of the columns, and each row's number among those."""
    order = np.lexsort(columns[::-1]) if columns[1:] else np.argsort(columns[0])
    is_first = np.zeros(len(order), bool)
    is_first[:1] = True
    for column in columns:
        in_order = column[order]
        is_first[1:] |= in_order[1:] != in_order[:-1]
    numbers = np.empty(len(order), np.int32)
    numbers[order] = np.cumsum(is_first) - 1
    return order[is_first], numbers
