"""What the results of a book share: its trades' ids, why any failed, and their scaling."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxrates.book.book import Book, Ledger
from jaxrates.core.display import Readable, data_frame
from jaxrates.core.inputs import ArrayLike, check_type, warn
from jaxrates.core.notebook import Labels
from jaxrates.core.placing import placed_together
from jaxrates.core.sharding import check_mesh
from jaxrates.pricing.arguments import check_engine, check_source

if TYPE_CHECKING:
    import pandas

Progress: TypeAlias = Callable[[int], object] | None
_MOST_FAILURES_SHOWN = 3


class AbstractOfABook(Readable):
    """A result for a book, which knows the trades' ids and which of them failed."""

    _ledger: Ledger = eqx.field(static=True, kw_only=True)
    _fields_by_trade: ClassVar[tuple[str, ...]] = ()

    @property
    def ids(self) -> np.ndarray:
        """Each trade's id, in the order of the axis of trades."""
        return self._ledger.ids

    @property
    def failed(self) -> dict[Any, str]:
        """Why each failed trade is left out of the totals, by id."""
        return dict(self._ledger.reasons)

    def _row_labels(self, name: str) -> Labels | None:
        return self.ids if name in self._fields_by_trade else super()._row_labels(name)

    def _remarks(self) -> list[str]:
        failures = [f"{trade} is left out: {why}" for trade, why in self.failed.items()]
        more = len(failures) - _MOST_FAILURES_SHOWN
        return failures[:_MOST_FAILURES_SHOWN] + [f".failed has {more:,} more."] * (more > 0)

    def _by_id(self, shape: tuple[int, ...], columns: dict[str, ArrayLike]) -> "pandas.DataFrame":
        """A pandas table, by batch member and id, of columns whose last axis is the trades."""
        frame = data_frame(shape, {"id": np.broadcast_to(self.ids, shape), **columns})
        frame = frame.set_index("id", append=True)
        return frame.droplevel(len(shape) - 1)


def check_arguments(
    model: object, book: object, engine: object, mesh: Mesh | None, progress: object
) -> None:
    """Check the types of the arguments that every public function of a book takes."""
    check_source(model)
    check_type("book", book, Book, "a Book")
    check_engine(engine)
    check_mesh(mesh)
    check_type("progress", progress, Callable | None, "a function of a number of trades, or None")


def times_notionals(figures: ArrayLike, notionals: ArrayLike, axis: int) -> ArrayLike:
    """Figures per unit notional, scaled by the notionals. `axis` is the axis of trades."""
    notionals = np.asarray(notionals) if isinstance(figures, np.ndarray) else notionals
    return figures * notionals.astype(figures.dtype).reshape(-1, *[1] * (figures.ndim - axis - 1))


def placed(figures: PyTree) -> PyTree:
    """A job's figures as JAX's arrays. Nothing else may hold them, since they are not copied."""
    leaves, structure = jax.tree.flatten(figures)
    if not all(isinstance(leaf, np.ndarray) for leaf in leaves):
        return figures
    return jax.tree.unflatten(structure, placed_together(leaves))


def ledger_of(book: Book, reasons: np.ndarray) -> Ledger:
    """Record the file's rejected rows and the trades that have `reasons`, and warn of any."""
    left_out = reasons.astype(bool)
    failed = book.rejected | dict(zip(book.ids[left_out].tolist(), reasons[left_out], strict=True))
    if failed:
        name, reason = next(iter(failed.items()))
        count = "1 trade is" if len(failed) == 1 else f"{len(failed):,} trades are"
        warn(f"{count} left out of the totals: see .failed. Trade {name!r:.60}: {reason}")
    return Ledger(book.ids, failed)
