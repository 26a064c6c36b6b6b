"""From a book and a model to all the figures of `jaxrates risk`."""

import abc
import warnings
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxrates.book.book import Book
from jaxrates.book.horizon import warn_of_extrapolation
from jaxrates.book.risk import book_risk
from jaxrates.book.scenarios import profit_and_loss
from jaxrates.book.stress import standard_scenarios, with_volatilities_scaled
from jaxrates.book.value_at_risk import tail_losses, tail_weights
from jaxrates.cli import terminal
from jaxrates.cli.models import by_factor
from jaxrates.cli.quotes import Quotes
from jaxrates.cli.risk.model import Chosen
from jaxrates.cli.terminal import CommandError, UsageError
from jaxrates.cli.wording import tenor
from jaxrates.core.programs import compiling_in_a_hurry
from jaxrates.curves.base import AbstractCurve
from jaxrates.curves.curve import Curve
from jaxrates.curves.table import YieldTable
from jaxrates.estimation.rate_changes import Changes, zero_rate_changes
from jaxrates.instruments.exercise import American
from jaxrates.io.trades.reader import Trades
from jaxrates.models.dynamics import Dynamics

# Up to this many trades × scenarios take seconds without XLA's optimisation, which would itself
# take longer than that.
_FEW_VALUATIONS = 2**15
# The key rates' maturities in years, if there is no file of yields to take them from.
_USUAL_TENORS = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30])
# Key rates are derivatives by the zero rates, and the report gives them for a rise of this much.
_BASIS_POINT = 1e-4
_NOT_SUMMED = ("notional", "price", "spread")


class Tail(NamedTuple):
    """The options of the value at risk: --confidence, --horizon and --days."""

    confidence: float
    horizon: int
    days: int

    def check(self) -> None:
        if not 0.5 < self.confidence < 1:
            raise UsageError(f"--confidence must be like 0.99, but is {self.confidence:g}.")
        if not (1 <= self.horizon <= 10_000 and 0 <= self.days <= 10**6):
            raise UsageError("--horizon must be from 1 to 10,000, and --days from 0 to a million.")


@dataclass(frozen=True)
class AbstractReport(abc.ABC):
    """What `jaxrates risk` reports on any market, in NumPy arrays. A failed trade has NaN."""

    date: np.datetime64
    ids: np.ndarray
    types: np.ndarray
    failed: dict[Any, str]
    scenarios: dict[str, float]
    tail: Tail
    dates: np.ndarray  # of the historical changes
    history: np.ndarray  # the gain on each
    spacing: int  # the usual days between the history's rows
    left_out: int  # changes across a gap, or from too few tenors
    losses: tuple[float, float] | str  # value at risk and expected shortfall, or why there are none

    version: ClassVar[int]
    """The version of the risk output's layout. A change of layout needs a new version."""

    @property
    @abc.abstractmethod
    def model_name(self) -> str:
        """The class of the model under which options are valued."""

    @property
    @abc.abstractmethod
    def by_trade(self) -> dict[str, np.ndarray]:
        """Each trade's figures by column name."""

    @property
    def totals(self) -> dict[str, float]:
        """The sum of each column that can be summed, over the trades that did not fail."""
        figures = self.by_trade.items()
        return {k: float(np.nansum(v)) for k, v in figures if k not in _NOT_SUMMED}

    def tables(self) -> dict[str, list[dict[str, Any]]]:
        """Any further tables by name, each as its rows."""
        return {}


@dataclass(frozen=True)
class Report(AbstractReport):
    """Everything that `jaxrates risk` reports under one model."""

    chosen: Chosen
    columns: dict[str, np.ndarray]  # by trade
    maturities: np.ndarray
    key_rates: np.ndarray  # [trade, maturity], for a rise of one basis point

    version = 1

    @property
    def model_name(self) -> str:
        return type(self.chosen.model).__name__

    @property
    def by_trade(self) -> dict[str, np.ndarray]:
        names = (f"dv01_{tenor(years)}" for years in self.maturities)
        return self.columns | dict(zip(names, self.key_rates.T, strict=True))


