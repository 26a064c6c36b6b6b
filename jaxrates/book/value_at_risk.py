"""Value at risk and expected shortfall, by historical simulation.

Each past change of the zero curve is applied to today's, and the book is revalued in full. With the
n gains sorted as g₁ ≤ … ≤ gₙ, and m = n·(1 − confidence) scenarios in the tail:

    value at risk      = −gₖ,  k = ⌈m⌉
    expected shortfall = −Σᵢ clip(m − i + 1, 0, 1)·gᵢ / m
"""

from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrates.book.aggregates import AbstractOfABook, Progress, check_arguments
from jaxrates.book.book import Book, Ledger
from jaxrates.book.scenarios import profit_and_loss
from jaxrates.core.display import data_frame
from jaxrates.core.inputs import (
    ArrayLike,
    Rule,
    as_concrete,
    check_choice,
    check_count,
    check_type,
    common_shape,
    is_traced,
)
from jaxrates.core.notebook import Labels
from jaxrates.core.programs import Program
from jaxrates.core.value import map_leaves
from jaxrates.curves.curve import Curve
from jaxrates.curves.table import YieldTable
from jaxrates.engines.engine import AbstractEngine
from jaxrates.estimation.rate_changes import (
    QUOTES,
    Changes,
    warn_of_other_quotes,
    zero_rate_changes,
)
from jaxrates.models.deterministic import Source

if TYPE_CHECKING:
    import pandas

_CONFIDENCE = Rule("above 0.5 and below 1, such as 0.99", lambda x: (x > 0.5) & (x < 1))
# The tail's size is rounded to this many decimals of a scenario. In floating point 500·(1 − 0.99)
# is a little over 5, and its ceiling would pick the sixth worst loss.
_TAIL_DECIMALS = 4


class ValueAtRisk(AbstractOfABook):
    """A book's losses by historical simulation. `.failed` says which trades are left out.

    Attributes:
        value_at_risk, expected_shortfall: as positive losses, of shape `(*batch,)`.
        profit_and_loss: with a last axis of scenarios, whose changes ended on `.dates`.
        spacing: the usual number of calendar days between the history's rows.
        left_out: how many changes crossed a gap or had too few tenors.
    """

    value_at_risk: Array
    expected_shortfall: Array
    profit_and_loss: Array
    spacing: int = eqx.field(static=True, kw_only=True)
    left_out: int = eqx.field(static=True, kw_only=True)
    _dates: bytes = eqx.field(static=True, kw_only=True)

    def _row_labels(self, name: str) -> Labels | None:
        return self.dates if name == "profit_and_loss" else None

    @property
    def dates(self) -> np.ndarray:
        """The day on which each scenario's historical change ended."""
        return np.frombuffer(self._dates, "datetime64[D]")

    def to_pandas(self) -> "pandas.DataFrame":
        """A pandas table with a row for each scenario."""
        shape = self.profit_and_loss.shape
        dates = np.broadcast_to(self.dates, shape)
        return data_frame(shape, {"date": dates, "profit": self.profit_and_loss})


