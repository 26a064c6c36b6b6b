"""From a public function's arguments to the compiled program that values them.

What can be decided on the host is decided here, and so stays out of the program: the contract's
layout, how many members of a batch are valued at a time (a chunk), and whether quadrature needs its
finer grid. A "source" is a model or a curve.
"""

import math
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxrates.core.batching import batched, has_few_numbers, map_batch
from jaxrates.core.inputs import is_on_host, is_traced
from jaxrates.core.jacobians import concrete_point
from jaxrates.core.memo import recalled, remember
from jaxrates.core.memory import chunk_for_device
from jaxrates.core.programs import Program, is_bare
from jaxrates.core.value import batch_shape_of
from jaxrates.curves.base import AbstractCurve
from jaxrates.engines.closed_form import ClosedForm
from jaxrates.engines.engine import AbstractEngine
from jaxrates.engines.monte_carlo import MonteCarlo
from jaxrates.engines.quadrature import Quadrature, suits_quadrature
from jaxrates.instruments.base import AbstractInstrument
from jaxrates.instruments.contract import Contract
from jaxrates.instruments.lowering import is_small_batch, lowered
from jaxrates.instruments.schedule import Schedule
from jaxrates.models.base import AbstractModel
from jaxrates.models.deterministic import Source
from jaxrates.models.dynamics import Dynamics
from jaxrates.models.valuation_state import ValuationState

ResultT = TypeVar("ResultT")

_Prepare: TypeAlias = Callable[..., tuple[Dynamics | ValuationState, Schedule, AbstractEngine]]
"""`prepare` or `prepare_today` of `engines/choice.py`, or a function like them."""

_ROOM = 2**20
"""About how many numbers one chunk should span, which is 8 MB. It was tuned for speed on a CPU."""

_ROOM_WITH_DERIVATIVES = _ROOM // 8
"""A derivative keeps the intermediate values that a price can forget, so its chunks are smaller."""

_FEW_DATES = 64
"""Members × exercise dates. Beyond this, quadrature is enough work to repay optimised code."""


def over_batch(
    kernel: Callable[..., PyTree],
    prepare: _Prepare,
    order: int,
    *,
    lowers: bool = False,
    at_a_spread: bool = False,
    keeps_resets: bool = False,
) -> Callable[..., PyTree]:
    """Compile a function of one case into one of a batch, which runs in the engine's chunks.

    Args:
        kernel: the function of one case. A source, an instrument and an engine come first.
        prepare: gives the engine that the kernel will use.
        order: the highest order of derivative that the kernel takes.
        lowers: whether the kernel can take a `Contract` for the instrument. Its result's first leaf
            must then have one number for each member.
        at_a_spread: whether the kernel discounts that contract at a spread.
        keeps_resets: whether it must know the contract's floating coupons, as a later value does.
    """
    keeps_resets = keeps_resets or at_a_spread

    def chunk(*arguments: PyTree) -> int | None:
        source, instrument, engine = arguments[:3]
        if not batch_shape_of(arguments):
            return None
        return chunk_for(source, instrument, engine, prepare, order)

    program = batched(kernel, chunk, is_little_work)

    def call(
        source: Source,
        instrument: AbstractInstrument,
        engine: AbstractEngine | None,
        *rest: PyTree,
        **options: object,
    ) -> PyTree:
        contract = contract_for(source, instrument, engine, keeps_resets) if lowers else instrument
        if contract is not instrument:
            try:
                return finer_where_needed(
                    lambda engine: program(source, contract, engine, *rest, **options),
                    source,
                    contract if _has_no_nan(rest) else None,
                    engine,
                    is_mapped=bool(rest and batch_shape_of(rest)),
                )
            except (TypeError, ValueError):
                pass  # the call below fails likewise, with a message that names the user's class
        return program(source, instrument, engine, *rest, **options)

    return call


def _has_no_nan(arguments: PyTree) -> bool:
    """Whether the arguments are on the host, and hold no NaN.

    A NaN in the result asks for quadrature's finer grid, so none may come from the arguments.
    """
    leaves = jax.tree.leaves(arguments)
    return not leaves or (
        is_on_host(leaves) and not any(np.isnan(np.asarray(x)).any() for x in leaves)
    )


def contract_for(
    source: Source,
    instrument: AbstractInstrument,
    engine: AbstractEngine | None,
    at_a_spread: bool = False,
) -> Contract | AbstractInstrument:
    """The instrument's `Contract` if it can be laid out on the host, or else the instrument.

    Padding its dates lets contracts share a program. A simulation gets none, since more dates would
    change its paths.
    """
    is_sampled = isinstance(engine, MonteCarlo)
    return lowered(
        instrument,
        pad=not is_sampled and is_small_batch(source),
        exact_bonds=not is_sampled and has_exact_bonds(source),
        at_a_spread=at_a_spread,
    )


def has_exact_bonds(source: Source) -> bool:
    """Whether the source is a curve, or a model whose zero bond is a short formula."""
    return isinstance(source, AbstractCurve) or _ask(source, _has_cheap_bonds)


def _has_cheap_bonds(model: Dynamics) -> bool:
    return model.has_cheap_bonds


def _ask(model: AbstractModel, question: Callable[[Dynamics], bool]) -> bool:
    """A fact about a model, remembered since building its dynamics would slow a small call."""
    if (answer := recalled(model, question.__name__)) is None:
        remember(model, question.__name__, answer := question(Dynamics(model)))
    return answer


