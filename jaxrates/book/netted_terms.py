"""A book's linear trades, netted onto their distinct dates before any market is valued.

However many trades a book has, it has only so many business days. So each distinct term of
`linear_terms.py` is valued once, as a contract of its own, and a sparse matrix of amounts W gives

    figures by trade = W·(figures by term),        totals = (notionals·W)·(figures by term).

A term takes the same kernel as a trade would, so this holds for every Greek. It needs an engine
that is exact, since a grid's error depends on all of a trade's dates.
"""

import math
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import PyTree

from jaxrates.book.book import Book, groups_of
from jaxrates.book.grouping import Group
from jaxrates.book.linear_terms import Dates, Terms, distinct, linear_contract, terms_of
from jaxrates.book.tiles import Market, take
from jaxrates.core.arrays import AnyArray, joined
from jaxrates.core.batching import precision_of
from jaxrates.core.cores import on_cores
from jaxrates.core.memo import recalled, remember
from jaxrates.core.placing import setting
from jaxrates.core.validity import is_known_valid
from jaxrates.curves.base import AbstractCurve
from jaxrates.engines.calls import has_exact_bonds
from jaxrates.engines.closed_form import ClosedForm
from jaxrates.engines.engine import AbstractEngine
from jaxrates.instruments.contract import Contract, Payments
from jaxrates.instruments.observations import Observations
from jaxrates.instruments.replication import ReplicatedLeg
from jaxrates.models.deterministic import Source
from jaxrates.models.dynamics import Dynamics

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The trades that are lowered at a time, which keeps their tables to some megabytes.
_BLOCK = 8192
# Each projection curve has a batch of terms of its own. A group with more than this is not netted.
_MOST_CURVES = 16
# The fewest flows × markets that are netted. Fewer take only some milliseconds, trade by trade.
_FEWEST_FLOWS = 2**16
# A term costs about as much as this many of a trade's flows, since it has figures of its own.
_FLOWS_FOR_A_TERM = 2
# The most terms × markets whose figures are held at once, if terms outnumber trades.
_MOST_FIGURES = 2**22
# What tells the known flows from coupons, which go by their projection curve.
_FLOWS = "flows"


