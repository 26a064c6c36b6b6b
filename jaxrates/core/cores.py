"""Sharing a large batch among the cores of a CPU.

XLA spreads only single large operations over the cores. A backward induction or a fit is a long
chain of small ones, and so would keep just one core busy. Here each core takes a part of the batch
instead, and runs the whole chain on it, from a thread of its own and within its own cache. One
program serves all the parts, since it is told where its own begins.

This applies to bare calls. Under a JAX transformation the batch stays in one piece, and a mesh of
CPU devices is the way to spread it.
"""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxrates.core import traces
from jaxrates.core.arrays import AnyArray
from jaxrates.core.devices import hardware
from jaxrates.core.inputs import is_on_host
from jaxrates.core.placing import placed_together, setting
from jaxrates.core.programs import Program, Variant, Work
from jaxrates.core.value import batch_shape_of, leaf_specs

_MOST_CORES = 16
"""Each part holds Python's lock for some tens of microseconds, so more would mostly queue."""

_in_a_part = threading.local()
"""Has `is_so` set while a thread does its share of `on_cores`, which leaves no core to ask for."""


def core_count() -> int:
    """How many cores a batch may be shared among: those on which this process may run."""
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    return min(len(allowed) if allowed else os.cpu_count() or 1, _MOST_CORES)


class _Split(NamedTuple):
    """Equal parts of one batch axis. The last overlaps its neighbour, if they do not divide it."""

    axis: int
    length: int  # of the whole axis
    part_length: int

    @property
    def starts(self) -> list[int]:
        last = self.length - self.part_length
        return [*range(0, last, self.part_length), last]

    def joined(self, *parts: np.ndarray) -> np.ndarray:
        overlap = len(parts) * self.part_length - self.length
        rest = parts[-1][(slice(None),) * self.axis + (slice(overlap, None),)]
        return np.concatenate([*parts[:-1], rest], self.axis)


_WHOLE = _Split(0, 1, 1)