def assess(
    trades: Trades,
    chosen: Chosen,
    table: YieldTable | None,
    day: np.datetime64,
    quotes: Quotes,
    tail: Tail,
) -> Report:
    """The book's Greeks, key rates, standard scenarios and value at risk on `day`."""
    model, book = chosen.model, trades.book
    curve = model if isinstance(model, AbstractCurve) else Dynamics(model).fitted_curve
    maturities = _USUAL_TENORS if table is None else table.maturities
    pillars = None if isinstance(curve, Curve) else maturities
    past = Changes(np.array([], "datetime64[D]"), np.zeros((0, len(maturities))))
    if table is not None:
        quoted = maturities[np.isfinite(table.yields[table.dates == day]).any(axis=0)]
        if quoted.size:
            warn_of_extrapolation(book, quoted[-1])
    if table is not None and tail.days:
        known = table.dates <= day
        so_far = YieldTable(table.dates[known], maturities, table.yields[known])
        past = zero_rate_changes(so_far, quotes, tail.horizon, tail.days)
        past.warn_of_any_left_out()
    dates, changes = past.dates, past.changes
    try:
        weights, why = tail_weights(len(dates), np.asarray(tail.confidence)), ""
    except ValueError as error:
        why = str(error) if table is not None and tail.days else "It needs --market and --days."
        dates, changes = dates[:0], changes[:0]

    # One run serves the standard scenarios and the history, so that it is compiled once.
    scenarios = standard_scenarios(maturities, bool(getattr(model, "volatilities", ())))
    shifts = np.concatenate([[shift for shift, _ in scenarios.values()], changes])
    scales = np.array([scale for _, scale in scenarios.values()] + [1] * len(changes), float)
    has_formulas = isinstance(model, AbstractCurve) or Dynamics(model).gaussian is not None
    is_few = len(book) * len(shifts) <= _FEW_VALUATIONS
    is_little_work = has_formulas and is_few and not _has_american_exercise(book)
    devices = jax.local_devices()
    mesh = jax.sharding.Mesh(np.array(devices), ("devices",)) if devices[1:] else None
    try:
        with warnings.catch_warnings(), compiling_in_a_hurry(is_little_work):
            warnings.filterwarnings("ignore", ".* left out of the totals")
            with terminal.progress_bar(len(book), "Greeks   ") as advance:
                risk = book_risk(model, book, maturities=pillars, mesh=mesh, progress=advance)
            with terminal.progress_bar(len(book), "Scenarios") as advance:
                sound = _without(book, risk.failed)
                base, models = (
                    with_volatilities_scaled(model, np.ones(1)),
                    with_volatilities_scaled(model, scales),
                )
                options: dict[str, Any] = {"models": models, "mesh": mesh, "progress": advance}
                gains = profit_and_loss(base, sound, shifts=Curve(maturities, shifts), **options)
    except (TypeError, ValueError) as error:
        raise CommandError(str(error)) from None
    if not np.isfinite(risk.total.value):
        raise CommandError(f"Not one trade has a finite value under {type(model).__name__}.")

    total = np.asarray(gains.total)
    history = total[len(scenarios) :]
    losses: Any = why or tuple(map(float, tail_losses(history, *weights)))
    unshifted = {
        k: f"In the scenarios alone: {v}" for k, v in gains.failed.items() if k not in risk.failed
    }
    columns, quoted = _columns(risk, book), np.ones(len(np.asarray(risk.maturities)), bool)
    if isinstance(curve, Curve):
        quoted = np.isfinite(curve.rates)
    key_rates = np.where(
        np.isnan(columns["value"][:, None]), np.nan, _BASIS_POINT * np.asarray(risk.key_rates)
    )
    return Report(
        chosen=chosen,
        date=day,
        ids=book.ids,
        types=trades.types,
        columns=columns,
        maturities=np.asarray(risk.maturities)[quoted],
        key_rates=key_rates[:, quoted],
        failed=risk.failed | unshifted,
        scenarios=dict(zip(scenarios, total.tolist(), strict=False)),
        tail=tail,
        dates=dates,
        history=history,
        spacing=past.spacing,
        left_out=past.across_gaps + past.too_sparse,
        losses=losses,
    )


def _has_american_exercise(book: Book) -> bool:
    nodes = jax.tree.leaves(book, is_leaf=lambda node: isinstance(node, American))
    return any(isinstance(node, American) for node in nodes)


def _without(book: Book, failed: dict[Any, str]) -> Book:
    """The book with NaN for the failed trades' notionals, which leaves them out of every total.

    Its shapes do not change.
    """
    if not failed:  # and so what has been worked out about the book is kept
        return book
    (trades, notionals), ledger = book.tree_flatten()
    out = [each in failed for each in book.ids]
    return Book.tree_unflatten(ledger, (trades, np.where(out, np.nan, notionals)))


def _columns(risk: Any, book: Any) -> dict[str, np.ndarray]:
    """Each trade's notional, value and Greeks by column name, with NaN for a failed trade."""
    risk = jax.device_get(risk)
    figures = {
        "price": risk.price,
        "value": risk.value,
        "dv01": _BASIS_POINT * risk.key_rates.sum(axis=-1),
    }
    several, factors = risk.delta.ndim - 1, risk.delta.shape[-1]
    gamma = np.diagonal(risk.gamma, axis1=1, axis2=2) if several else risk.gamma
    figures |= by_factor("delta", risk.delta, factors, several)
    figures |= by_factor("gamma", gamma, factors, several)
    figures |= {"vega": 0 * risk.value if risk.vega is None else risk.vega, "theta": risk.theta}
    sound = np.array([each not in risk.failed for each in book.ids] if risk.failed else True)
    return {"notional": book.notionals} | {
        k: np.where(sound, v, np.nan) for k, v in figures.items()
    }
