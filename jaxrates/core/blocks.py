"""Many rows through one compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def in_blocks(
    function: Callable[[np.ndarray], Any],
    rows: np.ndarray,
    *,
    size: int,
    done: Callable[[int], None] = lambda count: None,
) -> Any:
    """Join the pytrees that `function` returns for successive blocks of `rows`.

    Each new shape would compile again, so the last block is filled up by repeating its final row.
    `done` is told how many rows each block added.
    """
    parts = []
    for start in range(0, len(rows), size):
        block = rows[np.minimum(np.arange(start, start + size), len(rows) - 1)]
        parts.append(jax.device_get(function(block)))
        done(min(size, len(rows) - start))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(rows)], *parts)
