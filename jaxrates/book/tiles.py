"""Running a kernel over markets × trades, one tile of bounded size at a time.

In a plain call the loop over tiles runs on the host, so no device holds the whole book. With no
mesh, a CPU's cores each take a tile. Under a JAX transformation the loop is part of the program.
"""

import math
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxrates.core.batching import map_batch, nan_unless
from jaxrates.core.blocks import in_turn
from jaxrates.core.cores import on_cores
from jaxrates.core.inputs import ArrayLike, is_key, is_traced
from jaxrates.core.memory import chunk_for_device
from jaxrates.core.programs import Program, Work, is_bare
from jaxrates.core.sharding import device_count, over_devices
from jaxrates.core.validity import is_known_valid, is_valid
from jaxrates.core.value import batch_shape_of, map_leaves
from jaxrates.curves.curve import Curve
from jaxrates.engines.calls import chunk_for, finer_where_needed, first_engine
from jaxrates.engines.engine import AbstractEngine
from jaxrates.engines.prepare import prepare, prepare_today
from jaxrates.models.deterministic import Source

# The most numbers in a tile's trades, counted once for each market, so that a tile stays near the
# processor's cache. A smaller tile needs more calls. No value depends on it, which
# `test_classes_and_tiles_change_nothing` holds.
_NUMBERS_IN_A_TILE = 2**17
# The markets that a tile takes if there are trades enough to fill the rest of it.
_PREFERRED_MARKETS = 16
# `kernel(market, trade, order)` gives one trade's figures in one market.
Kernel: TypeAlias = Callable[..., PyTree]


class Market(NamedTuple):
    """A curve or model, an engine, and perhaps a curve of changes to the zero rates."""

    source: Source
    engine: AbstractEngine | None
    shift: Curve | None = None


class Markets(NamedTuple):
    """A batch of markets, flattened to one axis. A leaf that they all share has no such axis.

    `numbers` is a zero for each market, which gives the batch its length even if every leaf is
    shared.
    """

    market: Market
    numbers: ArrayLike

    @classmethod
    def of(cls, market: Market, xp: ModuleType) -> "Markets":
        shape = batch_shape_of(market)

        def flat(leaf: ArrayLike, rank: int) -> ArrayLike:
            own, core = jnp if is_key(leaf) else xp, leaf.shape[leaf.ndim - rank :]
            if leaf.ndim == rank:
                return leaf
            return own.broadcast_to(leaf, shape + core).reshape(math.prod(shape), *core)

        return cls(map_leaves(flat, market), xp.zeros(math.prod(shape), np.float32))

    def valid(self) -> Array | np.ndarray:
        """Whether each market's parameters are valid."""
        return np.ones(len(self.numbers), bool) if is_known_valid(self) else _VALID(self)

    def with_engine(self, engine: AbstractEngine | None) -> "Markets":
        return self._replace(market=self.market._replace(engine=engine))


def _valid(markets: Markets) -> Array:
    return map_batch(is_valid, markets)


_VALID = Program(_valid, lambda markets: Work.LITTLE)


def namespace(*trees: PyTree) -> ModuleType:
    """The array module to work in: NumPy, or `jax.numpy` inside a JAX transformation."""
    return jnp if is_traced(trees) or (not is_bare() and is_traced(_probe())) else np


_probe = jax.jit(lambda: 0)  # which is traced only inside `jit` and its kin


def take(tree: PyTree, rows: ArrayLike) -> PyTree:
    """Some rows of a batch. A row number past the end gives the last row."""

    def of_leaf(leaf: ArrayLike, rank: int) -> ArrayLike:
        if leaf.ndim == rank:
            return leaf
        if (
            isinstance(rows, np.ndarray)
            and isinstance(leaf, np.ndarray)
            and leaf.flags.c_contiguous
        ):
            return leaf.take(rows, axis=0, mode="clip")  # several times as quick as indexing
        xp: ModuleType = jnp if is_traced((leaf, rows)) or is_key(leaf) else np
        return xp.asarray(leaf)[xp.minimum(rows, len(leaf) - 1)]

    return map_leaves(of_leaf, tree)


