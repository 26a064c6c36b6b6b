"""Workarounds for XLA and JAX, each with the versions that need it.

JAX 0.10 and 0.12 have been tried. tests/numerics/test_workarounds.py runs a small case without each
workaround, to show whether it is still needed. Those that must always be used, such as `matmul`,
are enforced by ruff's list of banned functions in pyproject.toml.

Some workarounds belong with the code that they serve:

- `simulation.draws.threefry` writes out the random number generator, which is a loop in JAX.
- `numerics.linalg.tridiagonal` replaces JAX's tridiagonal solver, which can hang.
- `core.batching.any_member` keeps a `lax.cond` from running both branches under `jax.vmap`.
- `instruments.schedule.Flows.padded` pads a short axis to a length that XLA vectorises.
- `core.one_kernel` has a small program compiled whole, so that it stays on one thread.
- `core.programs` chooses the compiler's options.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from jaxtyping import PyTree


@functools.partial(jax.jit, inline=True)
def larger(a: ArrayLike, b: ArrayLike) -> Array:
    """`jnp.maximum`, for where a derivative passes through it. Ties and NaNs behave as in JAX.

    JAX 0.10 needs this. Its `jnp.maximum` finds the derivative by asking which operand equals the
    result. XLA may work an operand out twice, once with a fused multiply-add, and then neither
    does: the derivative is silently zero. Comparing the operands with each other is safe. JAX 0.12
    does that itself, so there this is harmless but not needed.
    """
    a, b = jnp.asarray(a), jnp.asarray(b)
    return jnp.where(a > b, a, jnp.where(a < b, b, (a + b) / 2))


@functools.partial(jax.jit, inline=True)
def smaller(a: ArrayLike, b: ArrayLike) -> Array:
    """`jnp.minimum`, with a safe derivative. `larger` says why, and which versions need it."""
    a, b = jnp.asarray(a), jnp.asarray(b)
    return jnp.where(a < b, a, jnp.where(a > b, b, (a + b) / 2))


def clamped(x: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Array:
    """`jnp.clip`, with the safe derivatives of `larger` and `smaller`."""
    return smaller(larger(x, lower), upper)


def stored(x: Array) -> Array:
    """x itself, but computed only once.

    On a CPU, XLA recomputes a cheap array in every kernel that uses it, but it stores a quotient.
    So this divides by a 1 that the compiler cannot see through. JAX 0.10 and 0.12 both need it.
    On 0.10 it also stops exp(x)·exp(x) from being rewritten as one more exponential. And it keeps
    the last bit of a float32 normal from depending on which kernel uses it.
    """
    return x / jnp.where(jnp.isnan(x), 2, 1).astype(x.dtype)


def zero_padded(x: Array, width: int) -> Array:
    """x with so many zeros at each end of its last axis, for a loop that takes shifted slices.

    On a CPU, XLA pads number by number, but it concatenates by copying blocks, in half the time.
    The barrier keeps it from rewriting the concatenation. JAX 0.10 and 0.12 both need this.
    """
    zeros = jnp.zeros_like(x[..., :width])
    return lax.optimization_barrier(jnp.concatenate([zeros, x, zeros], axis=-1))


def reduced_together(
    summed: Sequence[Array] = (), maximised: Sequence[Array] = ()
) -> tuple[Array, ...]:
    """The sum of each of the first arrays, and the maximum of each of the others, on the last axis.

    On a CPU, XLA gives each reduction of a batch to a library, and so must first store its
    operand. Several at once become one loop instead, which also computes the operands. That is many
    times faster if they are cheap, with JAX 0.10 and 0.12.
    """
    operations = (lax.add,) * len(summed) + (lax.max,) * len(maximised)
    operands = (*summed, *maximised)
    last_axis = operands[0].ndim - 1
    starts = [0] * len(summed) + [-np.inf] * len(maximised)

    def combined(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(each(a, b) for each, a, b in zip(operations, left, right, strict=True))

    return lax.reduce(operands, tuple(np.array(starts, operands[0].dtype)), combined, [last_axis])


@jax.custom_jvp
def summed_together(*arrays: Array) -> tuple[Array, ...]:
    """Sums by `reduced_together`, whose derivatives are plain sums and so compile quickly."""
    return reduced_together(arrays)


@summed_together.defjvp
def _summed_together_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> PyTree:
    return summed_together(*primals), tuple(each.sum(axis=-1) for each in tangents)


def also_reading(terms: Array, result: Array) -> Array:
    """The `result` of some sums over `stored` terms, as a second reader of those terms.

    JAX 0.12 moves an array that has one reader into that reader's loop, even if it is a quotient.
    An exponential in the loop of a sum is not vectorised.
    """
    return jnp.where(terms[..., 0] < terms[..., 0], 0, result)


@jax.custom_jvp
def quick_sum(terms: Array) -> Array:
    """The sum on the last axis, with the negative and the positive terms `summed_together`."""
    terms = stored(terms)
    parts = summed_together(jnp.where(terms < 0, terms, 0), jnp.where(terms < 0, 0, terms))
    return also_reading(terms, parts[0] + parts[1])


quick_sum.defjvp(lambda primals, tangents: (quick_sum(*primals), tangents[0].sum(axis=-1)))


def spread_like(tangent: Array, like: Array) -> Array:
    """A tangent broadcast to the shape of `like`, in such a way that its adjoint is a plain sum.

    On a CPU, XLA's library for sums also takes over the arithmetic that leads to them, which it
    does slowly on a short axis. It stops at a `where`, with JAX 0.10 and 0.12.
    """
    if jnp.shape(tangent) == like.shape:
        return tangent
    return jnp.where(like < like, 0, tangent)


def inside_the_loop(constants: PyTree, carried: Array) -> PyTree:
    """A loop's constants, tied to a value that it carries, so that no work on them is hoisted.

    XLA moves such work in front of the loop, where each of its results is a pass over the batch.
    If the loop usually runs once, that costs more than it saves, with JAX 0.10 and 0.12.
    """
    return lax.optimization_barrier((constants, carried))[0]


def matmul(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """A matrix product in full precision. Every version of JAX needs this, by design.

    By default a recent GPU rounds float32 factors to ten bits.
    """
    return jnp.matmul(a, b, precision="highest")  # noqa: TID251


@jax.custom_jvp
def row_times(row: Array, matrix: Array) -> Array:
    """row·matrix, in a form that compiles quickly on a CPU, for a fit's inner loops.

    XLA generates code for each product with one vector, which takes as long to compile as five
    kernels. With a further row of zeros, the product goes to a library instead. That doubles the
    work of the value, but not of its derivatives. JAX 0.10 and 0.12 both need this.
    """
    if row.ndim > 1:
        return matmul(row, matrix)
    return matmul(jnp.pad(row[None], [(0, 1), (0, 0)]), matrix)[0]


def _row_times_jvp(
    primals: tuple[Array, Array], tangents: tuple[PyTree, PyTree]
) -> tuple[Array, Array]:
    (row, matrix), (d_row, d_matrix) = primals, tangents
    pairs = (d_row, matrix), (row, d_matrix)
    terms = (matmul(*pair) for pair in pairs if not any(isinstance(x, SymbolicZero) for x in pair))
    return row_times(row, matrix), functools.reduce(jnp.add, terms)


row_times.defjvp(_row_times_jvp, symbolic_zeros=True)


FunctionT = TypeVar("FunctionT", bound=Callable[..., object])

SCANS_DROP_RULES = tuple(map(int, jax.__version__.split(".")[:2])) < (0, 12)
"""JAX 0.10 needs `keeping_its_rule`, and 0.12 does not. 0.11 is untried, and so is guarded."""


def keeping_its_rule(function: FunctionT) -> FunctionT:
    """Guard a `jax.custom_jvp` function whose own body would give a wrong derivative.

    When JAX 0.10 takes a gradient through `lax.scan`, it replaces such a function by its body, so a
    second derivative silently ignores the rule. It leaves a `jax.checkpoint` whole, and this one
    recomputes nothing. The rule must itself call the guarded function.

    A checkpoint fails on a complex intermediate, as in a Fourier inversion, which it tries to round
    with `reduce_precision`. The `jax.jit` inside it hides the intermediates.
    """
    if not SCANS_DROP_RULES:
        return function
    policy = jax.checkpoint_policies.everything_saveable
    return cast(FunctionT, jax.checkpoint(jax.jit(function), prevent_cse=False, policy=policy))
