"""The gain of linear trades under many shifts of the curves, at the cost of about one valuation.

A shift S multiplies every curve's discounts. So it multiplies the value V of a term of
`linear_terms.py` by S(paid)·S(start)/S(end), whatever the model. If S is log-linear, it has one
forward rate f between neighbouring pillars. Terms then fall into a few cells, within which they
differ only in how far their start lies from the cell's centre c, and

    Σ V·S(paid)·S(start)/S(end) = S(paid)·S(c)/S(end) · Σₙ (−f)ⁿ/n! · Mₙ,    Mₙ = Σ V·(start − c)ⁿ.

The moments Mₙ are found once, so the work in a scenario does not depend on the book. Cells are so
narrow that the series reaches the rounding of float64: this is a full revaluation, and not an
expansion in durations and convexities. It runs on the host.
"""

import numpy as np

from jaxrates.book.linear_terms import Dates, distinct

# The largest |f·(start − c)| in a cell, and the terms of the series. The first that is left out is
# below (1/8)¹¹/11! = 3e-18 of the value.
_REACH, _ORDERS = 1 / 8, 11
# Lags that agree to this many decimals of a year are the same number of days, but for rounding.
_LAG_DECIMALS = 13
# The most scenarios × cells at a time, which keeps each array within the processor's cache.
_BLOCK = 2**15


def gains_under_shifts(
    values: np.ndarray, dates: Dates, maturities: np.ndarray, changes: np.ndarray
) -> np.ndarray:
    """The total gain of terms that have these present `values`, in each scenario.

    Args:
        maturities: the pillars of the shifts, which are log-linear as a `Curve` is.
        changes: of the zero rates, `[scenario, pillar]`, with NaN for a missing pillar.
    """
    maturities, changes = np.asarray(maturities, float), np.asarray(changes, float)
    maturities, changes = maturities[maturities > 0], changes[:, maturities > 0]
    lower, forwards = np.append(0, maturities[:-1]), _forwards(maturities, changes)
    upper = np.append(maturities[:-1], np.inf)
    own, at_end, at_payment = (np.searchsorted(lower[1:], each, "right") for each in dates)

    longest = max(maturities[-1], dates.start.max(initial=0))
    width = 2 * _REACH / max(np.abs(forwards).max(), 2 * _REACH / longest)
    edge = lower[own] + width * np.floor((dates.start - lower[own]) / width)
    centres = (edge + np.minimum(edge + width, upper[own])) / 2
    # S(paid)/S(end) depends on the lag and on f, and on the end itself if a pillar lies between.
    lags = np.round(dates.paid - dates.end, _LAG_DECIMALS)
    ends = np.where(at_end == at_payment, lower[at_end], dates.end) * (lags != 0)
    rows, cells = distinct(centres, lags, ends, (at_payment - at_end) * (lags != 0))

    moments, weighted, offsets = [], np.asarray(values, float), dates.start - centres
    for order in range(_ORDERS):
        moments.append(np.bincount(cells, weighted, len(rows)))
        weighted = weighted * offsets / -(order + 1)

    def within(times: np.ndarray) -> np.ndarray:
        return np.clip(times[rows], lower[:, None], upper[:, None]) - lower[:, None]

    # −ln of a cell's factor is the sum of each forward rate times these years.
    years = within(centres) + (within(dates.paid) - within(dates.end))

    def gains(forwards: np.ndarray) -> np.ndarray:
        rates, higher = forwards[:, own[rows]], np.zeros((len(forwards), len(rows)))
        for moment in moments[:0:-1]:  # Horner's rule, for all but the first term
            higher += moment
            higher *= rates
        change = np.expm1(-np.einsum("sp,pc->sc", forwards, years))
        return (change * (moments[0] + higher) + higher).sum(axis=1)

    size = max(_BLOCK // max(len(rows), 1), 1)
    return np.concatenate(list(map(gains, np.split(forwards, range(size, len(forwards), size)))))


def _forwards(maturities: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Each scenario's forward rate up to each pillar, from the one before.

    A missing pillar has that of the line which passes over it. The last line runs on.
    """
    times, count = np.append(0, maturities), len(maturities)
    integrals = times * np.pad(changes, [(0, 0), (1, 0)])
    numbers = np.where(np.isnan(integrals), 0, np.arange(count + 1))
    latest = np.maximum.accumulate(numbers, axis=1)  # the last quoted pillar so far, or today
    ahead = np.where(numbers > 0, numbers, latest[:, -1:])[:, :0:-1]
    after = np.minimum.accumulate(ahead, axis=1)[:, ::-1]
    before = np.take_along_axis(latest, after - 1, axis=1)
    rise = np.take_along_axis(integrals, after, 1) - np.take_along_axis(integrals, before, 1)
    forwards: np.ndarray = rise / (times[after] - times[before])
    return forwards
