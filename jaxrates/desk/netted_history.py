"""Linear trades' total gain under each change of a history, without valuing them in each.

Their terms (`book/linear_terms.py`) are valued once on the market's curves, and
`book/shifted_terms.py` gives the rest. It all runs on the host, so nothing is compiled.
"""

from collections.abc import Sequence

import numpy as np

from jaxrates.book.linear_terms import Terms, linear_contract, terms_of
from jaxrates.book.shifted_terms import gains_under_shifts
from jaxrates.desk.lines import Lines, integrals_at
from jaxrates.desk.marking import Marks
from jaxrates.desk.moves import Shift
from jaxrates.desk.revaluation import Batch

# The trades that are lowered at a time, which keeps their tables to some megabytes.
_BLOCK = 8192


def can_be_netted(batch: Batch) -> bool:
    """Whether the trades' values are sums of terms, all on the market's own curves."""
    contract = linear_contract(batch.rows(np.zeros(1, int)).trades)
    return contract is not None and contract.projection is contract.other_projection is None


def netted_gains(
    marks: Marks, batch: Batch, notionals: np.ndarray, spreads: np.ndarray, shifts: Sequence[Shift]
) -> np.ndarray:
    """The total gain of a batch that `can_be_netted`, under each of some shifts of all the curves.

    The `shifts` have the same maturities. `notionals` and `spreads` have one for each trade of the
    book, and a spread is NaN if there is none.
    """
    changes, gains = np.array([shift.changes for shift in shifts]), np.zeros(len(shifts))
    curves = marks.discount, marks.projection, marks.other_projection
    for first in range(0, len(batch.places), _BLOCK):
        block = batch.rows(np.arange(first, min(first + _BLOCK, len(batch.places))))
        contract = linear_contract(block.trades)
        assert contract is not None
        parts = terms_of(contract, len(block.places), splits_resets=True)
        log_growths = [
            _integral(curve or marks.discount, part.dates.end)
            - _integral(curve or marks.discount, part.dates.start)
            for part, curve in zip(parts, curves, strict=True)
        ]
        rows, amounts, dates = Terms.joined(parts)
        places = block.places[rows]
        discounting = _integral(marks.discount, dates.paid)
        discounting += np.nan_to_num(spreads[places]) * dates.paid
        values = notionals[places] * amounts * np.exp(np.concatenate(log_growths) - discounting)
        gains += gains_under_shifts(values, dates, shifts[0].maturities, changes)
    return gains


def _integral(curve: Lines, times: np.ndarray) -> np.ndarray:
    """−ln P at each of the times."""
    maturities, integrals = (np.asarray(each, float)[1:] for each in (curve.times, curve.integrals))
    return integrals_at(times, maturities, integrals / maturities)
