"""The Monte Carlo mean and its standard error, with one block of paths in memory at a time.

Antithetic pairs and Sobol points are not independent, so the error is estimated by batch means,
from G groups of paths that are (see `Sampler.by_group`). If group g has n_g of the N paths and
their values add up to S_g, then

    mean = Σ S_g / N,    error² = Σ (S_g − n_g·mean)²/n_g / ((G − 1)·N).

Where each group is one path, this is the usual s²/N.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxrates.numerics.special import epsilon
from jaxrates.simulation.draws import COPIES, Draws, Sampler, map_blocks

_ROUNDINGS = 4
"""The rounding error allowed for each step of a path and each block of the sum, in epsilons.

Independent roundings add in quadrature, so the standard error is increased by this × epsilon ×
√(steps + blocks) × |mean|. That matters only where the sampling error all but vanishes, as with no
volatility. The number is a margin and is not derived.
"""


def average(
    function: Callable[[Draws], Float[Array, " paths"]], sampler: Sampler, zero: Array
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The mean of `function` over all the sampler's paths, and its standard error.

    `zero` is a scalar of the function's dtype. Reverse mode draws each block again, so a gradient
    needs no more memory for more paths.
    """

    @jax.checkpoint
    def group_sums(block: Array) -> Array:
        is_wanted = sampler.numbers(block) < np.uint32(sampler.paths)
        return sampler.by_group(jnp.where(is_wanted, function(sampler.draws(block)), 0))

    def add_turn(sums: Array, turn: Array) -> tuple[Array, None]:
        """`turn` is one block's number, or those of several that are simulated side by side."""
        return sums + (jax.vmap(group_sums)(turn).sum(0) if turn.ndim else group_sums(turn)), None

    def on_a_device(blocks: Array) -> Array:
        turns = blocks if sampler.at_once == 1 else blocks.reshape(-1, sampler.at_once)
        return lax.scan(add_turn, zeros, turns)[0][None]

    zeros = sampler.by_group(jnp.zeros_like(zero, shape=sampler.block))
    return _batch_means(sampler.each_block(on_a_device).sum(axis=0), sampler)


def mean_and_error(
    sums: Float[Array, " block"], sampler: Sampler
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The mean and its standard error, from the sum over the paths at each position in a block."""
    return _batch_means(sampler.by_group(sums), sampler)


def deviations(sums: Float[Array, "*rows block"], sampler: Sampler) -> Float[Array, "*rows terms"]:
    """Terms whose squares add up to each mean's squared error, from sums as in `mean_and_error`.

    A linear combination of means has that combination of their terms, so these carry the means'
    correlations. There is one for each of `COPIES` groups of paths, and one for rounding.
    """

    def by_copy(values: Array | np.ndarray) -> Any:
        together = 2 if sampler.sampling == "antithetic" else 1
        return values.reshape(*values.shape[:-1], -1, COPIES, together).sum(axis=(-3, -1))

    counts = by_copy(_paths_by_position(sampler)).astype(sums.dtype)
    mean = sums.sum(axis=-1, keepdims=True) / float(sampler.paths)
    scale = np.maximum(counts, 1) * (int(np.count_nonzero(counts)) - 1.0) * float(sampler.paths)
    scatter = (by_copy(sums) - counts * mean) / np.sqrt(scale)
    return jnp.concatenate([scatter, _rounding(mean, sampler)], axis=-1)


def _paths_by_position(sampler: Sampler) -> np.ndarray:
    """How many of the paths have each position in a block."""
    full_blocks, in_last_block = divmod(sampler.paths, sampler.block)
    return full_blocks + (np.arange(sampler.block) < in_last_block)


def _rounding(mean: Array, sampler: Sampler) -> Array:
    """The allowance for rounding in a mean, with the mean's sign."""
    return _ROUNDINGS * epsilon(mean) * (sampler.blocks + sampler.steps) ** 0.5 * mean


def _batch_means(sums: Float[Array, " groups"], sampler: Sampler) -> tuple[Array, Array]:
    """The mean and its standard error, from the sum over each group of paths."""
    counts = sampler.by_group(_paths_by_position(sampler)).astype(sums.dtype)
    mean, sampling_error = mean_of_groups(sums, counts, sampler.paths)
    return mean, sampling_error + _rounding(jnp.abs(mean), sampler)


def mean_of_groups(
    sums: Float[Array, " groups"], counts: Float[np.ndarray, " groups"], paths: int
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The mean and its sampling error, from independent groups that have so many paths each."""
    mean = sums.sum() / float(paths)
    sum_of_squares = jnp.sum((sums - counts * mean) ** 2 / np.maximum(counts, 1))
    variance = sum_of_squares / ((int(np.count_nonzero(counts)) - 1.0) * paths)
    # A variance can be too tiny for `safe_sqrt`, so only zero itself is guarded.
    return mean, jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))


def collect(function: Callable[[Draws], PyTree], sampler: Sampler) -> PyTree:
    """The arrays that `function` gives for each block, joined along their last axis of paths."""
    of_block = jax.checkpoint(lambda block: function(sampler.draws(block)))

    def join(blocks: Float[Array, "blocks *rows block"]) -> Float[Array, "*rows paths"]:
        return jnp.moveaxis(blocks, 0, -2).reshape(*blocks.shape[1:-1], -1)[..., : sampler.paths]

    stacked = sampler.each_block(lambda blocks: map_blocks(of_block, blocks, sampler.at_once))
    return jax.tree.map(join, stacked)
