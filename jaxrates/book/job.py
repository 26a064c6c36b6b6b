"""Valuing every group of a book, and aggregating the results by trade and in total.

In a plain call, linear trades are netted first wherever that saves work (`netted_terms.py`).

A trade that cannot be valued is masked with NaN and left out of the totals. `xp` is NumPy in a
plain call, and `jax.numpy` under a JAX transformation. Figures are inspected only in a plain call,
so under a transformation a trade's NaN reaches the total.
"""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxrates.book.aggregates import Progress, ledger_of, times_notionals
from jaxrates.book.book import Book, Ledger, groups_of
from jaxrates.book.forms import Form, by_form
from jaxrates.book.grouping import Group
from jaxrates.book.netted_terms import (
    Netting,
    is_linear_in_terms,
    netting_for,
    one_market_for_linear_trades,
)
from jaxrates.book.shifted_terms import gains_under_shifts
from jaxrates.book.tiles import Kernel, Market, Markets, Tiling, Valuer, namespace, take
from jaxrates.core.blocks import in_turn
from jaxrates.core.inputs import ArrayLike
from jaxrates.core.memory import check_room
from jaxrates.core.validity import is_known_valid
from jaxrates.core.value import batch_shape_of

# The most groups that compile at once. Each compilation holds some hundreds of megabytes.
_MOST_THREADS = 8
# A rough allowance of memory for one trade's figures in one market. It only decides whether a call
# is refused as too large, before any work is done.
_BYTES_WITH_GREEKS, _BYTES_OF_A_VALUE = 120, 16


class Aggregate(NamedTuple):
    """A job's figures, each with the markets' batch axes first. In a plain call they are NumPy's.

    Attributes:
        total: the sum over trades, weighted by their notionals.
        by_trade: the figures per unit notional, in the book's order, or None if they were not kept.
        ledger: the trades' ids, and why any failed.
    """

    total: PyTree
    by_trade: PyTree
    ledger: Ledger


class _Part(NamedTuple):
    """Some trades' totals, their figures if those are kept, and which of them count in totals."""

    totals: PyTree
    figures: PyTree
    is_counted: ArrayLike


