"""Many rows through one compiled program, a block at a time.

Each new shape would compile again, so the last block is filled up to the size of the others. These
loops run around a program. `map_batch` has the one that runs inside a program.
"""

from collections.abc import Callable, Iterable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree


def in_turn(
    function: Callable[[np.ndarray], PyTree],
    count: int,
    size: int,
    xp: ModuleType,
    each: Callable[..., Iterable[PyTree]] = map,
) -> PyTree:
    """Stack the function's results for each block of row numbers. The last runs past `count`.

    `xp` is NumPy on the host. It is `jax.numpy` inside a transformation, where the loop is a scan.
    On the host, `each` stands for `map`, as `on_cores` can.
    """
    blocks = np.arange(count + -count % size).reshape(-1, size)
    if xp is jnp and len(blocks) > 1:
        return lax.map(jax.checkpoint(function), blocks)
    results = (each if xp is np else map)(function, blocks)
    return jax.tree.map(lambda *parts: xp.stack(parts), *results)


def in_blocks(
    function: Callable[[np.ndarray], PyTree],
    rows: np.ndarray,
    *,
    size: int,
    done: Callable[[int], None] = lambda count: None,
) -> PyTree:
    """Join the pytrees that `function` returns for successive blocks of `rows`, on the host.

    The last block is filled up by repeating its final row. `done` is told how many rows each added.
    """

    def of_block(numbers: np.ndarray) -> PyTree:
        results = jax.device_get(function(rows[np.minimum(numbers, len(rows) - 1)]))
        done(int(np.sum(numbers < len(rows))))
        return results

    stacked = in_turn(of_block, len(rows), size, np)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: len(rows)], stacked)