class Netting(NamedTuple):
    """Some of a book's groups, as amounts of their distinct terms.

    Attributes:
        groups: the numbers of those groups in the book.
        places: their trades' positions in the book.
        terms: batches of contracts for one unit of each term, with the terms' numbers. Known flows
            are one batch, and the coupons on each projection curve another.
        dates: those of all the terms.
        amounts: W, of shape `[trade, term]`, in blocks of trades.
    """

    groups: frozenset[int]
    places: np.ndarray
    terms: list[Group]
    dates: Dates
    amounts: list["csr_array"]

    @property
    def saves_work(self) -> bool:
        """Whether the terms are quicker to value than the trades are."""
        flows: int = sum(block.nnz for block in self.amounts)
        return _FLOWS_FOR_A_TERM * len(self.dates.paid) <= flows

    def fits_in_memory(self, markets: int) -> bool:
        """Whether all the terms' figures take little room, or no more than the trades' own."""
        return len(self.dates.paid) <= max(len(self.places), _MOST_FIGURES // markets)

    def netted(self, notionals: np.ndarray) -> np.ndarray:
        """The net amount of each term, given a notional for each of the `places`."""
        edges = np.cumsum([block.shape[0] for block in self.amounts])[:-1]
        pairs = zip(np.split(notionals, edges), self.amounts, strict=True)
        return np.asarray(sum(own @ block for own, block in pairs))

    def by_trade(self, figures: PyTree) -> PyTree:
        """From figures of shape `(markets, terms, ...)` to those of `(markets, trades, ...)`."""
        leaves, structure = jax.tree.flatten(figures)
        columns = [leaf.swapaxes(0, 1).reshape(leaf.shape[1], -1) for leaf in leaves]
        edges = np.cumsum([each.shape[1] for each in columns])[:-1]
        table = np.hstack(columns)
        products = on_cores(lambda block: block @ table, self.amounts)
        parts = np.split(np.concatenate(list(products)), edges, axis=1)

        def shaped_as(leaf: np.ndarray, part: np.ndarray) -> np.ndarray:
            by_market = part.reshape(-1, len(leaf), *leaf.shape[2:]).swapaxes(0, 1)
            return by_market.astype(leaf.dtype, copy=False)

        return jax.tree.unflatten(structure, map(shaped_as, leaves, parts))


def is_linear_in_terms(source: Source, engine: AbstractEngine | None, order: int) -> bool:
    """Whether a linear trade's figures, up to this order of derivative, are just sums of terms'."""
    if not (engine is None or isinstance(engine, ClosedForm)):
        return False
    return has_exact_bonds(source) or (not order and _discounting(source, engine) is not source)


def _discounting(source: Source, engine: AbstractEngine | None) -> Source:
    """All that a linear trade's value depends on: a fitted model's curve, as in `prepare_today`."""
    if engine is not None or isinstance(source, AbstractCurve):
        return source
    curve = Dynamics(source).fitted_curve
    return source if curve is None else curve


def one_market_for_linear_trades(*markets: Market) -> Market | None:
    """What all these are to a linear trade before any shift, or None if that is not one market."""
    first, *others = (_discounting(market.source, market.engine) for market in markets)
    leaves, structure = jax.tree.leaves(first), cast(Hashable, jax.tree.structure(first))

    def is_the_same(other: Source) -> bool:
        pairs = zip(leaves, jax.tree.leaves(other), strict=True)
        is_alike = structure == jax.tree.structure(other)
        return is_alike and all(a is b or np.array_equal(a, b, equal_nan=True) for a, b in pairs)

    is_one = math.prod(first.batch_shape) == 1 and all(map(is_the_same, others))
    return Market(first, markets[0].engine) if is_one else None


def netting_for(book: Book, markets: int) -> Netting | None:
    """The netting of every group that allows it, which is then kept with the book.

    It is None if no group does, or if they are too little work in this number of markets.
    """
    if (flows := recalled(book, "linear flows")) is None:
        remember(book, "linear flows", flows := sum(map(_linear_flows, groups_of(book))))
    if flows * markets < _FEWEST_FLOWS:
        return None
    name = f"netting, with float64: {setting('jax_enable_x64')}"
    if (found := recalled(book, name)) is None:
        remember(book, name, found := [_netting_of(book)])
    return found[0]


def _linear_flows(group: Group) -> int:
    """How many flows a group has, padding included, or 0 if its value is not a sum of terms."""
    contract = linear_contract(take(group.trades, np.zeros(1, int)))
    if contract is None or contract.underlying is None:
        return 0
    return len(group.places) * contract.underlying.times.shape[-1]


class _Part(NamedTuple):
    """A block of trades' terms of one kind: their distinct dates, and each term's number there."""

    kind: Hashable
    curve: AbstractCurve | None
    dates: Dates
    trades: np.ndarray
    numbers: np.ndarray
    amounts: np.ndarray

    @classmethod
    def of(cls, kind: Hashable, curve: AbstractCurve | None, terms: Terms) -> "_Part":
        dates, numbers = _distinct_dates(kind, terms.dates)
        return cls(kind, curve, dates, terms.trades.astype(np.int32), numbers, terms.amounts)


def _distinct_dates(kind: Hashable, dates: Dates) -> tuple[Dates, np.ndarray]:
    rows, numbers = distinct(dates.paid) if kind == _FLOWS else distinct(*dates)
    return Dates(*(each[rows] for each in dates)), numbers


def _netting_of(book: Book) -> Netting | None:
    groups = groups_of(book)
    netted = {n: found for n, group in enumerate(groups) if (found := _blocks(group))}
    blocks = [block for found in netted.values() for block in found]
    if not any(parts for _, parts in blocks):
        return None
    dtype = precision_of([take(groups[number].trades, np.zeros(1, int)) for number in netted])
    terms, dates = _numbered_as_one([part for _, parts in blocks for part in parts], dtype)
    return Netting(
        frozenset(netted),
        np.concatenate([groups[number].places for number in netted]),
        terms,
        dates,
        [_as_matrix(parts, (size, len(dates.paid))) for size, parts in blocks],
    )


def _numbered_as_one(every_part: list[_Part], dtype: np.dtype) -> tuple[list[Group], Dates]:
    """The book's distinct terms and their dates. Each part's `numbers` become those among them."""
    kinds: dict[Hashable, list[_Part]] = {}
    for part in every_part:
        kinds.setdefault(part.kind, []).append(part)
    terms, every_date, count = [], [], 0
    for kind, parts in kinds.items():
        dates, numbers = _distinct_dates(kind, _all_dates([part.dates for part in parts]))
        edges = np.cumsum([len(part.dates.paid) for part in parts])[:-1]
        for part, own in zip(parts, np.split(count + numbers, edges), strict=True):
            part.numbers[:] = own[part.numbers]
        contract = _zero_bonds(dates) if kind == _FLOWS else _coupons(dates, parts[0].curve)
        blank = np.zeros(len(dates.paid), dtype)
        terms.append(Group(contract.replace(blank=blank), count + np.arange(len(blank))))
        every_date.append(dates)
        count += len(blank)
    return terms, _all_dates(every_date)


def _all_dates(dates: list[Dates]) -> Dates:
    return Dates(*map(np.concatenate, zip(*dates, strict=True)))


def _as_matrix(parts: list[_Part], shape: tuple[int, int]) -> "csr_array":
    """A block's rows of W. `parts` is emptied, so that a book's amounts are not held twice."""
    from scipy.sparse import csr_array  # slow to import

    if not parts:
        return csr_array(shape)
    entries = [(part.amounts, part.trades, part.numbers) for part in parts]
    parts.clear()
    amounts, *indices = map(np.concatenate, zip(*entries, strict=True))
    return csr_array((amounts, indices), shape)


def _blocks(group: Group) -> list[tuple[int, list[_Part]]] | None:
    """The size and the parts of each block of a group's trades, or None if it cannot be netted."""
    if not _linear_flows(group):
        return None
    blocks, kinds, count = [], set[Hashable](), len(group.places)
    for rows in np.split(np.arange(count), range(_BLOCK, count, _BLOCK)):
        trades = take(group.trades, rows)
        if not is_known_valid(trades) or (contract := linear_contract(trades)) is None:
            return None
        parts = []
        for part in _parts(contract, len(rows)):
            kinds.add(part.kind)
            if len(kinds) > _MOST_CURVES:
                return None
            parts.append(part)
        blocks.append((len(rows), parts))
    return blocks


def _parts(contract: Contract, count: int) -> Iterator[_Part]:
    """The known flows of some trades, and their coupons on each distinct projection curve."""
    flows, *legs = terms_of(contract, count, splits_resets=contract.projection is not None)
    if flows.amounts.size:
        yield _Part.of(_FLOWS, None, flows)
    for terms, curves in zip(legs, (contract.projection, contract.other_projection), strict=True):
        leaves, structure = jax.tree.flatten(curves)
        # Compared as bytes, so that a missing pillar's NaN is equal to another's.
        table = np.hstack([np.zeros((count, 1)), *(leaf.reshape(count, -1) for leaf in leaves)])
        rows, numbers = distinct(table.view(f"S{table[0].nbytes}")[:, 0])
        for number in np.unique(numbers[terms.trades]):
            row = rows[number]
            curve = jax.tree.map(lambda leaf, row=row: leaf[row], curves)
            own = terms.where(numbers[terms.trades] == number)
            yield _Part.of((structure, table[row].tobytes()), curve, own)


def _as_columns(*rows: np.ndarray) -> list[AnyArray]:
    return [row[:, None] for row in rows]


def _zero_bonds(dates: Dates) -> Contract:
    """A contract for each term, which pays 1."""
    times, one = _as_columns(dates.paid, np.ones_like(dates.paid))
    return Contract(Payments(times, one), one[:, 0])


def _coupons(dates: Dates, projection: AbstractCurve | None) -> Contract:
    """A contract for each term, which pays 1 with the interest of its period."""
    start, end, paid, one = _as_columns(*dates, np.ones_like(dates.paid))
    zero = 0 * one
    leg = ReplicatedLeg(
        starts=start,
        ends=end,
        lags=paid - end,
        notionals=one,
        cash=one,
        opens=joined(one, zero),
        closes=joined(zero, one),
        observations=Observations.of_term_rates(start, end, one),
    )
    payments = Payments(joined(start, end), joined(zero, zero), legs=(leg,))
    curves = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(paid), *leaf.shape)), projection)
    return Contract(payments, one[:, 0], projection=curves)