class Job(NamedTuple):
    """What to compute for each trade of a book.

    Attributes:
        kernel: gives one trade's figures in one market.
        order: the highest derivative that the kernel takes, which is 0 for values alone.
        market: a batch of markets.
        base: markets whose figures are subtracted, to give a profit. They broadcast to `market`,
            and any shift that they have is zero.
        keeps_trades: whether to keep each trade's figures as well as the totals.
    """

    kernel: Kernel
    order: int
    market: Market
    base: Market | None = None
    keeps_trades: bool = True

    def run(self, book: Book, mesh: Mesh | None, progress: Progress) -> Aggregate:
        """Aggregate the kernel's figures over the book. It raises if no group can be valued."""
        shape, xp = batch_shape_of(self.market), namespace(self.market, self.base, book)
        if not math.prod(shape):
            raise ValueError(f"There is nothing to value the book in: the batch has shape {shape}.")
        if self.keeps_trades:
            what = f"The figures of {len(book):,} trades in {math.prod(shape):,} markets"
            bytes_each = _BYTES_WITH_GREEKS if self.order else _BYTES_OF_A_VALUE
            size = bytes_each * len(book) * math.prod(shape)
            check_room(what, size, "Split the book, or the batch.")
        markets = Markets.of(self.market, xp)
        valid = xp.asarray(markets.valid())
        progress = progress if progress is not None and xp is np else lambda count: None

        parts, places, skipped = [], [], frozenset[int]()
        if xp is np and (netted := self._netted(markets, valid, book, mesh)) is not None:
            netting, part = netted
            parts, places, skipped = [part], [netting.places], netting.groups
            progress(len(netting.places))
        if xp is np:
            forms = by_form(book, self.market.source, self.market.engine, skipped)
        else:
            forms = [Form(group, []) for group in groups_of(book)]

        reasons = np.full(len(book), None, object)
        valuers, errors = self._valuers(markets, forms, mesh, xp)
        for group, error in errors:
            reasons[group.places] = str(error)
            progress(len(group.places))
        if not (valuers or parts):
            raise errors[0][1]
        for group, valuer in valuers:
            notionals = book.notionals[group.places]
            parts.append(self._value_group(valuer, valid, group.trades, notionals, progress, xp))
            places.append(group.places)

        totals, figures, is_counted = zip(*parts, strict=True)
        done, counted = np.concatenate(places), xp.concatenate(is_counted)
        if xp is np:
            reasons[done[~counted]] = "It has no finite value under this model."
            reasons[~np.isfinite(book.notionals)] = "Its notional is not a finite number."

        def summed(*leaves: ArrayLike) -> ArrayLike:
            total = _where(xp, valid & counted.any(), sum(leaves), np.nan)
            return total.reshape(shape + total.shape[1:])

        def in_order(*leaves: ArrayLike) -> ArrayLike:
            every = _in_the_books_order(leaves, places, len(book), xp)
            return every.reshape(shape + every.shape[1:])

        ledger = ledger_of(book, reasons)
        return Aggregate(jax.tree.map(summed, *totals), jax.tree.map(in_order, *figures), ledger)

    def _netted(
        self, markets: Markets, valid: ArrayLike, book: Book, mesh: Mesh | None
    ) -> tuple[Netting, _Part] | None:
        """The figures of the linear trades from those of their terms, or None if that is no gain.

        It is None too if any term fails, so that the trades can then be told apart one by one.
        """
        count, cases = len(markets.numbers), [self.market, self.base or self.market]
        if not all(is_linear_in_terms(case.source, case.engine, self.order) for case in cases):
            return None
        if (netting := netting_for(book, count)) is None:
            return None
        notionals = np.asarray(book.notionals)[netting.places]
        is_counted = np.isfinite(notionals)
        notionals = np.where(is_counted, notionals, 0)
        if self.keeps_trades:
            fits = netting.saves_work and netting.fits_in_memory(count)
            if not fits or (figures := self._of_terms(netting, markets, valid, mesh)) is None:
                return None
            by_trade = netting.by_trade(figures)
            totals = jax.tree.map(lambda leaf: _weighted(leaf, notionals), by_trade)
            return netting, _Part(totals, by_trade, is_counted)

        amounts = netting.netted(notionals)
        if (gains := self._gains_of_terms(netting, amounts, markets)) is not None:
            return netting, _Part(gains, None, is_counted)
        if not netting.saves_work:
            return None
        valuers, errors = self._valuers(markets, [Form(x, []) for x in netting.terms], mesh, np)
        parts = [
            self._value_group(valuer, valid, terms, amounts[places], lambda count: None, np)
            for (terms, places), valuer in valuers
        ]
        if errors or not all(np.all(part.is_counted) for part in parts):
            return None
        return netting, _Part(sum(part.totals for part in parts), None, is_counted)

    def _of_terms(
        self, netting: Netting, markets: Markets, valid: ArrayLike, mesh: Mesh | None
    ) -> PyTree | None:
        """The terms' figures, of shape `(markets, terms, ...)`, or None if any term fails."""
        valuers, errors = self._valuers(markets, [Form(x, []) for x in netting.terms], mesh, np)
        if errors:
            return None
        blocks = [
            (valuer, terms, np.arange(first, first + valuer.trades), len(places))
            for (terms, places), valuer in valuers
            for first in range(0, len(places), valuer.trades)
        ]

        def of_block(block: tuple[Valuer, PyTree, np.ndarray, int]) -> PyTree:
            valuer, terms, rows, count = block
            found = valuer.figures(take(terms, rows))
            return jax.tree.map(lambda leaf: leaf[:, : count - rows[0]], found)

        parts = blocks[0][0].each(of_block, blocks)
        figures = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts)
        is_finite = all(np.isfinite(leaf[valid]).all() for leaf in jax.tree.leaves(figures))
        return figures if is_finite else None

    def _gains_of_terms(
        self, netting: Netting, amounts: np.ndarray, markets: Markets
    ) -> np.ndarray | None:
        """The total gain in each market, if they are all log-linear shifts of the base case."""
        shift = markets.market.shift
        if self.base is None or self.keeps_trades or shift is None or not is_known_valid(self.base):
            return None
        is_log_linear = shift.interpolation == "log_linear" and shift.maturities.ndim == 1
        if not (is_log_linear and is_known_valid(markets)):
            return None
        if (unshifted := one_market_for_linear_trades(self.market, self.base)) is None:
            return None
        job, one = Job(self.kernel, 0, unshifted), Markets.of(unshifted, np)
        if (found := job._of_terms(netting, one, np.ones(1, bool), None)) is None:
            return None
        maturities = np.asarray(shift.maturities)
        changes = np.broadcast_to(shift.rates, (len(markets.numbers), len(maturities)))
        with np.errstate(all="ignore"):
            values = amounts * found[0]
            gains = gains_under_shifts(values, netting.dates, maturities, changes)
        return gains.astype(found.dtype) if np.isfinite(gains).all() else None

    def _valuers(
        self, markets: Markets, forms: list[Form], mesh: Mesh | None, xp: ModuleType
    ) -> tuple[list[tuple[Group, Valuer]], list[tuple[Group, Exception]]]:
        """The groups that can be valued, compiled on several threads, and those that cannot."""
        valuers, compiling = [], []
        errors: list[tuple[Group, Exception]] = []
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as threads:
            for group, parts in forms:  # a list that may grow
                try:
                    valuer = self._valuer(markets, group, mesh, xp)
                except (TypeError, ValueError) as error:
                    # Each class fails by itself, so that its message names it.
                    forms += [Form(part, []) for part in parts]
                    errors += [] if parts else [(group, error)]
                    continue
                valuers.append((group, valuer))
                if valuer.compile is not None:
                    compiling.append(threads.submit(valuer.compile))
        for each in compiling:
            each.result()
        return valuers, errors

    def _valuer(self, markets: Markets, group: Group, mesh: Mesh | None, xp: ModuleType) -> Valuer:
        """A group's valuer, net of any base case. It raises if the group cannot be valued."""
        tiling = Tiling.of(self.kernel, self.order, markets, group.trades, mesh)
        valuer = tiling.prepared(markets, group.trades, xp)
        if self.base is None:
            return valuer
        bases = Markets.of(self.base, xp)
        before = tiling.prepared(bases, group.trades, xp).figures
        numbers = np.arange(len(bases.numbers)).reshape(batch_shape_of(self.base))
        matching = np.broadcast_to(numbers, batch_shape_of(self.market)).ravel()

        def change(trades: PyTree) -> PyTree:
            return valuer.figures(trades) - before(trades)[matching]

        return valuer._replace(figures=change)

    def _value_group(
        self,
        valuer: Valuer,
        valid: ArrayLike,
        group: PyTree,
        notionals: ArrayLike,
        progress: Callable[[int], object],
        xp: ModuleType,
    ) -> _Part:
        """The figures of one batch of trades.

        `valid` says which markets are valid. A trade counts if its notional is finite, and so are
        its figures in all of those markets.
        """
        count = len(notionals)

        @np.errstate(invalid="ignore")
        def block(rows: ArrayLike) -> tuple[PyTree, PyTree, ArrayLike]:
            trades, amounts = take((group, notionals), rows)
            figures = valuer.figures(trades)
            is_counted = rows < count
            if xp is np:
                is_counted = is_counted & np.isfinite(amounts)
                for leaf in jax.tree.leaves(figures):
                    is_counted &= np.isfinite(leaf[valid]).all(axis=(0, *range(2, leaf.ndim)))

            def summed(leaf: ArrayLike) -> ArrayLike:
                scaled = times_notionals(leaf, amounts, 1)
                return _where(xp, is_counted[None], scaled, 0).sum(axis=1)

            return jax.tree.map(summed, figures), figures if self.keeps_trades else None, is_counted

        def joined(leaf: ArrayLike) -> ArrayLike:
            """From axes of (blocks, markets, trades) to (markets, trades), less the padding."""
            return leaf.swapaxes(0, 1).reshape(len(valid), -1, *leaf.shape[3:])[:, :count]

        def each(function: Callable[..., PyTree], blocks: np.ndarray) -> Iterator[PyTree]:
            for result, rows in zip(valuer.each(function, blocks), blocks, strict=True):
                progress(int(np.sum(rows < count)))
                yield result

        totals, figures, is_counted = in_turn(block, count, valuer.trades, xp, each)
        totals = jax.tree.map(lambda leaf: leaf.sum(axis=0), totals)
        return _Part(totals, jax.tree.map(joined, figures), is_counted.ravel()[:count])


