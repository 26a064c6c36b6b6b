"""Running a function over all of a sampler's paths, with one block of them in memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrates.numerics.special import epsilon
from jaxrates.simulation.draws import Draws, Sampler


def average(
    function: Callable[[Draws], Array], sampler: Sampler, zero: Array
) -> tuple[Array, Array]:
    """The mean of a number on each path, and its standard error, from the groups' scatter."""

    @jax.checkpoint
    def sums_of(block: Array) -> Array:
        wanted = sampler.numbers(block) < np.uint32(sampler.paths)
        return sampler.by_group(jnp.where(wanted, function(sampler.draws(block)), 0))

    def add(sums: Array, block: Array) -> tuple[Array, None]:
        return sums + sums_of(block), None

    zeros = sampler.by_group(jnp.zeros_like(zero, shape=sampler.block))
    sums = sampler.each_block(lambda blocks: lax.scan(add, zeros, blocks)[0][None])
    return _summary(sums.sum(axis=0), sampler)


def mean_and_error(values: Array, sampler: Sampler) -> tuple[Array, Array]:
    """The same for each row of the values that `collect` gives."""

    def of_row(row: Array) -> tuple[Array, Array]:
        blocks = jnp.pad(row, (0, -sampler.paths % sampler.block)).reshape(-1, sampler.block)
        return _summary(sampler.by_group(blocks.sum(axis=0)), sampler)

    return jax.vmap(of_row)(values)


def _summary(sums: Array, sampler: Sampler) -> tuple[Array, Array]:
    whole, rest = divmod(sampler.paths, sampler.block)
    counts = sampler.by_group(whole + (np.arange(sampler.block) < rest)).astype(sums.dtype)
    mean = sums.sum() / float(sampler.paths)
    scatter = jnp.sum((sums - counts * mean) ** 2 / np.maximum(counts, 1))
    variance = scatter / ((int(np.count_nonzero(counts)) - 1.0) * sampler.paths)
    # Squared errors can be tiny, so only zero itself is guarded.
    error = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
    return mean, error + 4 * epsilon(mean) * (sampler.blocks + sampler.steps) ** 0.5 * jnp.abs(mean)


def collect(function: Callable[[Draws], Any], sampler: Sampler) -> Any:
    """The function's arrays for every path, which is their last axis."""
    one = jax.checkpoint(lambda block: function(sampler.draws(block)))

    def join(blocks: Array) -> Array:
        return jnp.moveaxis(blocks, 0, -2).reshape(*blocks.shape[1:-1], -1)[..., : sampler.paths]

    return jax.tree.map(join, sampler.each_block(lambda blocks: lax.map(one, blocks)))