class ProgramOnCores(Program):
    """A `Program` of a batch of values, whose bare calls share that batch among a CPU's cores.

    Every leaf of the function's result must have the batch axes first, and no member's result may
    depend on the others.

    Args:
        least_part: gives, from the types and shapes of the positional arguments, the fewest members
            that are worth a core of their own. It gives None if the batch should stay whole.
        finish: makes the program's result from the function's and the positional arguments. It is
            applied once the parts are joined, so it may add leaves that the batch shares.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        least_part: Callable[..., int | None],
        work: Callable[..., Work] = lambda *_, **__: Work.MUCH,
        *,
        finish: Callable[..., PyTree] = lambda result, *_: result,
        named_for: Callable[..., PyTree] | None = None,
    ) -> None:
        def whole(*arguments: PyTree, **settings: Hashable) -> PyTree:
            return finish(function(*arguments, **settings), *arguments)

        def work_of_a_part(_: Array, *arguments: PyTree, split: _Split, **settings: object) -> Work:
            is_much = work(*arguments, **settings) == Work.MUCH
            return Work.ONE_CORE if is_much else Work.SOME_ON_ONE_CORE

        super().__init__(whole, work, named_for=named_for or function)
        self.least_part, self.finish = least_part, finish
        of_a_part = functools.partial(_of_a_part, function)
        self.part = Program(of_a_part, work_of_a_part, named_for=self.namesake)

    def _bare_call(
        self,
        variant: Variant,
        leaves: list[AnyArray],
        arguments: tuple[PyTree, ...],
        settings: dict[str, Hashable],
    ) -> PyTree:
        if variant.split is None:
            variant.split = self._split(arguments, settings)
        split = variant.split
        if split is _WHOLE or not (is_on_host(leaves) and _may_use_threads()):
            return super()._bare_call(variant, leaves, arguments, settings)

        first, *others = map(np.int32, split.starts)
        leaves, run = self.part.compiled(first, *arguments, split=split, **settings)
        parts = _on_threads(run, [leaves, *([start, *leaves[1:]] for start in others)])
        joined, structure = jax.tree.flatten(jax.tree.map(split.joined, *parts))
        return self.finish(jax.tree.unflatten(structure, placed_together(joined)), *arguments)

    def _split(self, arguments: tuple[PyTree, ...], settings: dict[str, Hashable]) -> _Split:
        """How to share the longest batch axis, so that leaves without it are still shared."""
        shape = batch_shape_of(arguments)
        most = min(core_count(), length := max(shape, default=1))
        is_spread = hardware().is_accelerator or settings.get("mesh") is not None
        if most < 2 or is_spread or self.work(*arguments, **settings) == Work.LITTLE:
            return _WHOLE
        least = self.least_part(*arguments)
        count = min(most, math.prod(shape) // least) if least else 1
        return _Split(shape.index(length), length, -(-length // count)) if count > 1 else _WHOLE


def _of_a_part(
    function: Callable[..., PyTree],
    start: Array,
    *arguments: PyTree,
    split: _Split,
    **settings: Hashable,
) -> PyTree:
    """The function of the part of the batch that begins at `start`."""
    axes_after = len(batch_shape_of(arguments)) - split.axis - 1

    def part(leaf: Array, core_rank: int) -> Array:
        axis = np.ndim(leaf) - core_rank - axes_after - 1
        if axis < 0 or leaf.shape[axis] == 1:
            return leaf
        return lax.dynamic_slice_in_dim(
            leaf, start, split.part_length, axis, allow_negative_indices=False
        )

    leaves, structure = jax.tree.flatten(arguments)
    ranks = (spec.rank for _, spec in leaf_specs(arguments))
    return function(*jax.tree.unflatten(structure, map(part, leaves, ranks)), **settings)


def on_cores(function: Callable[[Any], PyTree], items: Sequence[Any]) -> Iterator[PyTree]:
    """`map` for bare calls on the tiles of a book, with one tile on each core at a time.

    The function gives a pytree of arrays, which come back on the host.
    """

    def as_a_part(item: Any) -> PyTree:
        _in_a_part.is_so = True
        try:
            return function(item)
        finally:
            _in_a_part.is_so = False

    cores = core_count() if _may_use_threads() and not hardware().is_accelerator else 1
    for first in range(0, len(items), cores):
        if len(some := list(items[first : first + cores])) > 1:
            yield from _on_threads(as_a_part, some)
        else:
            yield jax.tree.map(np.asarray, function(*some))


def _may_use_threads() -> bool:
    """Whether the caller has no mesh, and none of JAX's debugging aids, which keep to a thread."""
    is_debugging = any(map(setting, ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")))
    is_busy = getattr(_in_a_part, "is_so", False)
    return not (is_busy or is_debugging or jax.sharding.get_abstract_mesh().axis_names)


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """The threads of this process. They start when they are needed, and a fork has its own."""
    return ThreadPoolExecutor(_MOST_CORES - 1, "jaxrates")


def _on_threads(
    run: Callable[[list[AnyArray]], PyTree], calls: list[list[AnyArray]]
) -> list[PyTree]:
    """Run a compiled program on each list of leaves at once, and give the results on the host."""
    has_x64, device = setting("jax_enable_x64"), setting("jax_default_device")
    context = _context()

    def here(leaves: list[AnyArray]) -> PyTree:
        return jax.tree.map(np.asarray, run(leaves))

    def elsewhere(leaves: list[AnyArray]) -> PyTree | None:
        # What a `with` statement sets in JAX holds for its own thread alone. Under any that is not
        # copied here, the part is left to the caller.
        with jax.enable_x64(has_x64), jax.default_device(device):
            return here(leaves) if _context() == context else None

    others = {}
    with contextlib.suppress(RuntimeError):  # no thread takes work once the main one has returned
        for part in range(1, len(calls)):
            others[part] = _threads(os.getpid()).submit(elsewhere, calls[part])
    results = {0: here(calls[0])} | {part: each.result() for part, each in others.items()}
    return [here(x) if results.get(part) is None else results[part] for part, x in enumerate(calls)]


def _context() -> tuple[object, ...]:
    """All of JAX's settings, the mesh and the kind of device, as this thread sees them."""
    return jax.config.values, traces.context([])