def is_little_work(
    source: Source,
    contract: Contract | AbstractInstrument,
    engine: AbstractEngine | None,
    *rest: PyTree,
) -> bool:
    """Whether a call is so small that compiling it quickly matters more than running it quickly.

    That is so for a few closed forms, or for a short quadrature, with one factor.
    """
    if not isinstance(contract, Contract) or not is_closed_form(source, engine):
        return False
    if not contract.exercises:
        return has_few_numbers(source, contract, *rest)
    if isinstance(source, AbstractCurve):
        return False
    model = Dynamics(source)
    is_european = not any(terms.single_exercise for terms in contract.exercises)
    if is_european and not isinstance(engine, Quadrature):
        return model.transition is not None and has_few_numbers(source, contract)
    if model.gaussian is None:
        return False
    dates = sum(terms.times.shape[-1] for terms in contract.exercises)
    return math.prod(batch_shape_of((source, contract, rest))) * dates <= _FEW_DATES


def is_closed_form(source: Source, engine: AbstractEngine | None = None) -> bool:
    """Whether the source has one factor and a short bond formula, which the engine will use."""
    is_exact = engine is None or isinstance(engine, ClosedForm | Quadrature)
    return is_exact and has_exact_bonds(source) and getattr(source, "factors", 1) == 1


_ON_THE_USUAL_GRID, _ON_THE_FINER_GRID = Quadrature(_grid="usual"), Quadrature(_grid="finer")
_ALONE_ON_THE_USUAL_GRID = Quadrature(_grid="usual", _is_alone=True)


def first_engine(
    source: Source,
    contract: Contract | AbstractInstrument | None,
    engine: AbstractEngine | None,
    is_mapped: bool = False,
) -> AbstractEngine | None:
    """The engine to try first: quadrature on its usual grid alone, or else `engine` itself.

    The usual grid is tried alone if the default quadrature would price an early exercise, and if
    the result can then be read on the host, to see whether the finer grid is needed. `is_mapped`
    says that some further argument makes a batch.
    """
    if not (
        type(contract) is Contract and contract.exercises and contract.exercises[0].single_exercise
    ):
        return engine
    is_default = engine is None or (isinstance(engine, Quadrature) and engine.points is None)
    if not is_default or isinstance(source, AbstractCurve) or not _ask(source, suits_quadrature):
        return engine
    if not (is_bare() and is_on_host((source, contract.projection, contract.other_projection))):
        # Under a JAX transformation, only a derivative of a single case has a result to read.
        point = concrete_point((source, contract))
        return engine if point is None or is_mapped or batch_shape_of(point) else _ON_THE_USUAL_GRID
    is_alone = (
        contract.blank is not None
        and contract.blank.shape == () == recalled(source, "batch_shape")
        and not is_mapped
    )
    return _ALONE_ON_THE_USUAL_GRID if is_alone else _ON_THE_USUAL_GRID


def finer_where_needed(
    run: Callable[[AbstractEngine | None], ResultT],
    source: Source,
    contract: Contract | AbstractInstrument | None,
    engine: AbstractEngine | None,
    is_mapped: bool = False,
) -> ResultT:
    """`run(engine)`, but with quadrature's finer grid in a program of its own, which few need.

    On the usual grid, a member whose dates lie too close together for it comes out as NaN. Only
    then is the finer grid compiled and run, and its results replace those members'.
    """
    first = first_engine(source, contract, engine, is_mapped)
    result = run(first)
    if first is engine:
        return result
    prices = jax.tree.leaves(result)[0]
    failed = np.isnan(np.asarray(concrete_point(prices) if is_traced(prices) else prices))
    if not failed.any():
        return result
    if failed.ndim == 0:  # as it always is under a derivative
        return run(_ON_THE_FINER_GRID)

    def chosen(usual: jax.Array, finer: jax.Array) -> jax.Array:
        is_crowded = np.expand_dims(failed, tuple(range(failed.ndim, usual.ndim)))
        return jax.device_put(np.where(is_crowded, finer, usual))

    return jax.tree.map(chosen, result, run(_ON_THE_FINER_GRID))


def chunk_for(
    source: Source,
    instrument: Contract | AbstractInstrument,
    engine: AbstractEngine | None,
    prepare: _Prepare,
    order: int,
) -> int | None:
    """How many members of a batch to value at a time, or None for all. Only shapes are traced.

    The engine that `prepare` chooses decides, given the `order` of the derivatives to be taken.
    """
    room = _ROOM_WITH_DERIVATIVES if order else _ROOM
    return _CHUNKS.shapes((source, instrument, engine), prepare=prepare, room=room).size


class _Chunk(eqx.Module):
    """A chunk's size as static data, which survives a trace that returns only shapes."""

    size: int | None = eqx.field(static=True)


def _chunks(arguments: tuple[PyTree, ...], *, prepare: _Prepare, room: int) -> _Chunk:
    def of_one(*case: PyTree) -> _Chunk:
        start, schedule, engine = prepare(*case)
        model = start.model if isinstance(start, ValuationState) else start
        size = engine.chunk(model, schedule, room)
        if isinstance(engine, MonteCarlo):  # on an accelerator it takes more paths instead
            return _Chunk(size)
        return _Chunk(size and chunk_for_device(size, with_derivatives=room < _ROOM))

    return map_batch(of_one, *arguments)


_CHUNKS = Program(_chunks)
