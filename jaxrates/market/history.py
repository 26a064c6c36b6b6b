"""Zero rates and their changes, from a history of yields."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrates.curves.curve import Curve
from jaxrates.market.kept import Kept
from jaxrates.market.table import YieldTable
from jaxrates.numerics.blocks import in_blocks

_BLOCK = 128  # a bootstrap costs less than compiling it, so one size serves every file


def zero_rates(maturities: np.ndarray, yields: np.ndarray, quotes: str) -> np.ndarray:
    """NaN where a yield is missing, and throughout a day that no curve reprices."""
    if quotes == "zero" or not len(yields):
        return yields
    later, rates = maturities > 0, np.full(yields.shape, np.nan)
    pillars = tuple(maturities[later].tolist())
    # Compiled ahead, it gives concrete rates even inside a transformation.
    bootstrap = _compiled(pillars, jax.dtypes.canonicalize_dtype(float))
    rates[:, later] = in_blocks(bootstrap, yields[:, later], size=_BLOCK)
    return np.where(np.isinf(rates).any(axis=1, keepdims=True), np.nan, rates)


@functools.lru_cache(maxsize=16)
def _compiled(maturities: tuple[float, ...], dtype: Any) -> Any:
    block = np.zeros((_BLOCK, len(maturities)), dtype)
    return jax.jit(Kept(_bootstrap).prepared(maturities, block)).lower(block).compile()


def _bootstrap(maturities: tuple[float, ...], yields: Array) -> Array:
    # Compiled, a day that no curve reprices gets infinite rates, where a bare call would raise.
    return Curve.from_par_yields(maturities, yields).rates


def changes_between(
    table: YieldTable, rates: np.ndarray, quotes: str, first: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """Of the table's zero `rates`, from each of the days `first` to each of `last`.

    A tenor that comes or goes moves the bootstrapped rates beyond it, though the market stood
    still. Across such a day, this compares the curves through the tenors that both days have.
    """
    changes, before, after = (
        rates[last] - rates[first],
        np.isnan(rates[first]),
        np.isnan(rates[last]),
    )
    if (steps := np.flatnonzero((before != after).any(axis=1))).size:
        pairs = table.yields[np.stack([first[steps], last[steps]])]
        pairs[:, before[steps] | after[steps]] = np.nan
        shared = zero_rates(table.maturities, np.concatenate(pairs), quotes)
        changes[steps] = shared[steps.size :] - shared[: steps.size]
    return changes


def zero_rate_changes(
    table: YieldTable, quotes: str, horizon: int, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The latest changes over `horizon` days that have curves, and the dates on which they end."""
    yields = np.where(np.asarray(table.maturities) > 0, table.yields, np.nan)
    recent = np.flatnonzero(np.isfinite(yields).any(axis=1))[-2 * (most + horizon) :]
    table = YieldTable(table.dates[recent], np.asarray(table.maturities), yields[recent])
    rates = zero_rates(table.maturities, table.yields, quotes)
    days = np.flatnonzero(np.isfinite(rates).any(axis=1))
    changes = changes_between(table, rates, quotes, days[:-horizon], days[horizon:])
    known = np.flatnonzero(np.isfinite(changes).any(axis=1))[-most:]
    return table.dates[days[horizon:][known]].astype("datetime64[D]"), changes[known]