class Tiling(NamedTuple):
    """How one group of trades is cut into tiles. It is a static argument of the tile's program.

    Attributes:
        order: the highest derivative that the kernel takes.
        markets, trades: how many of each a tile has, over all devices.
        splits_markets: whether the mesh's devices share out the markets, and not the trades.
        checks_markets: whether the program must check that each market is valid.
    """

    kernel: Kernel
    order: int
    markets: int
    trades: int
    mesh: Mesh | None
    splits_markets: bool
    checks_markets: bool = True

    @classmethod
    def of(
        cls, kernel: Kernel, order: int, markets: Markets, group: PyTree, mesh: Mesh | None
    ) -> "Tiling":
        """The largest tile that suits the cache and the engine's limit on memory.

        Each device's share has sides that are powers of two, so that few shapes are ever compiled.
        """
        count, devices = len(jax.tree.leaves(group)[0]), device_count(mesh)
        first = np.zeros(1, int)
        (source, engine, _), trade = take(markets.market, first), take(group, first)
        chunk = chunk_for(source, trade, engine, prepare if order else prepare_today, order)
        # The most pairs of a market and a trade that one device takes at a time.
        most = chunk_for_device(
            max(_NUMBERS_IN_A_TILE // sum(leaf.size for leaf in jax.tree.leaves(trade)), 1)
        )
        most = 2 ** int(math.log2(min(most, chunk or most)))

        splits_markets = len(markets.numbers) > count
        shares = (devices, 1) if splits_markets else (1, devices)
        wanted = [
            2 ** math.ceil(math.log2(math.ceil(size / share)))
            for size, share in zip((len(markets.numbers), count), shares, strict=True)
        ]
        rows = min(wanted[0], most, max(_PREFERRED_MARKETS, most // wanted[1]))
        sizes = rows * shares[0], min(wanted[1], most // rows) * shares[1]
        return cls(kernel, order, *sizes, mesh, splits_markets)

    def prepared(self, markets: Markets, group: PyTree, xp: ModuleType) -> "Valuer":
        """The group's valuer in these markets. It is traced now, so any fault is raised here."""
        source = markets.market.source
        tiling = self._replace(checks_markets=not is_known_valid(markets))
        some = take(markets, np.arange(self.markets)), take(group, np.arange(self.trades))
        # A program whose results are spread over a mesh keeps both grids.
        contracts = group if self.mesh is None else None
        first = some[0].with_engine(first_engine(source, contracts, some[0].market.engine))
        compile_it = _TILE.traced(first, some[1], tiling=tiling)

        def tile(markets: Markets, trades: PyTree) -> PyTree:
            def run(engine: AbstractEngine | None) -> PyTree:
                return _TILE(markets.with_engine(engine), trades, tiling=tiling)

            return finer_where_needed(run, source, contracts, markets.market.engine)

        each = on_cores if self.mesh is None else map

        def figures(trades: PyTree) -> PyTree:
            count = len(markets.numbers)
            blocks = in_turn(
                lambda rows: tile(take(markets, rows), trades), count, self.markets, xp, each
            )
            return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], blocks)

        return Valuer(self.trades, figures, compile_it, each)


class Valuer(NamedTuple):
    """A traced program that values a group, one block of trades at a time.

    Attributes:
        trades: how many trades a block has.
        figures: maps a block to its figures, whose first axes are (markets, trades).
        compile: compiles the program ahead of use, on any thread. None if there is no need.
        each: the `map` with which to go through blocks in a plain call.
    """

    trades: int
    figures: Callable[[PyTree], PyTree]
    compile: Callable[[], object] | None
    each: Callable[..., Iterable[PyTree]]


def _tile(markets: Markets, trades: PyTree, *, tiling: Tiling) -> PyTree:
    """The kernel's figures for every market and trade of a tile, with NaN for an invalid pair."""

    def one(markets: Markets, trade: PyTree) -> PyTree:
        case = markets.market, trade
        valid = is_valid(case if tiling.checks_markets else trade)
        return nan_unless(valid, tiling.kernel(*case, tiling.order))

    def every_pair(markets: Markets, trades: PyTree) -> PyTree:
        return map_batch(one, map_leaves(_before_an_axis, markets), trades)

    def swapped(figures: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), figures)

    def of_markets(rows: Array, markets: Markets, trades: PyTree) -> PyTree:
        return every_pair(take(markets, rows), trades)

    def of_trades(trades: PyTree, markets: Markets) -> PyTree:
        return swapped(every_pair(markets, trades))

    if tiling.mesh is None:
        return every_pair(markets, trades)
    if tiling.splits_markets:
        numbers = jnp.arange(tiling.markets)
        return over_devices(of_markets, numbers, tiling.mesh, markets, trades)
    return swapped(over_devices(of_trades, trades, tiling.mesh, markets))


_TILE = Program(_tile)


def _before_an_axis(leaf: Array, rank: int) -> Array:
    """A market's leaf with an axis of length one, along which the trades broadcast."""
    return leaf if leaf.ndim == rank else leaf[:, None]
