"""A workaround for XLA on a CPU: a small program, with all its loops, compiled as one kernel.

XLA hands the kernels of a program to several threads whenever more than eight are ready. In a long
chain of small ones, waking those threads takes longer than the work. XLA avoids that for the very
smallest loops, by marking them as a "small call". Here the whole program gets that mark.

JAX 0.10 and 0.12 both gain, and later versions do not get the mark until they have been tried.
tests/core/test_one_kernel.py shows whether XLA still heeds it.
"""

import functools
import re
from collections.abc import Callable

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import PyTree

from jaxrates.core.arrays import AnyArray

_NEEDS_A_KERNEL_OF_ITS_OWN = re.compile(
    r"hlo\.(custom_call|composite|dot|convolution|scatter|sort|top_k|fft|cholesky|triangular|rng"
    r"|all_|collective_|partition_id|replica_id|send|recv)|sdy\."
)
"""Operations that call a library or another device, which XLA cannot do from inside a kernel."""


def as_one_kernel(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The function with the mark. It must not be compiled unless it `fits_in_one_kernel`."""

    @functools.wraps(function)
    def marked(*leaves: AnyArray) -> PyTree:
        result = jax.jit(function)(*leaves)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return marked


def fits_in_one_kernel(lowered: jax.stages.Lowered) -> bool:
    """Whether a program has only arithmetic, reductions, indexing and control flow."""
    return _NEEDS_A_KERNEL_OF_ITS_OWN.search(lowered.as_text()) is None
