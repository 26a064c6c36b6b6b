"""The program cache in memory: how each of the library's programs is compiled, and how many stay.

A `Program` stands where `jax.jit` would. It makes a jitted function of its own, a variant, for each
set of shapes and settings, so that the least recently used one can be freed.

A call is bare if it is made outside any JAX transformation. A bare call may also take a stored
trace from the folder of `enable_cache`, and may be compiled untuned: without XLA's optimisations,
which take longer than a small program would ever save.
"""

import collections
import contextlib
import enum
import gc
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxrates.core import traces
from jaxrates.core.arrays import AnyArray
from jaxrates.core.devices import committed_elsewhere, hardware
from jaxrates.core.inputs import warn_of_float32
from jaxrates.core.memo import recalled, remember
from jaxrates.core.one_kernel import as_one_kernel, fits_in_one_kernel
from jaxrates.core.placing import is_outside_any_transformation, setting

MOST_PROGRAMS = 128
"""How many programs the cache holds. One takes from a few megabytes to some tens."""

CALLS_BEFORE_TUNING = 5000
"""The calls after which an untuned program is compiled again, tuned.

It has by then lost about the time that the second compilation takes.
"""

_MOST_MAPS = 40_000
"""The number of memory maps in the process at which half of the programs are freed.

A CPU program has about three for each kernel, and Linux allows a process 65,530.
"""

_LARGE_BYTES = 2**16
"""A smaller array is copied in a few microseconds."""

_PASSES_THAT_ADD_KERNELS = ("tree_reduction_rewriter", "while-loop-invariant-code-motion")
"""XLA's passes that split long sums and hoist work out of loops, which an untuned program skips.

XLA ignores a name that it does not know.
"""

_ON_ONE_CORE = {"xla_cpu_multi_thread_eigen": False, "xla_cpu_prefer_vector_width": 512}
"""Matrix products start no threads, and loops use the widest vectors that the processor has."""

_LIBRARY_CALLS = "xla_cpu_experimental_ynn_fusion_type"
"""What XLA gives to its library. Unless told to give only products, it gives short sums too."""

_variants: collections.OrderedDict[Hashable, "Variant"] = collections.OrderedDict()
_lock = threading.Lock()
_listeners: list[Callable[[], None]] = []
_in_a_hurry: list[bool] = []


