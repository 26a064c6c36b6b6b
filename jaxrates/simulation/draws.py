"""The random numbers of each path, which depend on the key and the path's number alone."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxrates.core.sharding import device_count, over_devices
from jaxrates.simulation import sobol
from jaxrates.simulation.bridge import Bridge

Sampling: TypeAlias = Literal["sobol", "antithetic", "plain"]
MAX_PATHS = 2**31
COPIES = 32
"""Of the Sobol points, each scrambled on its own. Their scatter gives the standard error."""


class Draws(NamedTuple):
    """`normals[step, path]`, and a key for each path, for a scheme that needs more.

    With several factors, the normals have a last axis of those.
    """

    normals: Array
    keys: Array | None


def stream(key: Array, purpose: int = 0) -> Array:
    """A Threefry key, from one of any kind."""
    words = jax.random.bits(jax.random.fold_in(key, purpose), (2,), jnp.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def block_size(paths: int, cost: int) -> int:
    """How many paths fit in the processor's cache, if each needs `cost` numbers."""
    fitting = 2 ** int(math.log2(min(max(2**17 // cost, 512), 4096)))
    return min(fitting, max(2 ** (paths - 1).bit_length(), 2 * COPIES))


def path_keys(key: Array, numbers: Array) -> Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(stream(key, 2), numbers)


def independent(key: Array, numbers: Array, steps: int, factors: int = 1) -> Draws:
    counters = jnp.arange(steps * factors, dtype=jnp.uint32)[:, None]
    normals = _normals(threefry(jax.random.key_data(key), numbers, counters))
    return Draws(_by_factor(normals, factors), path_keys(key, numbers))


def _by_factor(rows: Array, factors: int) -> Array:
    return rows if factors == 1 else rows.reshape(-1, factors, rows.shape[-1]).swapaxes(1, 2)


def threefry(key: Array, first: Array, second: Array) -> Array:
    """The first word of Threefry-2x32 (Salmon and others 2011), for a pair of counters.

    Written out, it is one pass over memory. JAX's own is a loop on a CPU, and JAX 0.10 cannot
    compile its faster Philox for several devices.
    """
    words = key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDA
    a, b = first + words[0], second + words[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a = a + b
            b = (b << turn | b >> 32 - turn) ^ a
        a, b = a + words[group % 3], b + words[(group + 1) % 3] + group
    return a


def _normals(bits: Array) -> Array:
    """In single precision, which halves the cost, and gives both precisions the same paths."""
    odd = lax.bitcast_convert_type(bits ^ jnp.uint32(1 << 31), jnp.int32) >> 7 | 1
    return math.sqrt(2) * lax.erf_inv(odd.astype(jnp.float32) * 2.0**-24)


class Sampler:
    """The draws of `paths` paths, a block at a time, for steps of these `lengths`.

    The devices of a `mesh` share the blocks.
    """

    def __init__(
        self,
        key: Array,
        sampling: Sampling,
        paths: int,
        lengths: Array,
        factors: int = 1,
        mesh: Mesh | None = None,
    ) -> None:
        self.key, self.sampling, self.paths, self.steps = key, sampling, paths, len(lengths)
        self.factors, self.block = factors, block_size(paths, self.steps * factors)
        self.blocks, self.mesh = -(-paths // self.block), mesh
        if sampling == "sobol":
            dimensions = min(self.steps * factors, sobol.MAX_DIMENSIONS)
            self._points = sobol.Scrambled(stream(key), dimensions, COPIES, self.block, self.blocks)
            self._bridge = Bridge.over(lengths)

    def each_block(self, function: Callable[[Array], Any]) -> Any:
        """Join what `function` makes of each device's blocks. Any beyond the last are spare."""
        spare = -self.blocks % device_count(self.mesh)
        return over_devices(function, jnp.arange(self.blocks + spare), self.mesh)

    def numbers(self, block: Array) -> Array:
        """Of its paths. The last block runs on past the paths that were asked for."""
        return block.astype(jnp.uint32) * self.block + jnp.arange(self.block, dtype=jnp.uint32)

    def draws(self, block: Array) -> Draws:
        numbers = self.numbers(block)
        if self.sampling == "plain":
            return independent(self.key, numbers, self.steps, self.factors)
        if self.sampling == "antithetic":
            half = independent(self.key, numbers[::2] // 2, self.steps, self.factors).normals
            normals = jnp.stack([half, -half], axis=2).reshape(
                self.steps, self.block, *half.shape[2:]
            )
        else:
            normals = _normals(self._points.bits(block.astype(jnp.uint32)))
            if finest := self.steps * self.factors - len(normals):
                normals = jnp.concatenate([normals, independent(self.key, numbers, finest).normals])
            normals = self._bridge(_by_factor(normals, self.factors))
        return Draws(normals, path_keys(self.key, numbers))

    def by_group(self, values: Any) -> Any:
        """A block's sums over groups of paths that are independent of one another."""
        if self.sampling == "sobol":
            return values.reshape(-1, COPIES).sum(axis=0)
        return values.reshape(-1, 2).sum(axis=1) if self.sampling == "antithetic" else values
