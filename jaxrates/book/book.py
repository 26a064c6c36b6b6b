"""Any mix of instruments, with notionals and ids."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from jaxrates.book.grouping import Group, grouped
from jaxrates.core.inputs import ArrayLike, as_floats, check_type, is_traced
from jaxrates.core.memo import new_memo
from jaxrates.instruments.contract import AbstractInstrument


@dataclass(frozen=True, eq=False)
class Ledger:
    """The static part of a book or of its figures: who is who, and who is left out and why."""

    ids: np.ndarray
    reasons: Mapping[Any, str]
    places: tuple[np.ndarray, ...] = ()
    ignored: tuple[str, ...] = ()  # columns of its file, which have no bearing on its figures

    def __hash__(self) -> int:
        return hash((len(self.ids), len(self.reasons)))

    def __eq__(self, other: Any) -> bool:
        return self is other or (
            isinstance(other, Ledger)
            and (self.reasons, len(self.places)) == (other.reasons, len(other.places))
            and all(map(np.array_equal, (self.ids, *self.places), (other.ids, *other.places)))
        )

    def __repr__(self) -> str:
        return f"Ledger({len(self.ids):,} ids)"


@jax.tree_util.register_pytree_node_class
class Book:
    """Trades, grouped and padded into a few compiled shapes. It is a pytree.

    Args:
        instruments: of any kinds. Each member of a batch among them is a trade, in row order.
        notionals: one for all, or one for each trade. A negative one is a short position.
        ids: a different one for each trade. The default is their numbers, from 0.

    >>> bonds = jxr.Bond.fixed_rate(maturity=[2, 30], coupon=0.04)
    >>> swap = jxr.Swap.regular(end=5, fixed_rate=0.04)
    >>> jxr.Book([bonds, swap], [1e6, -2e6, 5e6], ids=["short", "long", "hedge"])
    Book(3 trades in 2 shapes)
    """

    def __init__(
        self,
        instruments: AbstractInstrument | Iterable[AbstractInstrument],
        notionals: ArrayLike = 1.0,
        ids: Iterable[Any] | None = None,
    ) -> None:
        listed = [instruments] if isinstance(instruments, AbstractInstrument) else instruments
        check_type("Book's instruments", listed, Iterable, "an instrument, or a list of them")
        groups = grouped(listed)
        if not (count := sum(len(group.places) for group in groups)):
            raise ValueError("A Book needs at least one trade, but has none.")
        notionals = as_floats("Book's notionals", notionals)
        if notionals.shape not in ((), (count,)):
            raise ValueError(
                f"A Book needs one notional, or one for each of its {count:,} trades, but "
                f"notionals has shape {notionals.shape}."
            )
        self._trades = tuple(group.trades for group in groups)
        self._notionals = notionals * np.ones(count, notionals.dtype)
        self._ledger = Ledger(_checked_ids(ids, count), {}, tuple(g.places for g in groups))
        if not is_traced(self._trades):
            new_memo(self)  # its trades are its own copies, which never change

    @property
    def ids(self) -> np.ndarray:
        return self._ledger.ids

    @property
    def notionals(self) -> Any:
        return self._notionals

    @property
    def rejected(self) -> dict[Any, str]:
        """Why each row of its file that is no trade of the book was left out, by id."""
        return dict(self._ledger.reasons)

    @property
    def ignored(self) -> list[str]:
        """The labels of the columns of its file that were not read."""
        return list(self._ledger.ignored)

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        trades, shapes = len(self), len(self._trades)
        rejected = f", and {len(self.rejected):,} rejected" if self.rejected else ""
        return (
            f"Book({trades:,} trade{'s' * (trades != 1)} in {shapes} shape{'s' * (shapes != 1)}"
            f"{rejected})"
        )

    def tree_flatten(self) -> tuple[tuple[Any, Any], Ledger]:
        return (self._trades, self._notionals), self._ledger

    @classmethod
    def tree_unflatten(cls, ledger: Ledger, leaves: tuple[Any, Any]) -> Self:
        book = object.__new__(cls)
        (book._trades, book._notionals), book._ledger = leaves, ledger
        return book


def groups_of(book: Book) -> list[Group]:
    (trades, _), ledger = book.tree_flatten()
    return [Group(*pair) for pair in zip(trades, ledger.places, strict=True)]


def as_in_its_file(
    book: Book, rows: np.ndarray, rejected: Mapping[Any, str], ignored: Iterable[str]
) -> Book:
    """The book with its trades in the order of their `rows`."""
    (trades, notionals), ledger = book.tree_flatten()
    order = np.argsort(rows)
    ranks, ids = np.argsort(order), ledger.ids[order]
    ids.flags.writeable = False
    ledger = Ledger(ids, rejected, tuple(ranks[places] for places in ledger.places), tuple(ignored))
    ordered = Book.tree_unflatten(ledger, (trades, notionals[order]))
    new_memo(ordered)
    return ordered


def _checked_ids(ids: Any, count: int) -> np.ndarray:
    if ids is None:
        array = np.arange(count)
    else:
        if isinstance(ids, str) or not isinstance(ids, Iterable):
            raise TypeError(f"Book's ids must be a list, with one for each trade, not {ids!r:.60}.")
        array = np.fromiter(ids.tolist() if hasattr(ids, "tolist") else ids, object)
        if len(array) != count:
            raise ValueError(
                f"A Book needs an id for each of its {count:,} trades, but has {len(array):,}."
            )
        if len(set(array)) < count:
            ((repeated, times),) = Counter(array).most_common(1)
            raise ValueError(f"A Book's ids must differ, but {times} trades are {repeated!r:.60}.")
    array.flags.writeable = False
    return array
