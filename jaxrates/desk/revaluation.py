"""A book's trades in batches that share a program, valued at one market or at many.

Each batch holds trades of one shape on one index. It is cut into tiles of one of two sizes, so
memory is bounded and tomorrow's book finds today's programs.
"""

import functools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxrates.book.book import Book, groups_of, particulars_of
from jaxrates.core.arrays import AnyArray
from jaxrates.core.cores import on_cores
from jaxrates.core.programs import Program, Work
from jaxrates.desk.baskets import WithBasket, with_basket
from jaxrates.desk.marking import Grid, Levels, Marks, is_calibrated, marked_value
from jaxrates.instruments.base import AbstractInstrument
from jaxrates.instruments.callable_bond import CallableBond
from jaxrates.instruments.redeemable import AbstractRedeemable

Compilation: TypeAlias = Callable[[], object] | None

# The trades in a small tile, and in a large one if each is calibrated and if not. Larger tiles
# would leave the processor's cache, and more sizes would need more programs.
_FEW, _MOST_CALIBRATED, _MOST_BY_FORMULA = 4, 32, 256
# Up to this many tiles in all their markets, a batch is revalued by its program for sensitivities.
# That takes about three times as long as values alone, and still less than another compilation.
_MOST_TILES_TO_SHARE = 600
_MOST_THREADS = 8  # which compile at once. Each holds some hundreds of megabytes


class Batch(NamedTuple):
    """Trades of one shape, on a first axis.

    Attributes:
        places: their positions in the book.
        indices: the names of their index and of any other one, with "" for none.
    """

    trades: AbstractInstrument
    places: np.ndarray
    indices: tuple[str, str]

    @property
    def is_of_bonds(self) -> bool:
        """Whether the trades can be discounted at a spread."""
        return isinstance(self.trades, AbstractRedeemable | CallableBond)

    @property
    def tile_size(self) -> int:
        """How many trades a program takes at a time."""
        most = _MOST_CALIBRATED if is_calibrated(self.trades) else _MOST_BY_FORMULA
        return _FEW if len(self.places) <= 4 * _FEW else most

    def rows(self, rows: np.ndarray) -> "Batch":
        """Some of the batch's trades."""
        return Batch(_rows(self.trades, rows), self.places[rows], self.indices)

    def tiles(self) -> Iterator["Tile"]:
        """The batch's trades in groups of `tile_size`. The last trade repeats to fill the last."""
        for first in range(0, len(self.places), self.tile_size):
            rows = np.minimum(first + np.arange(self.tile_size), len(self.places) - 1)
            trades = _rows(self.trades, rows)
            marked = with_basket(trades) if is_calibrated(trades) else trades
            notes = getattr(trades, "bond", trades) if self.is_of_bonds else None
            yield Tile(
                marked, notes, self.places[rows], min(self.tile_size, len(self.places) - first)
            )


class Tile(NamedTuple):
    """Some of a batch's trades, as a program takes them.

    Attributes:
        notes: if they are bonds, those without any calls and puts.
        real: how many of them are no padding.
    """

    trades: AbstractInstrument | WithBasket
    notes: PyTree
    places: np.ndarray
    real: int


def batches_of(book: Book) -> list[Batch]:
    """The book's groups, each split by its trades' indices."""
    indices, batches = particulars_of(book).indices, []
    for trades, places in groups_of(book):
        pairs = list(map(tuple, indices[places]))
        for pair in dict.fromkeys(pairs):
            rows = np.flatnonzero([each == pair for each in pairs])
            batches.append(Batch(_rows(trades, rows), places[rows], pair))
    return batches


