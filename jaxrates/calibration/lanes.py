"""Loops over many markets, in which none waits for the slowest.

Under `jax.vmap`, a loop takes as many steps for every member as the slowest one needs. Fits to a
yield curve need from 2 steps to 40, so most of that work would be thrown away. Here a large batch
shares a few lanes instead. Each turn steps the members that are in them, and a member that finishes
hands its lane to the next in the queue.

Both functions are written for one market, and differ from their plain forms only under `jax.vmap`.
Neither can be differentiated, so they belong under `stop_gradient`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int, PyTree

_State = TypeVar("_State")
_Arrays: TypeAlias = dict[int, Array]
"""Some of the arrays that a function closes over, by their places among all of them."""


class _Lanes(NamedTuple):
    states: Float[Array, "members numbers"]  # each starts with whether it is unfinished
    members: Int[Array, " lanes"]  # past the end for an idle lane, whose work is thrown away
    served: Int[Array, ""]  # how many places in the queue have been given a lane


def while_loop_in_lanes(
    is_unfinished: Callable[[_State], Array],
    advance: Callable[[_State], _State],
    start: _State,
    lanes: int | None,
) -> _State:
    """`lax.while_loop`, which steps so many members of a batch at a time, or all if that is None.

    The state, and what differs between members, is held as floats. So any integers must be small.
    """
    if lanes is None:
        return lax.while_loop(is_unfinished, advance, start)

    def with_flag(state: _State) -> tuple[Array, _State]:
        return is_unfinished(state), state

    step, closed_over = _laid_bare(lambda state: with_flag(advance(state)), start)

    @jax.custom_batching.custom_vmap
    def loop(arrays: _Arrays, first: PyTree) -> _State:
        return lax.while_loop(lambda now: now[0], lambda now: step(arrays, now[1]), first)[1]

    @loop.def_vmap
    def loop_over_batch(size: int, mapped: PyTree, arrays: _Arrays, first: PyTree) -> PyTree:
        own = {place: array for place, array in arrays.items() if mapped[0][place]}
        axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, mapped[1])
        # A row for each member makes one gather and one scatter serve all of its arrays.
        states, as_state = _as_rows(first, axes, size)
        inputs, as_inputs = _as_rows(own, 0, size)

        def step_row(state: Array, inputs: Array) -> Array:
            return ravel_pytree(step(arrays | as_inputs(inputs), as_state(state)[1]))[0]

        queue = jnp.sort(jnp.where(states[:, 0] > 0, jnp.arange(size), size))
        is_earlier = np.tri(lanes, k=-1, dtype=bool)

        def members_at(places: Array) -> Array:
            return jnp.where(places < size, queue.at[places].get(mode="clip"), size)

        def turn(now: _Lanes) -> _Lanes:
            rows = (table.at[now.members].get(mode="clip") for table in (now.states, inputs))
            stepped = jax.vmap(step_row)(*rows)
            is_free = stepped[:, 0] == 0
            next_in_line = members_at(now.served + jnp.sum(is_earlier & is_free, axis=1))
            return _Lanes(
                now.states.at[now.members].set(stepped, mode="drop"),
                jnp.where(is_free, next_in_line, now.members),
                now.served + jnp.sum(is_free),
            )

        first_turn = _Lanes(states, members_at(jnp.arange(lanes)), jnp.asarray(lanes))
        states = lax.while_loop(lambda now: jnp.any(now.members < size), turn, first_turn).states
        _, last = jax.vmap(as_state)(states)
        return last, jax.tree.map(lambda _: True, last)

    return loop(closed_over, with_flag(start))


def call_in_lanes(function: Callable[[], _State], lanes: int | None) -> _State:
    """`function()`, for so many members of a batch at a time, which bounds its memory."""
    if lanes is None:
        return function()
    explicit, closed_over = _laid_bare(function)
    call = jax.custom_batching.custom_vmap(explicit)

    @call.def_vmap
    def call_over_batch(size: int, mapped: PyTree, arrays: _Arrays) -> PyTree:
        own = {place: array for place, array in arrays.items() if mapped[0][place]}
        turns = -(-size // lanes)
        members = np.minimum(np.arange(turns * lanes), size - 1).reshape(turns, lanes)
        one_turn = jax.vmap(lambda own: explicit(arrays | own))
        results = lax.map(one_turn, jax.tree.map(lambda array: array[members], own))
        results = jax.tree.map(lambda x: x.reshape(turns * lanes, *x.shape[2:])[:size], results)
        return results, jax.tree.map(lambda _: True, results)

    return call(closed_over)


def _laid_bare(
    function: Callable[..., PyTree], *example: PyTree
) -> tuple[Callable[..., PyTree], _Arrays]:
    """The function with what it closes over as a new first argument, and the value of that."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)

    @jax.jit  # so that it is traced and batched only once, however often a rule is run
    def explicit(arrays: _Arrays, *arguments: PyTree) -> PyTree:
        closed_over = [arrays[place] for place in range(len(arrays))]
        results = jax.core.eval_jaxpr(jaxpr, closed_over, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, results)

    return explicit, dict(enumerate(traced.consts))


def _as_rows(
    batch: PyTree, axes: PyTree, size: int
) -> tuple[Float[Array, "members numbers"], Callable[[Array], PyTree]]:
    """A row of numbers for each member, and the function that makes a member of a row again."""
    restorers = []

    def as_row(member: PyTree) -> Array:
        row, restore = ravel_pytree(member)
        restorers.append(restore)
        return row

    return jax.vmap(as_row, (axes,), axis_size=size)(batch), restorers[0]
