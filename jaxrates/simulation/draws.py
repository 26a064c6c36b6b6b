"""The random numbers of each path, which depend on the key and the path's number alone.

So paths can be drawn in blocks, on any number of devices, or again for a gradient, and stay the
same. There are three ways of sampling:

- "plain": normal k of path n is Φ⁻¹ of the counter-based generator Threefry at (n, k).
- "antithetic": paths 2n and 2n + 1 take z and −z, where z is plain path n's.
- "sobol": randomised quasi-Monte Carlo, by scrambled Sobol points on a Brownian bridge.

Threefry is from J. Salmon, M. Moraes, R. Dror and D. Shaw, "Parallel random numbers: as easy as
1, 2, 3", Proceedings of SC11, 2011.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Float, PyTree, UInt32

from jaxrates.core.memory import blocks_for_device
from jaxrates.core.sharding import device_count, over_devices
from jaxrates.numerics.workarounds import stored
from jaxrates.simulation import sobol
from jaxrates.simulation.bridge import Bridge

Sampling: TypeAlias = Literal["sobol", "antithetic", "plain"]
_Values = TypeVar("_Values", Array, np.ndarray)

MAX_PATHS = 2**31
"""Paths are numbered in 32 bits, and this leaves room for the spare ones that fill a last block."""

COPIES = 32
"""How many independent scramblings of the Sobol points share the paths.

Their scatter gives the standard error. More would steady that estimate, but leave each with fewer
points, and so with less of the gain over plain sampling.
"""

MAX_SOBOL_PATHS = COPIES * 2**sobol.NUMBERED_DIGITS
"""How many paths `numbered` can draw from Sobol's points."""

_INTEGRAL_DIMENSIONS = 16
"""How many of a path's normals for ∫r dt are Sobol's. They matter only where steps are few."""

_CACHED_NUMBERS, _SMALLEST_BLOCK, _LARGEST_BLOCK = 2**17, 512, 4096
"""A block aims to hold so many normals (512 KiB), with its paths between these two limits.

They are tuned for speed: a larger block leaves a processor's cache, and a smaller one spends more
of its time in the overhead of each step. An accelerator takes many blocks side by side, and not
larger ones, since a block's size also decides the groups of paths behind a standard error.
"""

_PATH_KEYS = 2
"""The purpose of the `stream` from which each path's own key comes."""

_FIRST_INTEGRAL_COUNTER = 2**31
"""The normals for ∫r dt within the steps take Threefry's counters from here on.

The states' normals count up from zero and never get so far, so the two streams are independent.
"""

LARGEST_NORMAL = 5.42
"""No normal that is drawn here is larger in size."""

# The constants of Threefry-2x32, from the paper.
_KEY_PARITY = 0x1BD11BDA
_ODD_ROTATIONS, _EVEN_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


class Draws(NamedTuple):
    """The random numbers of a block of paths.

    Attributes:
        normals: standard normals, with a last axis of Brownian motions if there are several.
        keys: a random key for each path, for a scheme that needs more than normals.
        key, numbers: the whole sample's key and these paths' numbers, if there is a key.
        for_integrals: the `integral_normals`, unless they are left to the key.
    """

    normals: Float[Array, "steps paths *factors"]
    keys: Array | None
    key: Array | None = None
    numbers: UInt32[Array, " paths"] | None = None
    for_integrals: Float[Array, "steps paths"] | None = None

    @classmethod
    def of(cls, normals: Array, key: Array | None, numbers: Array) -> "Draws":
        """These normals, for the paths that have these `numbers` in the sample of this key."""
        if key is None:
            return cls(normals, None)
        return cls(normals, path_keys(key, numbers), key, numbers)

    def integral_normals(self) -> Float[Array, "steps paths"] | None:
        """One more independent normal for each step of each path, or None if there is no key."""
        if self.for_integrals is not None or self.key is None or self.numbers is None:
            return self.for_integrals
        counters = _FIRST_INTEGRAL_COUNTER + np.arange(len(self.normals), dtype=np.uint32)[:, None]
        return _normals(threefry(jax.random.key_data(self.key), self.numbers, jnp.array(counters)))


