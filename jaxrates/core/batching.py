"""Mapping a kernel over a batch of values.

A kernel is written for one case. `map_batch` is the only code that maps one over the broadcast
batch axes of its arguments, and `batched` also compiles it and masks invalid members with NaN.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxrates.core.arrays import AnyArray
from jaxrates.core.cores import ProgramOnCores
from jaxrates.core.inputs import is_key, warn_of_float32
from jaxrates.core.jacobians import concrete_point, through_jacobian, value_and_jacobian
from jaxrates.core.programs import Program, Work
from jaxrates.core.sharding import device_count, explicit_layout, over_devices
from jaxrates.core.validity import is_known_valid, is_valid
from jaxrates.core.value import (
    Spec,
    batch_shape_of,
    leaf_specs,
)

_FEW_NUMBERS = 1024
"""The most numbers for which a closed form is compiled without optimisation.

Unoptimised machine code takes about 0.1 µs more for each number, and a call takes 100 µs anyway.
"""

_PARTS_IN_A_CHUNK = 4
"""A chunk takes a few milliseconds, so this share of one repays the 0.1 ms that a thread costs."""

_MORE_IF_ALONE = 4
"""Multiplies that limit for a single trade, which is seldom valued often enough to repay more."""


def map_batch(
    kernel: Callable[..., PyTree],
    *arguments: PyTree,
    chunk: int | None = None,
    mesh: Mesh | None = None,
) -> PyTree:
    """Call `kernel` on each case of the broadcast batch. Results have the batch axes first.

    A leaf is mapped only along the axes that it has, so work on a shared one is done once. A batch
    larger than `chunk` runs that many cases at a time, which bounds its memory. The devices of
    a `mesh` share the chunks.
    """
    shape = batch_shape_of(arguments)
    leaves, structure = jax.tree.flatten(arguments)
    if (dtype := precision_of(arguments)) == jnp.float32:
        warn_of_float32()
    ranks = [spec.rank for _, spec in leaf_specs(arguments)]
    if (layout := explicit_layout(leaves, ranks, len(shape))) is not None:
        # Kernels say nothing of sharding, so the compiler is left to choose it inside them.
        whole = partial(map_batch, kernel, chunk=chunk, mesh=mesh)
        return jax.sharding.auto_axes(whole, out_sharding=layout)(*arguments)

    # Each leaf loses its batch axes of length 1, and is marked with those that it is mapped along.
    squeezed, mapped_axes = [], []
    for leaf, rank in zip(leaves, ranks, strict=True):
        leaf = leaf if is_key(leaf) else jnp.asarray(leaf, dtype)
        own = leaf.shape[: leaf.ndim - rank]
        squeezed.append(leaf.squeeze([axis for axis, size in enumerate(own) if size == 1]))
        mapped_axes.append([size != 1 for size in (1,) * (len(shape) - len(own)) + own])

    def call(*leaves: Array) -> PyTree:
        return kernel(*jax.tree.unflatten(structure, leaves))

    size = math.prod(shape)
    if size > (chunk or size) or (mesh is not None and size > 1):
        return _map_in_chunks(call, squeezed, mapped_axes, shape, chunk or size, mesh)
    for axis in reversed(range(len(shape))):
        in_axes = tuple(0 if mapped[axis] else None for mapped in mapped_axes)
        call = jax.vmap(call, in_axes, axis_size=shape[axis])
    return call(*squeezed)


def _map_in_chunks(
    call: Callable[..., PyTree],
    leaves: list[Array],
    mapped_axes: list[list[bool]],
    shape: tuple[int, ...],
    chunk: int,
    mesh: Mesh | None,
) -> PyTree:
    """Flatten the batch, run it a chunk at a time on each device, and restore its shape."""
    size, devices = math.prod(shape), device_count(mesh)
    # Both divisions round up: to the same number of chunks on each device, and then to even chunks.
    chunks = -(-size // (chunk * devices)) * devices
    chunk = -(-size // chunks)

    def split(leaf: Array, mapped: list[bool]) -> Array:
        core = leaf.shape[sum(mapped) :]
        leaf = jnp.expand_dims(leaf, [axis for axis, has in enumerate(mapped) if not has])
        flat = jnp.broadcast_to(leaf, shape + core).reshape(size, *core)
        # Repeating the last case fills the last chunk, so that one program serves for all.
        padded = jnp.concatenate([flat, jnp.broadcast_to(flat[-1], (chunks * chunk - size, *core))])
        return padded.reshape(chunks, chunk, *core)

    def each_chunk(own: dict[int, Array], shared: dict[int, Array]) -> PyTree:
        def one_case(own: dict[int, Array]) -> PyTree:
            every = own | shared
            return call(*(every[index] for index in range(len(leaves))))

        return jax.lax.map(jax.vmap(one_case), own)

    def join(result: Array) -> Array:
        core = result.shape[2:]
        return result.reshape(chunks * chunk, *core)[:size].reshape(shape + core)

    pairs = enumerate(zip(leaves, mapped_axes, strict=True))
    own = {index: split(leaf, mapped) for index, (leaf, mapped) in pairs if any(mapped)}
    shared = {index: leaf for index, leaf in enumerate(leaves) if index not in own}
    return jax.tree.map(join, over_devices(each_chunk, own, mesh, shared))


def precision_of(arguments: PyTree) -> np.dtype:
    """The widest type among the values' leaves. Plain arguments, such as a maturity, follow it."""
    leaves = [leaf for leaf, spec in _with_specs(arguments) if not spec.derived]
    return jnp.promote_types(jnp.result_type(float, *leaves), jnp.float32)


