"""Lowering concrete instruments on the host, into a few size classes that share their programs.

JAX compiles a program for each set of shapes. So a contract's numbers of payments and of exercise
dates are rounded up to a size class, and trades of similar length then need only one program.

Padding never changes a value:

- Payments are padded with amounts of zero, on their last date.
- A strip of options is padded with options on nothing.
- A Bermudan schedule is padded by repeating its last date.

An engine that sizes its grid by the number of dates goes by `date_class`. So it treats a padded
contract as it does the same one unpadded, inside a program.
"""

import math

import jax
import numpy as np
from jaxtyping import PyTree

from jaxrates.core.arrays import AnyArray, extended
from jaxrates.core.batching import precision_of
from jaxrates.core.function import Function
from jaxrates.core.inputs import is_traced, is_unplaced
from jaxrates.core.memo import memo_of, new_memo, recalled, remember
from jaxrates.core.placing import setting
from jaxrates.core.validity import is_known_valid
from jaxrates.core.value import batch_shape_of, leaf_specs, map_leaves
from jaxrates.curves.base import AbstractCurve
from jaxrates.curves.curve import Curve
from jaxrates.instruments.base import AbstractInstrument
from jaxrates.instruments.contract import Contract, Deliveries, ExerciseTerms, Payments
from jaxrates.instruments.schedule import date_class

_FLOW_CLASSES = (1, 2, 12, 24, 48, 128, 384)
"""The numbers of payments to which contracts are padded. More classes would compile more often.

One and two are classes of their own, since more models have a closed form for an option on so few.
"""

_MOST_ON_HOST = 2**21
"""The largest members × dates × flows that is laid out on the host, where it takes 16 MB a table.

A larger batch is lowered inside its program.
"""

_MOST_PADDED = 32
"""The most members of a batch that is padded. A larger one repays a program of its own size."""


def is_small_batch(value: PyTree) -> bool:
    """Whether a batch is so small that sharing a program is worth the work that padding adds."""
    if (is_small := recalled(value, "is small")) is None:
        remember(value, "is small", is_small := math.prod(batch_shape_of(value)) <= _MOST_PADDED)
    return is_small


def lowered(
    instrument: AbstractInstrument, *, pad: bool, exact_bonds: bool, at_a_spread: bool = False
) -> PyTree:
    """The instrument's `Contract` if it can be laid out on the host, and otherwise the instrument.

    Args:
        pad: whether a small batch may be padded to its size class.
        exact_bonds: whether the engine has zero bonds in closed form. It then makes no difference
            between some forms, which are made the same.
        at_a_spread: whether it will be discounted at a spread, for which it keeps its resets.
    """
    if (curve := _traced_projection(instrument)) is not None:
        contract = lowered(
            _with_stand_in_curve(instrument),
            pad=pad and is_small_batch(curve),
            exact_bonds=exact_bonds,
            at_a_spread=at_a_spread,
        )
        if not isinstance(contract, Contract):
            return instrument
        return contract.replace(
            projection=contract.projection and curve,
            other_projection=contract.other_projection and curve,
        )
    key = "contract", pad, exact_bonds, at_a_spread, setting("jax_enable_x64")
    if key not in (memo := memo_of(instrument)):
        if (contract := on_host(instrument, at_a_spread)) is not None:
            contract = in_form_for(contract, exact_bonds=exact_bonds)
            if pad and is_small_batch(contract):
                contract = padded_to(contract, *size_class(contract))
            new_memo(contract, is_valid=True)
        memo[key] = contract
    return instrument if memo[key] is None else memo[key]


def _traced_projection(instrument: AbstractInstrument) -> AbstractCurve | None:
    """The instrument's projection curve, if nothing else in it is traced, and otherwise None.

    Lowering does not read a curve, so such an instrument can still be lowered on the host.
    """
    if recalled(instrument, "is_valid"):
        return None
    parts = jax.tree.leaves(instrument, is_leaf=_is_left_alone)
    curves = [part for part in parts if isinstance(part, AbstractCurve)]
    traced = list(filter(is_traced, parts))
    return curves[0] if len(curves) == len(traced) == 1 and traced[0] is curves[0] else None


def _with_stand_in_curve(instrument: AbstractInstrument) -> AbstractInstrument:
    """The instrument with a concrete curve for its own, in float32 so that it widens no type."""
    stand_in = Curve(np.ones(1, np.float32), np.zeros(1, np.float32))
    return jax.tree.map(
        lambda node: stand_in if isinstance(node, AbstractCurve) else node,
        instrument,
        is_leaf=_is_left_alone,
    )


