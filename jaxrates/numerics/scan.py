"""A scan whose gradient does not keep every step."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

SHORT = 32
"""A scan of no more steps than this keeps them all."""


def _blocks(count: int) -> tuple[int, int]:
    """The size of a block, and how many more items would fill the last."""
    root = math.isqrt(count)
    size = min(range(root, 2 * root), key=lambda size: -count % size)
    return size, -count % size


def padding_for(count: int) -> int:
    """How many idle items to add so that no step of the scan needs to be masked."""
    return next(n for n in range(count) if count + n <= SHORT or not _blocks(count + n)[1])


def checkpointed_scan(
    step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, items: Any, *, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan`, run in about √n blocks that reverse mode recomputes one at a time."""
    count = len(jax.tree.leaves(items)[0])
    if count <= SHORT:
        return lax.scan(step, carry, items, reverse=reverse)
    size, extra = _blocks(count)

    def split(leaf: Any) -> Any:
        padded = jnp.pad(leaf, [(0, extra)] + [(0, 0)] * (leaf.ndim - 1), mode="edge")
        return padded.reshape(-1, size, *leaf.shape[1:])

    def guarded(carry: Any, item: Any) -> tuple[Any, Any]:
        new, result = step(carry, item[1])
        if extra:
            new = jax.tree.map(lambda new, old: jnp.where(item[0], new, old), new, carry)
        return new, result

    @jax.checkpoint
    def block(carry: Any, items: Any) -> tuple[Any, Any]:
        return lax.scan(guarded, carry, items, reverse=reverse)

    real = (jnp.arange(count + extra) < count).reshape(-1, size)
    carry, results = lax.scan(block, carry, (real, jax.tree.map(split, items)), reverse=reverse)
    return carry, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)
