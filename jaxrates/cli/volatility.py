"""Zero rates and their recent volatilities, from a history of yields."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrates.cli.blocks import in_blocks
from jaxrates.cli.vocabulary import Quotes
from jaxrates.curves.curve import Curve
from jaxrates.market import YieldTable

WINDOW = np.timedelta64(366, "D")  # so that even a leap year holds twelve monthly changes
_YEAR = np.timedelta64(8766, "h")  # 365.25 days
_BLOCK = 128  # a bootstrap costs less than compiling it, so one size serves every file
ENOUGH = "20 changes, or 10 that span half a year"


class History(NamedTuple):
    """Arrays of shape `[day, maturity]`."""

    rates: np.ndarray  # NaN where not quoted, and throughout a day that has no curve
    vols: np.ndarray  # NaN too where the changes are not `ENOUGH`
    changes: np.ndarray  # how many lie behind each volatility


def history(table: YieldTable, quotes: Quotes) -> History:
    """Each day's zero rates, and their volatilities over the `WINDOW` that ends on that day."""
    rates = _zero_rates(table.maturities, table.yields, quotes)
    vols, counts = np.full_like(rates, np.nan), np.zeros(rates.shape, int)
    days = np.flatnonzero(np.isfinite(rates).any(axis=1))
    changes = np.diff(rates[days], axis=0)

    # A tenor that comes or goes moves the bootstrapped rates beyond it, though the market stood
    # still. Across such a day, compare the curves through the tenors that both days have.
    missing = np.isnan(rates[days])
    if (steps := np.flatnonzero((missing[1:] != missing[:-1]).any(axis=1))).size:
        pairs = table.yields[np.stack([days[steps], days[steps + 1]])]
        pairs[:, missing[steps] | missing[steps + 1]] = np.nan
        shared = _zero_rates(table.maturities, np.concatenate(pairs), quotes)
        changes[steps] = shared[steps.size :] - shared[: steps.size]

    if days.size:
        vols[days], counts[days] = trailing_volatility(table.dates[days], changes)
    return History(rates, np.where(np.isnan(rates), np.nan, vols), counts)


def trailing_volatility(dates: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """√(sample variance of the changes / their mean length in years), and their number.

    `changes[i]` runs from `dates[i]` to `dates[i + 1]`. Results have a row for each date.
    """
    known = np.isfinite(changes)
    lengths = (np.diff(dates) / _YEAR)[:, None]
    first = np.searchsorted(dates, dates - WINDOW)

    def trailing_sum(terms: np.ndarray) -> np.ndarray:
        running = np.pad(np.where(known, terms, 0).cumsum(axis=0), [(1, 0), (0, 0)])
        return running - running[first]

    count, years, total, squares = map(trailing_sum, (known, lengths, changes, changes**2))
    enough = (count >= 20) | ((count >= 10) & (years >= 0.5))
    n = np.where(enough, count, np.nan)
    variance = np.maximum(squares - total**2 / n, 0) / (n - 1)
    return np.sqrt(variance / (years / n)), count


def _zero_rates(maturities: np.ndarray, yields: np.ndarray, quotes: Quotes) -> np.ndarray:
    if quotes is Quotes.ZERO:
        return yields
    rates = in_blocks(functools.partial(_bootstrap, tuple(maturities)), yields, size=_BLOCK)
    return np.where(np.isinf(rates).any(axis=1, keepdims=True), np.nan, rates)


@functools.partial(jax.jit, static_argnums=0)
def _bootstrap(maturities: tuple[float, ...], yields: Array) -> Array:
    # Compiled, a day that no curve reprices gets infinite rates, where a bare call would raise.
    return Curve.from_par_yields(maturities, yields).rates