def on_host(instrument: AbstractInstrument, at_a_spread: bool = False) -> Contract | None:
    """The instrument's contract in NumPy's arrays, or None if it is better lowered in its program.

    That is so if it is traced, sharded, invalid or very large, or has no table of deliveries.
    """
    leaves = jax.tree.leaves(instrument)
    if not (is_unplaced(leaves) and is_known_valid(instrument)):
        return None
    shape, specs = batch_shape_of(instrument), leaf_specs(instrument)
    # The two longest rows among the terms bound the size of the table of dates × flows.
    lengths = {np.shape(x)[-1] for x, (_, spec) in zip(leaves, specs, strict=True) if spec.rank}
    if not 0 < math.prod(shape) * math.prod(sorted(lengths)[-2:]) <= _MOST_ON_HOST:
        return None
    contract = jax.tree.map(_in_double, instrument, is_leaf=_is_left_alone).contract()
    is_tabulated = all(isinstance(terms.deliveries, Deliveries) for terms in contract.exercises)
    if contract.underlying is None or contract.claim is not None or not is_tabulated:
        return None
    if contract.projection is None and not at_a_spread:
        contract = _without_resets(contract)
    return contract.replace(blank=np.zeros(shape, precision_of(instrument)))


def in_form_for(contract: Contract, *, exact_bonds: bool) -> Contract:
    """The contract in the form that suits a model with a closed-form bond, or one without."""
    return _in_common_form(contract) if exact_bonds else _with_promptness(contract)


def _with_promptness(contract: Contract) -> Contract:
    """The contract with `all_prompt` set where it holds, which shortens a grid's program."""

    def marked(terms: ExerciseTerms) -> ExerciseTerms:
        assert contract.underlying is not None
        assert isinstance(terms.deliveries, Deliveries)
        are_prompt = terms.deliveries.are_prompt(terms.times, contract.underlying.times)
        return terms.replace(all_prompt=bool(are_prompt.all()))

    return contract.replace(exercises=tuple(map(marked, contract.exercises)))


def _is_left_alone(node: object) -> bool:
    """Whether this is a curve or a user's function, neither of which lowering looks into."""
    return isinstance(node, AbstractCurve | Function)


def _in_double(leaf: object) -> object:
    return leaf if _is_left_alone(leaf) else np.asarray(leaf, np.float64)


def _without_resets(contract: Contract) -> Contract:
    """The contract with no resets, which nothing reads if there is one curve and no spread."""
    return jax.tree.map(
        lambda node: node.replace(resets=None) if isinstance(node, Payments) else node,
        contract,
        is_leaf=lambda node: isinstance(node, Payments),
    )


def _in_common_form(contract: Contract) -> Contract:
    """The contract with the pytree structure that Bermudan options and callable bonds share.

    With a bond formula the notice is not needed, since the decision dates and the deliveries
    already allow for it. An option's `holding` of None becomes zero.
    """
    if not contract.exercises:
        return contract
    exercises = tuple(terms.replace(notice=None) for terms in contract.exercises)
    holds_none = contract.holding is None and exercises[0].single_exercise
    return contract.replace(
        exercises=exercises, holding=np.zeros(()) if holds_none else contract.holding
    )


def size_class(contract: Contract) -> tuple[int, tuple[int, ...]]:
    """The numbers of payments, and of each party's dates, to which the contract is padded."""
    assert contract.underlying is not None
    flows = contract.underlying.times.shape[-1]
    classes = tuple(date_class(terms.times.shape[-1]) for terms in contract.exercises)
    # Room for a flow on each date makes the class of the dates decide that of the flows, as a rule.
    least = max([flows, *(count + 1 for count in classes if count > 1)])
    return next((size for size in _FLOW_CLASSES if size >= least), least), classes


def padded_to(contract: Contract, flows: int, dates: tuple[int, ...]) -> Contract:
    """The contract padded to so many payments, and so many dates for each party."""
    assert contract.underlying is not None
    padded = jax.tree.map(
        lambda row: extended(row, after=flows - row.shape[-1]), contract.underlying
    )
    pairs = zip(contract.exercises, dates, strict=True)
    return contract.replace(
        underlying=padded.replace(times=_repeated(contract.underlying.times, flows)),
        exercises=tuple(_with_dates(terms, count, flows) for terms, count in pairs),
    )


def _with_dates(terms: ExerciseTerms, count: int, flows: int) -> ExerciseTerms:
    """One party's terms padded to `count` dates, for an underlying of so many `flows`."""
    table = terms.deliveries
    assert isinstance(table, Deliveries)
    unpadded = terms.times.shape[-1]
    keeps_its_payoff = np.arange(count)[:, None] < (count if terms.single_exercise else unpadded)
    own = map_leaves(lambda column, rank: _repeated(column, count, axis=-1 - rank), table.own)
    return terms.replace(
        times=_repeated(terms.times, count),
        deliveries=Deliveries(
            own.scaled(keeps_its_payoff),
            None if table.first is None else _repeated(table.first, count),
            table.skipped if flows <= 2 else 0,
        ),
    )


def _repeated(array: AnyArray, length: int, axis: int = -1) -> AnyArray:
    """The array, lengthened along one axis by repeating its last item."""
    return np.take(array, np.arange(length), axis=axis, mode="clip")
