"""Sums over a sample whose paths are held a section at a time.

A section is many blocks of paths: enough to repay work that all its paths share, and to have a
quantile of its own. Its size does not depend on the device or the mesh, nor does any figure.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxrates.core.sharding import device_count, over_devices
from jaxrates.simulation.discretisation import AbstractDiscretisation, Sample
from jaxrates.simulation.draws import Sampler, map_blocks

SECTION_NUMBERS, _SMALLEST_SECTION, _LARGEST_SECTION = 2**23, 2**12, 2**16
"""A section has room for so many numbers in each array (64 MB), and for paths between these limits.

A larger one needs more memory. A smaller one repeats the work that its paths share more often.
"""


def section_size(sampler: Sampler, rows: int, least: int) -> int:
    """How many paths a section has, if an array has so many `rows` for each. It is whole blocks.

    The paths are shared evenly among the fewest sections that have room for them, so that few are
    simulated in vain. If there are several, each has at least `least`.
    """
    room = min(max(SECTION_NUMBERS // rows, _SMALLEST_SECTION), _LARGEST_SECTION)
    sections = max(min(-(-sampler.paths // room), sampler.paths // least), 1)
    return sampler.block * -(-sampler.blocks // sections)


class Sections:
    """A sampler's paths, in `count` sections of `size`. The last may run on into spare paths."""

    def __init__(self, discretisation: AbstractDiscretisation, sampler: Sampler, size: int) -> None:
        self.discretisation, self.sampler, self.size = discretisation, sampler, size
        self.count, self._blocks = -(-sampler.paths // size), size // sampler.block
        # A lone section is simulated once, however many sums are taken over it.
        self._only = self._simulate(jnp.zeros((), jnp.uint32)) if self.count == 1 else None

    def _simulate(self, section: Array) -> Sample:
        """The paths of the section that has this number. The mesh's devices share its blocks."""
        sampler = self.sampler

        def of_block(block: Array) -> Sample:
            return self.discretisation.run(sampler.draws(block))

        def join(blocks: Float[Array, "blocks dates block *factors"]) -> Array:
            by_date = blocks[: self._blocks].swapaxes(0, 1)
            return by_date.reshape(len(by_date), self.size, *by_date.shape[3:])

        at_once = sampler.at_once_among(self._blocks)
        spare = -self._blocks % (device_count(sampler.mesh) * at_once)
        blocks = section * self._blocks + jnp.arange(self._blocks + spare, dtype=jnp.uint32)
        samples = over_devices(lambda own: map_blocks(of_block, own, at_once), blocks, sampler.mesh)
        return Sample(*map(join, samples))

    def total(self, function: Callable[[Sample, Array], PyTree]) -> PyTree:
        """The sum over the sections of `function(sample, number of its first path)`.

        Reverse mode simulates each of several sections again, so it holds only one at a time.
        """
        if self._only is not None:
            return function(self._only, jnp.zeros((), jnp.uint32))

        @jax.checkpoint
        def of_section(section: Array) -> PyTree:
            return function(self._simulate(section), section * self.size)

        def add(sums: PyTree, section: Array) -> tuple[PyTree, None]:
            return jax.tree.map(jnp.add, sums, of_section(section)), None

        numbers = jnp.arange(self.count, dtype=jnp.uint32)
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_section, numbers[0]))
        return lax.scan(add, zeros, numbers)[0]

    def by_position(
        self, values: Float[Array, "*rows size"], first_path: Array
    ) -> Float[Array, "*rows block"]:
        """A section's sums over the paths at each position in a block, less the spare ones."""
        if self.sampler.paths % self.size:
            numbers = first_path + jnp.arange(self.size, dtype=jnp.uint32)
            values = jnp.where(numbers < np.uint32(self.sampler.paths), values, 0)
        return values.reshape(*values.shape[:-1], self._blocks, self.sampler.block).sum(axis=-2)