def value_at_risk(
    model: Source,
    book: Book,
    history: YieldTable,
    engine: AbstractEngine | None = None,
    *,
    quotes: Literal["par", "zero", "annual", "annual-par"] = "par",
    confidence: ArrayLike = 0.99,
    horizon: int = 1,
    days: int = 500,
    mesh: Mesh | None = None,
    progress: Progress = None,
) -> ValueAtRisk:
    """The book's losses if today's zero rates changed as they did on each recent day.

    Of n scenarios, take the worst n·(1 − confidence). The value at risk is the least of those
    losses and the expected shortfall is their mean, in which a fraction of a scenario counts in
    part. So at 99% of 500 they are the fifth worst loss and the mean of the five worst (Hull,
    *Options, Futures, and Other Derivatives*, chapter 22).

    Args:
        history: from `read_yields`. It must be concrete, as must `confidence`.
        quotes: whether it has semiannual "par" yields, continuously compounded "zero" rates,
            "annual" zero rates, or par yields of annual coupons.
        horizon: over how many of its rows each change runs. They overlap. A change across a gap in
            the dates, or from a day with few tenors, is left out with a warning.
        days: how many changes to take from its end, at most.
        mesh, progress: as for `book_risk`.

    >>> import numpy as np
    >>> from jaxrates.market import YieldTable
    >>> dates = np.arange("2024-01-01", "2024-01-06", dtype="datetime64[D]")
    >>> history = YieldTable(dates, np.ones(1), np.array([[0, 1, 0, 3, 2]]).T / 100)
    >>> book, options = jxr.Book(jxr.ZeroBond(1), 100), {"quotes": "zero", "confidence": 0.75}
    >>> print(f"{jxr.value_at_risk(jxr.Curve.flat(0), book, history, **options).value_at_risk:.4f}")
    2.9554
    """
    check_arguments(model, book, engine, mesh, progress)
    check_type("history", history, YieldTable, "a table from read_yields")
    past = historical_changes(history, quotes, confidence, horizon, days)
    common_shape([("model", model.batch_shape), ("confidence", np.shape(confidence))])

    def with_a_scenario_axis(leaf: Array, rank: int) -> Array:
        return leaf if leaf.ndim == rank else jnp.expand_dims(leaf, -1 - rank)

    model, engine = map_leaves(with_a_scenario_axis, (model, engine))
    options: dict[str, Any] = {"mesh": mesh, "progress": progress}
    gains = profit_and_loss(
        model, book, engine, shifts=Curve(history.maturities, past.changes), **options
    )
    return of_gains(gains.total, past, confidence, Ledger(gains.ids, gains.failed))


def historical_changes(
    history: YieldTable, quotes: str, confidence: ArrayLike, horizon: int, days: int
) -> Changes:
    """The changes that a value at risk applies, once its arguments are checked."""
    check_choice("quotes", quotes, QUOTES)
    if is_traced((history, confidence)):
        raise TypeError(
            "history and confidence decide how many scenarios count, so they must be concrete, but "
            "one is traced. Close over them, or use profit_and_loss."
        )
    _CONFIDENCE.check("confidence", confidence := as_concrete("confidence", confidence))
    horizon, days = check_count("horizon", horizon, 1, 10_000), check_count("days", days, 1, 10**6)
    warn_of_other_quotes(history, quotes, "quotes={!r}")
    past = zero_rate_changes(history, quotes, horizon, days)
    past.warn_of_any_left_out()
    tail_weights(len(past.dates), confidence)  # which refuses too short a history
    return past


def of_gains(gains: ArrayLike, past: Changes, confidence: ArrayLike, ledger: Ledger) -> ValueAtRisk:
    """The value at risk of a book that has these `gains` under the `past` changes."""
    weights = tail_weights(len(past.dates), as_concrete("confidence", confidence))
    loss, shortfall = tail_losses(gains, *weights)
    return ValueAtRisk(
        *(loss, shortfall, gains),
        spacing=past.spacing,
        left_out=past.across_gaps + past.too_sparse,
        _ledger=ledger,
        _dates=past.dates.tobytes(),
    )


def tail_weights(count: int, confidence: np.ndarray) -> np.ndarray:
    """The weights of `count` sorted scenarios in the value at risk and the expected shortfall.

    The result has shape `(2, *confidence.shape, count)`, with the worst scenario first.
    """
    tail = np.round(count * (1 - confidence), _TAIL_DECIMALS)[..., None]
    if np.any(tail < 1):
        highest = confidence.max()
        needed = np.ceil(1 / (1 - highest) - 10**-_TAIL_DECIMALS)
        raise ValueError(
            f"A confidence of {highest:g} needs {needed:.0f} changes or more, but there are "
            f"{count}. Use a longer history, or a lower confidence."
        )
    ranks = np.arange(count)
    return np.stack([ranks == np.ceil(tail) - 1, np.clip(tail - ranks, 0, 1) / tail])


@Program
def tail_losses(gains: Array, *weights: Array) -> list[Array]:
    """For each set of `tail_weights`, the weighted sum of the sorted gains, as a positive loss."""
    return [-jnp.sum(jnp.sort(gains) * each.astype(gains.dtype), axis=-1) for each in weights]
