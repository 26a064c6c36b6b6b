"""What every method returns: functions of the state, which are pytrees of the tables they read."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int, PyTree

from jaxrates.core.devices import by_platform
from jaxrates.instruments.schedule import Schedule
from jaxrates.simulation.bonds import OfStates

NO_DECISION = -1.0
"""The exercise gain on a date that has passed, or that only pads a schedule."""


class Decisions(NamedTuple):
    """The dates on which a party may end the contract, in the order in which they are taken.

    Where two parties share a date, the one who prevails is first.

    Attributes:
        party: each decision's index in the schedule's `exercises`.
        number: the index of its date in that exercise schedule, or 0 for an American period.
        gain: from states `[decision, path]`, the owner's payoff less its continuation value. It is
            `NO_DECISION` where nobody may decide.
    """

    times: Float[Array, " decisions"]
    party: Int[Array, " decisions"]
    number: Int[Array, " decisions"]
    gain: OfStates


class Ahead(NamedTuple):
    """The part of a contract that is still undecided, at some times and in any state.

    Attributes:
        later: from states `[time, path]`, the value to the holder of all that is decided strictly
            after each time, given that no right has been used. That is both parties' rights, the
            strips' options that are not yet set (in arrears: whose period has not begun), and the
            holding of a claim's amounts that are not yet set. It leaves out the known flows.
        decisions: for the rights of which one date at most is used, or None if there are none.
    """

    later: OfStates
    decisions: Decisions | None


def nothing_ahead() -> Ahead:
    """What lies ahead of a contract that has only known flows."""
    return Ahead(Partial(_zeros), None)


def row_by_row(function: Callable[..., Float[Array, " paths"]], *rows: PyTree) -> Array:
    """`function` of each row of its arguments, as `jax.vmap` would give it.

    A CPU takes the rows in turn, and reverse mode works each out again. All that it needs then
    stays in the cache, which makes a gradient about four times as fast.
    """

    def in_turn(*rows: PyTree) -> Array:
        return lax.map(jax.checkpoint(lambda row: function(*row), prevent_cse=False), rows)

    return by_platform(*rows, cpu=in_turn, accelerator=jax.checkpoint(jax.vmap(function)))


def where_open(is_open: Bool[Array, " decisions"], gain: OfStates) -> OfStates:
    """The `gain` on the dates that are open, and `NO_DECISION` on the others."""
    return Partial(functools.partial(_masked, NO_DECISION), is_open, gain)


def where_ahead(is_ahead: Bool[Array, " times"], later: OfStates) -> OfStates:
    """The value of what is `later` at the times that have anything ahead, and 0 at the others."""
    return Partial(functools.partial(_masked, 0.0), is_ahead, later)


def with_its_sign(schedule: Schedule, later: OfStates) -> OfStates:
    """`later`, but never against a party that owns every option, as an approximation may be."""
    if schedule.path is not None:
        return later
    owners = jnp.stack([jnp.asarray(each.owner) for each in schedule.exercises])
    return Partial(_with_sign, jnp.all(owners > 0), jnp.all(owners < 0), later)


def _zeros(x: Array) -> Float[Array, "times paths"]:
    return jnp.zeros_like(x, shape=x.shape[:2])


def _masked(otherwise: float, is_kept: Array, of: OfStates, x: Array) -> Float[Array, "rows paths"]:
    return jnp.where(is_kept[:, None], of(x), otherwise)


def _with_sign(is_long: Array, is_short: Array, later: OfStates, x: Array) -> Array:
    value = later(x)
    return jnp.where(is_long & (value < 0) | is_short & (value > 0), 0, value)