def _in_the_books_order(
    parts: Sequence[ArrayLike], places: list[np.ndarray], count: int, xp: ModuleType
) -> ArrayLike:
    """Figures `(markets, trades, ...)` from some parts' own. A trade in none of them has NaN."""
    if xp is not np:
        done = np.concatenate(places)
        columns = np.full(count, len(done))
        columns[done] = np.arange(len(done))
        return xp.concatenate([*parts, parts[0][:, :1] * np.nan], axis=1)[:, columns]
    every = np.full((len(parts[0]), count, *parts[0].shape[2:]), np.nan, np.result_type(*parts))
    for own, part in zip(places, parts, strict=True):
        every[:, own] = part
    return every


def _weighted(figures: np.ndarray, notionals: np.ndarray) -> np.ndarray:
    """The total of figures of shape `(markets, trades, ...)`."""
    total: np.ndarray = np.einsum("mt...,t->m...", figures, notionals)
    return total.astype(figures.dtype)


def _where(xp: ModuleType, leading: ArrayLike, leaf: ArrayLike, otherwise: float) -> ArrayLike:
    """`xp.where`, with a condition that lines up with the leaf's first axes and not its last."""
    return xp.where(
        leading.reshape(leading.shape + (1,) * (leaf.ndim - leading.ndim)), leaf, otherwise
    )
