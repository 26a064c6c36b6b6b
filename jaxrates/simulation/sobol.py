"""Sobol points with Owen's nested scrambling, by hashing (Burley 2020).

Digits are kept in reverse order, since the hash lets each bit depend only on those below it.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

MAX_DIMENSIONS = 1024


@functools.cache
def _directions(dimensions: int, digits: int) -> np.ndarray:
    """Joe and Kuo's (2008) direction numbers, of shape `(digits, dimensions)`."""
    from scipy.stats import qmc  # slow to import

    sequence, found = qmc.Sobol(dimensions, scramble=False, bits=32), []
    sequence.random(1)
    for digit in range(digits):
        # In Gray code, point 2ⁿ⁺¹ − 1 is the n-th direction alone.
        if digit:
            sequence.fast_forward(2**digit - 1)
        found.append(_reversed((sequence.random(1)[0] * 2**32).astype(np.uint32)))
    return np.stack(found)


def _reversed(x: Array) -> Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = (x >> shift) & mask | (x & mask) << shift
    return x >> 16 | x << 16


def scrambled(numbers: Array, count: int, seeds: Array) -> Array:
    """32 bits of each of the points with these `numbers`, which are below `count`.

    `seeds` has shape `(dimensions, copies)`, and the result `(dimensions, points, copies)`.
    """
    directions = _directions(len(seeds), max(count - 1, 1).bit_length())
    chosen = numbers >> jnp.arange(len(directions), dtype=jnp.uint32)[:, None] & 1
    x = jnp.bitwise_xor.reduce(directions[:, :, None] * chosen[:, None], axis=0)[..., None]
    seeds = seeds[:, None]
    # These constants are Vegdahl's (2021), for the permutation of Laine and Karras (2011).
    x ^= x * np.uint32(0x3D20ADEA)
    x = (x + seeds) * (seeds >> 16 | 1)
    x ^= x * np.uint32(0x05526C56)
    x ^= x * np.uint32(0x53A22864)
    return _reversed(x)
