"""Sobol points with Owen's nested scrambling, by hashing (Burley 2020).

Digits are kept in reverse order, since the hash lets each bit depend only on those below it.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MAX_DIMENSIONS = 128
"""Later ones are too poorly spread, in pairs, to be better than random numbers."""


@functools.cache
def _directions(dimensions: int, digits: int) -> np.ndarray:
    """SciPy's direction numbers, of shape `(digits, dimensions)`."""
    from scipy.stats import qmc  # slow to import

    sequence, found = qmc.Sobol(dimensions, scramble=False, bits=32), []
    sequence.random(1)
    for digit in range(digits):
        # In Gray code, point 2ⁿ⁺¹ − 1 is the n-th direction alone.
        if digit:
            sequence.fast_forward(2**digit - 1)
        found.append(_reversed((sequence.random(1)[0] * 2**32).astype(np.uint32)))
    return np.stack(found)


def _reversed(x: Any) -> Any:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = (x >> shift) & mask | (x & mask) << shift
    return x >> 16 | x << 16


class Scrambled:
    """Points in blocks of `size` paths. Path n is point n // copies, in scrambling n % copies."""

    def __init__(self, key: Array, dimensions: int, copies: int, size: int, blocks: int) -> None:
        points = size // copies
        directions = _directions(dimensions, max(blocks * points - 1, 1).bit_length())
        fine, self._coarse = np.split(directions, [points.bit_length() - 1])
        first = np.zeros((dimensions, 1), np.uint32)
        for direction in fine:
            first = np.concatenate([first, first ^ direction[:, None]], axis=1)
        self._first = np.repeat(first, copies, axis=1)
        self._seeds = jnp.tile(jax.random.bits(key, (dimensions, copies), jnp.uint32), points)

    def bits(self, block: Array) -> Array:
        """32 of each coordinate: `[dimension, path]`."""

        def add_digit(state: tuple[Array, Array], direction: Any) -> tuple[Any, None]:
            x, rest = state
            return (x ^ direction * (rest & 1), rest >> 1), None

        zero = jnp.zeros_like(block, shape=len(self._first))
        x = self._first ^ lax.scan(add_digit, (zero, block), self._coarse)[0][0][:, None]
        # The Laine-Karras permutation, with the constants of psychopath.io's "better LK hash".
        x ^= x * np.uint32(0x3D20ADEA)
        x = (x + self._seeds) * (self._seeds >> 16 | 1)
        x ^= x * np.uint32(0x05526C56)
        x ^= x * np.uint32(0x53A22864)
        return _reversed(x)