class Work(enum.Enum):
    """How much one call of a program does, which decides how well its machine code is tuned."""

    LITTLE = enum.auto()  # so little that only thousands of calls would repay the tuning
    SOME = enum.auto()  # many steps on short arrays
    MUCH = enum.auto()
    ONE_CORE = enum.auto()  # much, on one core, since the others have parts of their own
    SOME_ON_ONE_CORE = enum.auto()
    ONE_KERNEL = enum.auto()  # some, on arrays so short that a second thread would slow it


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause Python's garbage collector, which would take a tenth of the time of tracing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Program:
    """`jax.jit` of a function whose positional arguments are pytrees, and whose others are static.

    `work` takes the same arguments, and may look at their types and shapes but not their values.
    If `function` is a wrapper, it is `named_for` what it wraps, in JAX's logs and on disk.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        work: Callable[..., Work] = lambda *_, **__: Work.MUCH,
        *,
        named_for: Callable[..., PyTree] | None = None,
    ) -> None:
        self.function, self.work, self.namesake = function, work, named_for or function

    def __call__(self, *arguments: PyTree, **settings: Hashable) -> PyTree:
        leaves, variant = self._variant(arguments, settings)
        if (device := committed_elsewhere(leaves)) is not None:
            with jax.default_device(device):
                return self(*arguments, **settings)
        if not is_bare(leaves):
            return variant.jitted(*leaves)
        return self._bare_call(variant, leaves, arguments, settings)

    def _bare_call(
        self,
        variant: "Variant",
        leaves: list[AnyArray],
        arguments: tuple[PyTree, ...],
        settings: dict[str, Hashable],
    ) -> PyTree:
        variant.calls += 1
        if variant.bare is None or (variant.is_untuned and variant.calls > CALLS_BEFORE_TUNING):
            self._prepare(variant, leaves, arguments, settings)
        return variant.run(leaves)

    def traced(self, *arguments: PyTree, **settings: Hashable) -> Callable[[], object] | None:
        """Trace now, raising any fault, and return the compilation that is left to do, if any.

        Any thread may run it. After that, a call with arguments like these has nothing to wait for.
        """
        leaves, variant = self._variant(arguments, settings)
        if (device := committed_elsewhere(leaves)) is not None:
            with jax.default_device(device):
                return self.traced(*arguments, **settings)
        if not is_bare(leaves):
            variant.jitted.eval_shape(*leaves)
        elif variant.bare is None:
            return self._prepare(variant, leaves, arguments, settings)
        return None

    def compiled(
        self, *arguments: PyTree, **settings: Hashable
    ) -> tuple[list[AnyArray], Callable[[list[AnyArray]], PyTree]]:
        """The leaves of a bare call, and a function of such leaves that any thread may call."""
        leaves, variant = self._variant(arguments, settings)
        if variant.bare is None:
            self._prepare(variant, leaves, arguments, settings)()
        return leaves, variant.run

    def shapes(self, *arguments: PyTree, **settings: Hashable) -> PyTree:
        """The result, with shapes in place of its arrays. Nothing is compiled."""
        leaves, variant = self._variant(arguments, settings)
        return variant.jitted.eval_shape(*leaves)

    def _variant(
        self, arguments: PyTree, settings: dict[str, Hashable]
    ) -> tuple[list[AnyArray], "Variant"]:
        """The arguments' leaves, and the variant for their shapes, which is made if it is new."""
        leaves: list[AnyArray] = []
        signatures = []
        for own_leaves, signature in map(_flattened, arguments):
            leaves += own_leaves
            signatures.append(signature)
        key = self, hardware(), *signatures, *settings.items()
        with _lock:
            if (variant := _variants.get(key)) is not None:
                _variants.move_to_end(key)
            else:
                _make_room()
                structure = jax.tree.structure(arguments)
                variant = _variants[key] = Variant(self, structure, settings)
        return leaves, variant

    @_without_garbage_collection()
    def _prepare(
        self,
        variant: "Variant",
        leaves: list[AnyArray],
        arguments: PyTree,
        settings: dict[str, Hashable],
    ) -> Callable[[], object]:
        """Trace and lower the variant for bare calls, and return the function that compiles it."""
        work = Work.LITTLE if any(_in_a_hurry) else self.work(*arguments, **settings)
        if work == Work.LITTLE and variant.calls > CALLS_BEFORE_TUNING:
            work = Work.SOME
        description = self.namesake, variant.structure, settings
        stored = traces.find(description, leaves)
        if stored is None:
            for listener in _listeners:
                listener()
            stored = traces.trace_and_store(description, variant.jitted, leaves)
        elif not setting("jax_enable_x64"):
            warn_of_float32()  # as tracing would have
        function, result_structure = stored or (variant.function, None)
        options = _compiler_options(work)
        is_marked = work == Work.ONE_KERNEL and _LIBRARY_CALLS in options
        whole = as_one_kernel(function) if is_marked else function
        bare = jax.jit(whole, compiler_options=options or None)
        lowered = bare.lower(*leaves)
        if is_marked and not fits_in_one_kernel(lowered):
            bare = jax.jit(function, compiler_options=_compiler_options(Work.SOME) or None)
            lowered = bare.lower(*leaves)
        variant.trace_context = None if stored is None else traces.context(leaves)
        variant.result_structure, variant.bare = result_structure, bare
        variant.is_untuned = work == Work.LITTLE and bool(options)
        return lowered.compile


def _flattened(argument: PyTree) -> tuple[list[AnyArray], Hashable]:
    """An argument's leaves, and its structure with their shapes and types. Both are memoised."""
    if argument is None:
        return [], None
    if type(argument) is tuple:
        parts = [_flattened(each) for each in argument]
        return [leaf for leaves, _ in parts for leaf in leaves], (tuple, *(x for _, x in parts))
    if (found := recalled(argument, "flattened")) is None:
        leaves, structure = jax.tree.flatten(argument)
        types = [(each.shape, each.dtype, each.weak_type) for each in map(jax.typeof, leaves)]
        if recalled(argument, "is_valid") and is_outside_any_transformation():
            leaves = list(map(_placed_if_large, leaves))
        found = leaves, (structure, *types)
        remember(argument, "flattened", found)
    return found


