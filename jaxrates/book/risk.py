"""A book's value, Greeks and key-rate risk."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxrates.book.aggregates import (
    AbstractOfABook,
    Progress,
    check_arguments,
    placed,
    times_notionals,
)
from jaxrates.book.book import Book, groups_of
from jaxrates.book.horizon import warn_of_missing_quotes
from jaxrates.book.job import Job
from jaxrates.book.tiles import Market
from jaxrates.core.display import Readable
from jaxrates.core.inputs import INCREASING, POSITIVE, ArrayLike, check_choice, checked
from jaxrates.curves.curve import Curve
from jaxrates.curves.labels import by_label, kept_labels
from jaxrates.curves.pillars import in_years, is_text
from jaxrates.engines.engine import AbstractEngine
from jaxrates.engines.shift import has_projection
from jaxrates.instruments.base import AbstractInstrument
from jaxrates.models.deterministic import Source
from jaxrates.pricing.price import price_of_one
from jaxrates.risk.greeks import greeks_of_one

if TYPE_CHECKING:
    import pandas


class Totals(Readable):
    """The sums of `BookRisk`'s figures over the trades that did not fail.

    Attributes:
        value, delta, gamma, vega, theta: of shape `(*batch,)`, or None if they do not apply.
        key_rates, projection_key_rates: likewise, with a last axis of maturities.
    """

    value: Array
    delta: Array | None = None
    gamma: Array | None = None
    vega: Array | None = None
    theta: Array | None = None
    key_rates: Array | None = None
    projection_key_rates: Array | None = None


FIGURES = tuple(field.name for field in dataclasses.fields(Totals))


class BookRisk(AbstractOfABook):
    """Figures of shape `(*batch, trades)`, in the order of `.ids`, and their `total`.

    A sensitivity that does not apply is None. `.failed` says why a trade has NaN.

    Attributes:
        total: the sums over the trades.
        price: the dirty value per unit notional.
        value: that times the notional.
        delta, gamma, vega, theta: as in `Greeks`, times the notional.
        key_rates: the value's derivative in the zero rate at each of the `maturities`, on a last
            axis, with any projection curve held still.
        projection_key_rates: the same for the projection curves.
        maturities: those of the key rates, in years.
        labels: their names, if they came from dates or tenors.
    """

    total: Totals
    maturities: Array | None
    price: Array
    value: Array
    delta: Array | None
    gamma: Array | None
    vega: Array | None
    theta: Array | None
    key_rates: Array | None
    projection_key_rates: Array | None = None
    labels: tuple[str, ...] | None = eqx.field(static=True, default=None, kw_only=True)
    _fields_by_trade = ("price", *FIGURES)

    def _shown(self) -> Iterable[str]:
        return (name for name in super()._shown() if name != "labels" or self.labels)

    def to_pandas(self) -> "pandas.DataFrame":
        """A pandas table with a row for each trade, and a column for each Greek and key rate."""
        columns = {name: getattr(self, name) for name in ("price", *FIGURES)}
        given = {name: column for name, column in columns.items() if column is not None}
        return self._by_id(self.price.shape, by_label(given, self.labels))


def book_risk(
    model: Source,
    book: Book,
    engine: AbstractEngine | None = None,
    *,
    order: int = 2,
    maturities: ArrayLike | None = None,
    mesh: Mesh | None = None,
    progress: Progress = None,
) -> BookRisk:
    """Each trade's value and `greeks`, and their totals, under each member of the model's batch.

    A trade that cannot be valued is left out of the totals, with a warning.

    Args:
        order: 0 for values alone, and 1 to leave out gamma.
        maturities: the key rates' tenors, if not the pillars of the model's `Curve`. Each key rate
            is then the risk to a pillar of `profit_and_loss`'s `shifts`, which any model has.
        mesh: devices among which to share the trades, or the models if there are more of those.
        progress: called with the number of trades that each step has finished.

    >>> book = jxr.Book(jxr.ZeroBond([1, 2]), notionals=[100, -50])
    >>> risk = jxr.book_risk(jxr.Curve.from_zero_rates([1, 2], [0, 0]), book, order=1)
    >>> print(risk.total.value, risk.total.key_rates)
    50.0 [-100.  100.]
    """
    check_arguments(model, book, engine, mesh, progress)
    check_choice("order", order, (0, 1, 2))
    shift: Curve | None = None
    curve: object = None
    if order and maturities is not None:
        given = maturities
        maturities = checked("maturities", in_years("maturities", given), POSITIVE)
        if maturities.ndim != 1:
            raise ValueError(f"maturities must have one axis, but has shape {maturities.shape}.")
        INCREASING.check("maturities", maturities)
        pillars = maturities.astype(jnp.result_type(*jax.tree.leaves(model)))
        shift = curve = Curve(pillars, 0 * pillars)
        curve = shift.with_labels(given) if is_text(given) else shift
    elif order:
        curve = getattr(model, "curve", model)

    warn_of_missing_quotes(model, book)
    projects = any(has_projection(group.trades) for group in groups_of(book))
    job = Job(
        _with_projections if projects and shift is None else _figures,
        int(order),
        Market(model, engine, shift),
    )
    total, by_trade, ledger = job.run(book, mesh, progress)
    axis = total["value"].ndim
    scaled = jax.tree.map(lambda leaf: times_notionals(leaf, book.notionals, axis), by_trade)
    total, prices, scaled = placed((total, by_trade["value"], scaled))
    pillars = curve.maturities if isinstance(curve, Curve) else None
    figures = dict.fromkeys(FIGURES) | scaled
    return BookRisk(
        Totals(**total),
        pillars,
        prices,
        **figures,
        labels=kept_labels(curve),
        _ledger=ledger,
    )


def _figures(market: Market, trade: AbstractInstrument, order: int) -> dict[str, Array]:
    """One trade's value and, up to `order`, those of its Greeks that apply, by name."""
    if not order:
        return {"value": price_of_one(market.source, trade, market.engine)}
    found = greeks_of_one(market.source, trade, market.engine, order=order, shift=market.shift)
    figures = {"value": found.price} | {name: getattr(found, name) for name in FIGURES[1:]}
    return {name: figure for name, figure in figures.items() if figure is not None}


def _with_projections(market: Market, trade: AbstractInstrument, order: int) -> dict[str, Array]:
    """One trade's figures, with zero risk to a projection curve if it has none.

    The totals need every trade of a book to have the same figures.
    """
    figures = _figures(market, trade, order)
    if "key_rates" in figures:
        figures.setdefault("projection_key_rates", jnp.zeros_like(figures["key_rates"]))
    return figures
