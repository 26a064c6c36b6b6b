"""A book's profit and loss if the curve or the model changes at once."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxrates.book.aggregates import (
    AbstractOfABook,
    Progress,
    check_arguments,
    placed,
    times_notionals,
)
from jaxrates.book.book import Book
from jaxrates.book.horizon import warn_of_missing_quotes
from jaxrates.book.job import Job
from jaxrates.book.tiles import Market
from jaxrates.core.display import data_frame
from jaxrates.core.inputs import ArrayLike, check_choice, check_type, checked
from jaxrates.core.value import map_leaves
from jaxrates.curves.curve import Curve
from jaxrates.curves.parameters import DECIMAL_RATE
from jaxrates.engines.engine import AbstractEngine
from jaxrates.engines.prepare import prepare_today
from jaxrates.engines.shift import shifted
from jaxrates.instruments.base import AbstractInstrument
from jaxrates.models.deterministic import Source
from jaxrates.pricing.arguments import CURVE_OR_MODEL

if TYPE_CHECKING:
    import pandas


class ProfitAndLoss(AbstractOfABook):
    """A book's gain in each scenario. `.failed` says which trades are not in the total.

    Attributes:
        total: the whole book's, of shape `(*batch,)`.
        by_trade: if it was asked for, each trade's, on a last axis in the order of `.ids`.
    """

    total: Array
    by_trade: Array | None
    _fields_by_trade = ("by_trade",)

    def to_pandas(self) -> "pandas.DataFrame":
        """A pandas table with a row for each scenario, and for each trade if they were kept."""
        if self.by_trade is None:
            return data_frame(self.total.shape, {"profit": self.total})
        return self._by_id(self.by_trade.shape, {"profit": self.by_trade})


def profit_and_loss(
    model: Source,
    book: Book,
    engine: AbstractEngine | None = None,
    *,
    shifts: Curve | ArrayLike | None = None,
    models: Source | None = None,
    by_trade: bool = False,
    mesh: Mesh | None = None,
    progress: Progress = None,
) -> ProfitAndLoss:
    """The book's value in each scenario, less that under `model`. Every trade is revalued in full.

    The batches of `model`, `shifts` and `models` broadcast. A trade that cannot be valued in one
    scenario is left out of all, with a warning. `mesh` and `progress` are as for `book_risk`.

    Args:
        shifts: changes of the zero rates, as a `Curve` of them, or as numbers for parallel ones.
            A model that reprices a whole curve is fitted to the shifted one, and any other has the
            shift added to its short rate. Projection curves move with it.
        models: to use in place of `model`, such as that model with other parameters.
        by_trade: whether to keep each trade's figure, which takes scenarios × trades of memory.

    >>> book = jxr.Book(jxr.ZeroBond(10), notionals=100)
    >>> print(jxr.profit_and_loss(jxr.Curve.flat(0), book, shifts=[-0.01, 0.01]).total.round(4))
    [10.5171 -9.5163]
    """
    check_arguments(model, book, engine, mesh, progress)
    check_type("models", models, (*CURVE_OR_MODEL, type(None)), "a curve or a model, or a batch")
    check_choice("by_trade", by_trade, (True, False))
    if shifts is None and models is None:
        raise TypeError("profit_and_loss needs scenarios: shifts=, models= or both.")
    warn_of_missing_quotes(model, book)
    zero_shift = None
    if shifts is not None:
        shifts = _as_curve(shifts, jnp.result_type(*jax.tree.leaves(model)))
        zero_shift = _no_shift(shifts)
    scenario = Market(model if models is None else models, engine, shifts)
    job = Job(_value, 0, scenario, Market(model, engine, zero_shift), bool(by_trade))
    total, each, ledger = job.run(book, mesh, progress)
    each = None if each is None else times_notionals(each, book.notionals, total.ndim)
    return ProfitAndLoss(*placed((total, each)), _ledger=ledger)


def _as_curve(shifts: Curve | ArrayLike, dtype: DTypeLike) -> Curve:
    """The shifts as a curve in the model's precision. Plain numbers are parallel shifts."""
    if not isinstance(shifts, Curve):
        if isinstance(shifts, CURVE_OR_MODEL):
            check_type("shifts", shifts, Curve, "a Curve of changes, or numbers")
        shifts = Curve.flat(checked("shifts", shifts, DECIMAL_RATE))
    return jax.tree.map(lambda leaf: leaf.astype(dtype), shifts)


def _no_shift(shifts: Curve) -> Curve:
    """A shift of zero for the base case, with the pillars and the number of axes of `shifts`.

    The base case then takes the scenarios' grids and compiled programs.
    """
    first = map_leaves(lambda leaf, rank: leaf[(slice(1),) * (leaf.ndim - rank)], shifts)
    return Curve(
        first.maturities, np.zeros(first.rates.shape, first.rates.dtype), first.interpolation
    )


def _value(market: Market, trade: AbstractInstrument, order: int) -> Array:
    """One trade's value in one market, after that market's shift of the zero rates."""
    valuation_state, schedule, engine = prepare_today(market.source, trade, market.engine)
    if market.shift is not None:
        valuation_state, schedule = shifted(valuation_state, schedule, market.shift)
    return engine.value(valuation_state, schedule)