def batched(
    kernel: Callable[..., PyTree],
    chunk: Callable[..., int | None] = lambda *_: None,
    is_small: Callable[..., bool] = lambda *_: False,
) -> Callable[..., PyTree]:
    """Compile a kernel for one case, and map it over the batch of its positional arguments.

    Its keyword-only arguments are static. An invalid member's result is NaN, and an argument that
    is known to be valid is not checked again in the program.

    Args:
        chunk: gives the `chunk` of `map_batch`, from the positional arguments. A bare call on a
            batch of half a chunk or more is shared among a CPU's cores.
        is_small: says, from the same arguments, whether a call is `Work.LITTLE`.
    """

    def over_batch(*arguments: PyTree, trusted: tuple[bool, ...], **options: object) -> PyTree:
        def one_case(*case: PyTree) -> PyTree:
            result = kernel(*case, **options)
            doubtful = [each for each, valid in zip(case, trusted, strict=True) if not valid]
            return nan_unless(is_valid(doubtful), result) if doubtful else result

        return map_batch(one_case, *arguments, chunk=chunk(*arguments))

    def work(*arguments: PyTree, **_: object) -> Work:
        return Work.LITTLE if is_small(*arguments) else Work.MUCH

    def least_part(*arguments: PyTree) -> int | None:
        size = chunk(*arguments)
        return size and max(size // _PARTS_IN_A_CHUNK, 1)

    program = ProgramOnCores(over_batch, least_part, work, named_for=kernel)
    with_jacobian = Program(partial(value_and_jacobian, over_batch), work, named_for=kernel)

    def call(*arguments: PyTree, **options: object) -> PyTree:
        point = concrete_point(arguments)
        if point is None or not is_small(*point):
            return program(*arguments, trusted=tuple(map(is_known_valid, arguments)), **options)
        with jax.core.eval_context():
            options["trusted"] = tuple(map(is_known_valid, point))
        programs = (partial(each, **options) for each in (program, with_jacobian))
        return through_jacobian(*programs, *arguments)

    return call


def batched_formula(kernel: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`batched`, for a kernel that does about as much work as its arguments have numbers."""
    return batched(kernel, is_small=has_few_numbers)


def has_few_numbers(*arguments: PyTree) -> bool:
    """Whether a closed form over these would take less time than the call around it does."""
    longest = max((_core_size(leaf, spec) for leaf, spec in _with_specs(arguments)), default=1)
    members = math.prod(batch_shape_of(arguments))
    return members * longest <= _FEW_NUMBERS * (_MORE_IF_ALONE if members == 1 else 1)


def _with_specs(tree: PyTree) -> Iterable[tuple[AnyArray, Spec]]:
    return zip(jax.tree.leaves(tree), (spec for _, spec in leaf_specs(tree)), strict=True)


def _core_size(leaf: AnyArray, spec: Spec) -> int:
    """How many numbers a leaf has for one case."""
    return math.prod(np.shape(leaf)[np.ndim(leaf) - spec.rank :])


@jax.custom_batching.custom_vmap
def any_member(flag: Array) -> Array:
    """Whether `flag` holds for any member of the batch, so that `lax.cond` can still skip work."""
    return jnp.any(flag)


@any_member.def_vmap
def _any_member_of_batch(size: int, mapped: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_member(flag), False


def nan_unless(valid: Array, tree: PyTree) -> PyTree:
    """NaN (or False) in place of an invalid result. A product, so that its gradient is NaN too."""

    def masked(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf * jnp.where(valid, 1, jnp.nan).astype(leaf.dtype)
        return leaf & valid if leaf.dtype == bool else leaf

    return jax.tree.map(masked, tree)
