"""Several instruments that count as one case, as a market's quotes or a netting set do."""

from collections.abc import Callable
from typing import Any, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrates.core.batching import stack
from jaxrates.core.inputs import check_type
from jaxrates.core.value import Value, map_leaves, nested, numbers
from jaxrates.instruments.contract import AbstractInstrument


class _Assortment(eqx.Module):
    """Instruments of several kinds: a batch of each, and where each stands among them."""

    groups: tuple[AbstractInstrument, ...]
    order: tuple[int, ...] = eqx.field(static=True)


def _gather(name: str, instruments: Any) -> Any:
    """Turn a list of instruments into batches whose last axis runs over the list."""
    if not isinstance(instruments, list | tuple):
        return instruments
    if not instruments:
        raise ValueError(f"{name} must not be empty.")
    places: dict[Any, list[int]] = {}
    for index, instrument in enumerate(instruments):
        check_type(f"{name}[{index}]", instrument, AbstractInstrument, "an instrument")
        places.setdefault(jax.tree.structure(instrument), []).append(index)
    stacks = (stack(instruments[i] for i in indices) for indices in places.values())
    groups = tuple(map_leaves(lambda x, rank: jnp.moveaxis(x, 0, -1 - rank), s) for s in stacks)
    order = np.argsort(np.concatenate(list(places.values())))
    return groups[0] if len(groups) == 1 else _Assortment(groups, tuple(order.tolist()))


def instruments_field() -> Any:
    return nested(AbstractInstrument, _Assortment, expected="instruments", rank=1, convert=_gather)


@dataclass_transform(field_specifiers=(eqx.field, numbers, nested, instruments_field))
class AbstractCollection(Value):
    """Its `instruments` are given as a list, or as a batch whose last axis runs over them."""

    instruments: eqx.AbstractVar[Any]

    def line_up(self) -> int:
        """During construction, give every leaf that last axis, and say how long it is."""
        if isinstance(self.instruments, _Assortment):
            return len(self.instruments.order)
        count = shape[-1] if (shape := self.instruments.batch_shape) else 1

        def along_the_list(leaf: Array, rank: int) -> Array:
            own, core = leaf.shape[: leaf.ndim - rank], leaf.shape[leaf.ndim - rank :]
            return jnp.broadcast_to(leaf, (*own[:-1], count, *core))

        self.instruments = map_leaves(along_the_list, self.instruments)
        return count

    def groups(self) -> tuple[Any, ...]:
        mixed = isinstance(self.instruments, _Assortment)
        return self.instruments.groups if mixed else (self.instruments,)

    def in_order(self, figures: list[Array]) -> Array:
        """Join a figure for each member of each group, in the order of the list."""
        if isinstance(self.instruments, _Assortment):
            return jnp.concatenate(figures)[np.array(self.instruments.order)]
        return figures[0]

    def by_group(self, figures: Array) -> list[Array]:
        """The inverse of `in_order`."""
        if not isinstance(self.instruments, _Assortment):
            return [figures]
        sizes = [len(jax.tree.leaves(group)[0]) for group in self.groups()]
        return jnp.split(figures[np.argsort(self.instruments.order)], np.cumsum(sizes)[:-1])

    def each(self, function: Callable[[Any], Array]) -> Array:
        return self.in_order([jax.vmap(function)(group) for group in self.groups()])