def _placed_if_large(leaf: AnyArray) -> AnyArray:
    """A large table of a lowered contract goes to the device once, and not again in each call."""
    is_large = isinstance(leaf, np.ndarray) and leaf.nbytes > _LARGE_BYTES
    return jax.device_put(leaf) if is_large else leaf


class Variant:
    """A program for one structure, set of shapes and settings, as a function of the leaves."""

    def __init__(
        self, program: Program, structure: PyTreeDef, settings: dict[str, Hashable]
    ) -> None:
        def of_leaves(*leaves: AnyArray) -> PyTree:
            return program.function(*structure.unflatten(leaves), **settings)

        of_leaves.__name__ = program.namesake.__name__
        self.structure, self.function, self.jitted = structure, of_leaves, jax.jit(of_leaves)
        self.bare: Any = None
        self.result_structure: Any = None  # set if `bare` gives only the result's leaves
        self.trace_context: Hashable = None
        self.calls, self.is_untuned = 0, False
        self.split: Any = None  # how a batch is shared among cores, once `cores.py` has decided

    def run(self, leaves: list[AnyArray]) -> PyTree:
        """Make a bare call."""
        if self.result_structure is None:
            return self.bare(*leaves)
        # A stored trace cannot follow a change in JAX's settings or in the sharding.
        if traces.context(leaves) != self.trace_context:
            return self.jitted(*leaves)
        return self.result_structure.unflatten(self.bare(*leaves))


def is_bare(leaves: Iterable[object] = ()) -> bool:
    """Whether a call on these arrays would run at once, outside any JAX transformation."""
    is_outside = is_outside_any_transformation()
    return is_outside and not any(issubclass(kind, Tracer) for kind in set(map(type, leaves)))


def _make_room() -> None:
    """Let go of the programs that were used longest ago."""
    while len(_variants) >= MOST_PROGRAMS:
        _variants.popitem(last=False)
    if _memory_maps() > _MOST_MAPS:
        for _ in range((len(_variants) + 1) // 2):
            _variants.popitem(last=False)
        gc.collect()


def _memory_maps() -> int:
    """How many memory maps this process has, or 0 if the system does not say."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:  # only Linux says, and only it has so low a limit
        return 0


def _compiler_options(work: Work) -> dict[str, int | str | bool]:
    """XLA's options that shorten a compilation on a CPU, and leave this much work no slower.

    XLA refuses an option that it does not know, and those for a CPU come and go, so each is given
    only to the versions that are known to have it.
    """
    version = tuple(map(int, jax.__version__.split(".")[:2]))
    options: dict[str, int | str | bool] = {}
    if work == Work.MUCH or hardware().is_accelerator:
        return options
    if work in (Work.ONE_CORE, Work.SOME_ON_ONE_CORE, Work.ONE_KERNEL):
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    if work == Work.ONE_CORE and version <= (0, 12):  # both would slow work on short arrays
        options |= _ON_ONE_CORE
    if work in (Work.SOME_ON_ONE_CORE, Work.ONE_KERNEL) and (0, 10) <= version <= (0, 12):
        options[_LIBRARY_CALLS] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    if work == Work.ONE_KERNEL:  # the highest level takes longer over it, and gains nothing
        options["xla_backend_optimization_level"] = 2
    if work == Work.LITTLE:
        options["xla_backend_optimization_level"] = 0
        options["xla_disable_hlo_passes"] = ",".join(_PASSES_THAT_ADD_KERNELS)
    if work == Work.LITTLE and version <= (0, 12):
        options["xla_cpu_parallel_codegen_split_count"] = 1
    if version == (0, 10) and work != Work.ONE_CORE:  # its older code generator is twice as quick
        options["xla_cpu_use_fusion_emitters"] = False
    return options


@contextlib.contextmanager
def compiling_in_a_hurry(wanted: bool = True) -> Iterator[None]:
    """Compile everything untuned, for a process that runs each program only a few times."""
    _in_a_hurry.append(wanted)
    try:
        yield
    finally:
        _in_a_hurry.pop()


@contextlib.contextmanager
def on_compiling(listener: Callable[[], None]) -> Iterator[None]:
    """Call `listener` before each program that has to be traced and compiled."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
