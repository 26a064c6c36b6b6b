"""What the search draws for one kind of contract: a batch, and what is known of its prices."""

from typing import Any, NamedTuple

import jaxrates as jxr
from tests.references.dated import FIXINGS, TODAY


class Case(NamedTuple):
    """Each contract is a batch of instruments, or a list of dated trades.

    Attributes:
        lesser: a contract that cannot be worth more.
        parts: pairs of a weight and a contract, whose sum is worth the same.
        quiet: the time before which nothing is fixed, paid or decided.
        is_early: whether it has early exercise.
        is_signed: whether its value may be negative.
    """

    contract: Any
    lesser: Any = None
    parts: tuple = ()
    quiet: Any = 0.0
    is_early: bool = False
    is_signed: bool = False

    def resolved(self):
        parts = tuple((weight, _batch(each)) for weight, each in self.parts)
        return self._replace(
            contract=_batch(self.contract), lesser=_batch(self.lesser), parts=parts
        )


def _batch(contract):
    return jxr.stack(map(resolved, contract)) if isinstance(contract, list) else contract


def resolved(trade, today=TODAY, **options):
    """A dated trade on a day, with a made-up history of any rate that it has."""
    inner = getattr(trade, "bond", trade)
    if isinstance(inner, jxr.DatedStructuredNote):
        options["fixings"] = 0.03
    elif not isinstance(inner, jxr.DatedBond):
        options["fixings"] = FIXINGS
    if isinstance(trade, jxr.DatedBasisSwap):
        options["other_fixings"] = FIXINGS
    return trade.resolve(today, **options)