def _rows(tree: PyTree, rows: np.ndarray) -> PyTree:
    """Some rows of a pytree whose leaves all have them."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], tree)


class Sensitivities(NamedTuple):
    """Some trades' figures per unit notional, on a first axis.

    Attributes:
        gradient: the derivatives in the marks' `Levels`.
        is_floored: whether a step of its calibration is at the floor.
        spread_slope: the derivative in a bond's spread, or None.
    """

    value: AnyArray
    gradient: Levels
    is_floored: AnyArray
    spread_slope: AnyArray


def _of_a_tile(marks: Marks, trades: PyTree, spreads: Array | None, *, grid: Grid) -> Sensitivities:
    def of_one(trade: PyTree, spread: Array | None) -> Sensitivities:
        def value_at(levels: Levels, spread: Array | None) -> tuple[Array, Array]:
            return marked_value(marks.at(levels), trade, spread, grid)

        reverse_pass = jax.value_and_grad(value_at, (0, 1), has_aux=True)
        (value, is_floored), (gradient, slope) = reverse_pass(marks.levels(), spread)
        return Sensitivities(value, gradient, is_floored, slope)

    return jax.vmap(of_one)(trades, spreads)


def _values_of_a_tile(marks: Marks, trades: PyTree, spreads: Array | None, *, grid: Grid) -> Array:
    return jax.vmap(lambda trade, spread: marked_value(marks, trade, spread, grid)[0])(
        trades, spreads
    )


def _work(_: Marks, trades: PyTree, *__: object, **___: object) -> Work:
    return Work.LITTLE if len(jax.tree.leaves(trades)[0]) <= _FEW else Work.MUCH


_SENSITIVITIES, _VALUES = Program(_of_a_tile, _work), Program(_values_of_a_tile)


def _on_either_grid(
    program: Program, marks: Marks, tile: Tile, spreads: np.ndarray | None
) -> PyTree:
    """A tile's figures on the usual grid, or on the finer one where dates are too close for it."""
    run = functools.partial(program, marks, tile.trades, spreads)
    usual = jax.device_get(run(grid="usual"))
    failed = np.isnan(jax.tree.leaves(usual)[0])
    if not (failed.any() and isinstance(tile.trades, WithBasket)):
        return usual

    def chosen(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.where(np.expand_dims(failed, tuple(range(1, first.ndim))), second, first)

    return jax.tree.map(chosen, usual, jax.device_get(run(grid="finer")))


def sensitivities(marks: Marks, tile: Tile, spreads: np.ndarray | None) -> Sensitivities:
    """A tile's figures, at these spreads if its trades are bonds."""
    found: Sensitivities = _on_either_grid(_SENSITIVITIES, marks, tile, spreads)
    return found


def _program_for(batch: Batch, markets: int) -> Program:
    """The program that values the batch soonest in this number of markets.

    For few tiles, reusing the program for sensitivities is quicker than compiling one for values.
    """
    tiles = markets * -(-len(batch.places) // batch.tile_size)
    return _SENSITIVITIES if tiles <= _MOST_TILES_TO_SHARE else _VALUES


def traced(marks: Marks, batch: Batch, markets: int = 0) -> Compilation:
    """Trace the batch's program, raising any fault, and give the compilation that is left to do.

    The program is that for values in so many `markets`, or with none that for sensitivities.
    """
    tile = next(batch.tiles())
    spreads = np.zeros(len(tile.places)) if batch.is_of_bonds else None
    return _program_for(batch, markets).traced(marks, tile.trades, spreads, grid="usual")


def compile_together(compilations: Iterable[Compilation]) -> None:
    """Run each compilation on a thread, while the iterable goes on to trace the next."""
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as threads:
        running = [threads.submit(each) for each in compilations if each is not None]
    for each in running:
        each.result()


def values(
    markets: Sequence[Marks], batch: Batch, spreads: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each tile, its trades' places and their values `[market, trade]` per unit notional.

    `spreads` has one for each trade of the book, which is NaN if it has none.
    """
    program = _program_for(batch, len(markets))
    for tile in batch.tiles():
        own = np.nan_to_num(spreads[tile.places]) if batch.is_of_bonds else None
        in_market = functools.partial(_on_either_grid, program, tile=tile, spreads=own)
        # A small tile takes less time than handing it to another thread does.
        each = map if len(tile.places) <= _FEW else on_cores
        found = [jax.tree.leaves(figures)[0] for figures in each(in_market, markets)]
        yield tile.places[: tile.real], np.stack(found)[:, : tile.real]