def stream(key: Array, purpose: int = 0) -> Array:
    """A Threefry key made from a key of any kind. Each `purpose` gives an independent one."""
    words = jax.random.bits(jax.random.fold_in(key, purpose), (2,), jnp.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def block_size(paths: int, cost: int) -> int:
    """How many paths to draw at once, if each needs `cost` normals. It is a power of two."""
    in_cache = min(max(_CACHED_NUMBERS // cost, _SMALLEST_BLOCK), _LARGEST_BLOCK)
    holding_all = max(2 ** (paths - 1).bit_length(), 2 * COPIES)
    return min(2 ** int(math.log2(in_cache)), holding_all)


def side_by_side(blocks: int, block: int, cost: int) -> int:
    """How many of so many blocks to draw at once, if each path needs `cost` normals."""
    return blocks_for_device(blocks, block * cost / _CACHED_NUMBERS)


def map_blocks(function: Callable[[Array], PyTree], blocks: Array, at_once: int) -> PyTree:
    """Stack `function` of each block's number, in turns of `at_once`, which divides their count."""
    return lax.map(function, blocks, batch_size=None if at_once == 1 else at_once)


def path_keys(key: Array, numbers: UInt32[Array, " paths"]) -> Array:
    """A random key for each of the paths that have these numbers."""
    return jax.vmap(jax.random.fold_in, (None, 0))(stream(key, _PATH_KEYS), numbers)


def independent(key: Array, numbers: Array, steps: int, factors: int = 1) -> Draws:
    """Independent draws for the paths that have these `numbers`, from a key that `stream` made."""
    counters = jnp.arange(steps * factors, dtype=jnp.uint32)[:, None]
    normals = _normals(threefry(jax.random.key_data(key), numbers, counters))
    return Draws.of(_by_factor(normals, factors), key, numbers)


def numbered(
    key: Array, sampling: Sampling, numbers: Array, lengths: Array, factors: int = 1
) -> Draws:
    """The draws of the paths that have these `numbers`, on steps of these `lengths`.

    The normals for ∫r dt are sampled in the same way as the states', since these paths' discount
    factors are kept. Beyond `MAX_SOBOL_PATHS`, Sobol's are NaN.
    """
    steps = len(lengths)
    plain = independent(key, numbers // 2 if sampling == "antithetic" else numbers, steps, factors)
    if sampling == "plain":
        return plain
    for_integrals = plain.integral_normals()
    assert for_integrals is not None
    if sampling == "antithetic":
        signs = jnp.where(numbers % 2, -1, 1).astype(for_integrals.dtype)
        normals = plain.normals * (signs if factors == 1 else signs[:, None])
        return Draws.of(normals, key, numbers)._replace(for_integrals=for_integrals * signs)

    for_states = min(steps * factors, sobol.MAX_DIMENSIONS)
    dimensions = for_states + min(steps, _INTEGRAL_DIMENSIONS)
    even = _normals(sobol.bits_of(stream(key), dimensions, COPIES, numbers))
    even = stored(jnp.where(numbers < MAX_SOBOL_PATHS, even, jnp.nan))
    bridge = Bridge.over(lengths)
    normals = _on_the_bridge(bridge, even[:for_states], key, numbers, factors)
    for_integrals = for_integrals.at[: dimensions - for_states].set(even[for_states:])
    return Draws.of(normals, key, numbers)._replace(for_integrals=bridge(for_integrals))


def _on_the_bridge(
    bridge: Bridge, leading: Array, key: Array, numbers: Array, factors: int
) -> Float[Array, "steps paths *factors"]:
    """The steps' normals, from Sobol's `leading` ones and pseudo-random ones for finer details."""
    if finest := len(bridge.weights) * factors - len(leading):
        leading = jnp.concatenate([leading, independent(key, numbers, finest).normals])
    return bridge(_by_factor(leading, factors))


def _by_factor(rows: Array, factors: int) -> Array:
    """From `[step × factor, path]` to `[step, path, factor]`. One factor has no last axis."""
    return rows if factors == 1 else rows.reshape(-1, factors, rows.shape[-1]).swapaxes(1, 2)


def threefry(key: Array, first: Array, second: Array) -> Array:
    """The first word of Threefry-2x32 with 20 rounds, for each pair of counters.

    Written out, it is one pass over memory. JAX's own is a loop on a CPU, and JAX 0.10 cannot
    compile its faster Philox for several devices.
    """
    words = key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY
    a, b = first + words[0], second + words[1]
    for group in range(1, 6):  # of four rounds, after which the key is added in again
        for rotation in _ODD_ROTATIONS if group % 2 else _EVEN_ROTATIONS:
            a = a + b
            b = ((b << rotation) | (b >> (32 - rotation))) ^ a
        a, b = a + words[group % 3], b + words[(group + 1) % 3] + group
    return a


def _normals(bits: UInt32[Array, " *shape"]) -> Float[Array, " *shape"]:
    """Φ⁻¹(u) = √2·erf⁻¹(2u − 1), where u is the fraction whose binary digits are `bits`.

    They are in single precision, which halves the cost and gives both precisions the same paths.
    The top 24 bits pick one of 2²⁴ equal cells, and u is its middle. So u is never 0 or 1, and no
    normal exceeds 5.42 in size.
    """
    centred = lax.bitcast_convert_type(bits ^ jnp.uint32(1 << 31), jnp.int32)  # bits − 2³¹
    odd = (centred >> 7) | 1  # between −2²⁴ and 2²⁴, so float32 holds it exactly
    return math.sqrt(2) * lax.erf_inv(odd.astype(jnp.float32) * 2.0**-24)


class Sampler:
    """The draws of `paths` paths, a block at a time.

    Args:
        key: one that `stream` made.
        lengths: the length of each step, which the Brownian bridge needs.
        factors: how many Brownian motions drive the model.
        mesh: its devices share the blocks.

    Attributes:
        block: how many paths a block has.
        blocks: how many blocks it takes to hold all the paths.
        at_once: how many of those a device simulates side by side. A CPU takes one.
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
        self.at_once = self.at_once_among(self.blocks)
        if sampling == "sobol":
            dimensions = min(self.steps * factors, sobol.MAX_DIMENSIONS)
            self._points = sobol.Scrambled(stream(key), dimensions, COPIES, self.block, self.blocks)
            self._bridge = Bridge.over(lengths)

    def at_once_among(self, blocks: int) -> int:
        """How many blocks a device simulates side by side, if the mesh shares so many."""
        share = -(-blocks // device_count(self.mesh))
        return side_by_side(share, self.block, self.steps * self.factors)

    def each_block(self, function: Callable[[Array], PyTree]) -> PyTree:
        """Call `function` on each device's share of the block numbers, and join the results.

        Spare blocks are added at the end, so that the devices have equal shares of whole turns.
        """
        spare = -self.blocks % (device_count(self.mesh) * self.at_once)
        return over_devices(function, jnp.arange(self.blocks + spare), self.mesh)

    def numbers(self, block: Array) -> Array:
        """The numbers of a block's paths. Those of the last block may run on past `paths`."""
        return block.astype(jnp.uint32) * self.block + jnp.arange(self.block, dtype=jnp.uint32)

    def draws(self, block: Array) -> Draws:
        """The random numbers of the block that has this number."""
        numbers = self.numbers(block)
        if self.sampling == "plain":
            return independent(self.key, numbers, self.steps, self.factors)
        if self.sampling == "antithetic":
            half = independent(self.key, numbers[::2] // 2, self.steps, self.factors).normals
            normals = jnp.stack([half, -half], axis=2).reshape(
                self.steps, self.block, *half.shape[2:]
            )
        else:
            leading = _normals(self._points.bits(block.astype(jnp.uint32)))
            normals = _on_the_bridge(self._bridge, leading, self.key, numbers, self.factors)
        return Draws.of(normals, self.key, numbers)

    def by_group(self, values: _Values) -> _Values:
        """The sums of a block's values over groups of paths that are independent of one another.

        A group is one Sobol scrambling, one antithetic pair, or one plain path.
        """
        if self.sampling == "sobol":
            return values.reshape(-1, COPIES).sum(axis=0)
        return values.reshape(-1, 2).sum(axis=1) if self.sampling == "antithetic" else values
