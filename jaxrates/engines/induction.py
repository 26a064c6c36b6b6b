"""The one backward induction. It owns payments and exercise, and a grid supplies the steps."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrates.curves.dates import SAME_TIME
from jaxrates.engines.agenda import FLOW, Agenda
from jaxrates.instruments.schedule import Flows, Rights, Schedule
from jaxrates.lattices.base import AbstractGrid
from jaxrates.lattices.boundary import Kink
from jaxrates.numerics.kink import positive_part
from jaxrates.numerics.scan import SHORT, checkpointed_scan
from jaxrates.numerics.special import derivative, epsilon


class _Rolled(NamedTuple):
    """The underlying, for a model that cannot value it in closed form."""

    value: Array  # of the flows from index `first` on
    units: tuple[Array, ...]  # zero bonds that mature with that flow, and perhaps the next
    first: Array


class _State(NamedTuple):
    option: Array  # the rights' value to the holder, with a first axis for the strides
    kinks: tuple[Kink, ...]  # the latest of each group of rights
    rolled: _Rolled | None
    marks: Any  # the expected mark of the stop at which a right is used


class _Visit(NamedTuple):
    point: Any
    stop: Agenda
    payoffs: Any
    marks: Any


def _payoff(rights: Rights, stop: Agenda) -> Flows:
    return rights.payoff(jnp.minimum(stop.number, len(rights.times) - 1), stop.time)


class Induction(NamedTuple):
    """A schedule on a grid that has a point for each stop of the agenda.

    Attributes:
        rolls: whether the underlying is rolled back, and so has its flows on the agenda.
        smooths: whether to correct for the kink that exercise makes.
        strides: for each, the rights are valued with windows open at only every n-th stop.
        payoffs: each group's payoff at each stop, condensed, if that was done beforehand.
    """

    grid: AbstractGrid
    agenda: Agenda
    schedule: Schedule
    rolls: bool
    smooths: bool = True
    strides: tuple[int, ...] = (1,)
    payoffs: Any = None

    def tabulated(self) -> "Induction":
        """With the payoffs condensed for all stops at once, which suits a grid of few stops."""

        def condensed(point: Any, stop: Agenda) -> Any:
            return [self.grid.condense(point, *_payoff(r, stop)) for r in self.schedule.rights]

        return self._replace(payoffs=jax.vmap(condensed)(self.grid.points, self.agenda))

    def values(self) -> tuple[Array, Array | None]:
        """The rights' value for each stride, and the underlying's if it is rolled back."""
        state = self._run(None)
        option = state.option
        for rights, kink in zip(self.schedule.rights, state.kinks, strict=False):
            # A kink on the origin itself is real: no law is averaged over it.
            option -= rights.owner * kink.aged(self.grid.first_diffusion).unsettled
        return self.grid.read(option), state.rolled and self.grid.read(state.rolled.value)

    def chances(self) -> Array:
        """The risk-neutral probability that each group's right is used, at each stop."""
        marks = jnp.zeros(
            (len(self.agenda.time), len(self.schedule.rights)), self.agenda.time.dtype
        )
        return jax.grad(lambda marks: self.grid.read_expectation(self._run(marks).marks))(marks)

    def _run(self, marks: Array | None) -> Any:
        dtype, rights = self.agenda.time.dtype, self.schedule.rights
        zero = jnp.zeros(self.grid.shape, dtype)
        option = jnp.zeros((len(self.strides), *self.grid.shape), dtype)
        ages = jnp.ones((len(self.strides),) + (1,) * zero.ndim, dtype)
        kinks = (Kink(option, option, ages),) * len(rights) * self.smooths
        units = (zero,) * (1 + any(each.settles_later for each in rights))
        rolled = (
            _Rolled(zero, units, jnp.int32(len(self.schedule.basis.times))) if self.rolls else None
        )
        state = _State(option, kinks, rolled, None if marks is None else zero)
        items = _Visit(self.grid.points, self.agenda, self.payoffs, marks)
        return checkpointed_scan(self._visit, state, items, reverse=True)[0]

    def _visit(self, state: _State, visit: _Visit) -> tuple[_State, None]:
        point, stop = visit.point, visit.stop
        state = self._step_back(state, point)
        if state.rolled is not None:
            state = state._replace(rolled=self._pay(state.rolled, point, stop))
        for group, rights in enumerate(self.schedule.rights):

            def exercise(state: _State, group: int = group) -> _State:
                return self._exercise(state, visit, group)

            due = stop.kind == group
            if rights.window:
                due = stop.lies_in(*rights.times)
            elif self._has_only_dates_of(rights):
                state = exercise(state)
                continue
            # It is cheaper to repeat an exercise than to keep room for it in each of many steps.
            many = len(self.agenda.time) > SHORT
            branch = jax.checkpoint(exercise, prevent_cse=False) if many else exercise
            state = lax.cond(due, branch, lambda state: state, state)
        return state, None

    def _has_only_dates_of(self, rights: Rights) -> bool:
        """Whether every stop is one of these rights' dates, so that none needs to be tested."""
        return not rights.window and len(self.agenda.time) == len(rights.times)

    def _step_back(self, state: _State, point: Any) -> _State:
        grid, (option, kinks, rolled, marks) = self.grid, state

        def rows(function: Any, values: Array) -> Array:
            return jax.vmap(lambda row: function(point, row))(values)

        if rolled is None:
            option = rows(grid.back, option)
        elif self.schedule.rights:  # as one stack, so that the step is set up and compiled once
            count, others = len(option), jnp.stack([rolled.value, *rolled.units])
            stack = rows(grid.back, jnp.concatenate([option, others]))
            option, rolled = (
                stack[:count],
                _Rolled(stack[count], tuple(stack[count + 1 :]), rolled.first),
            )
        else:
            rolled = rolled._replace(value=grid.back(point, rolled.value))
        age = grid.diffusion(point)
        kinks = tuple(kink.aged(age, functools.partial(rows, grid.hold)) for kink in kinks)
        return _State(option, kinks, rolled, None if marks is None else grid.expect(point, marks))

    def _pay(self, rolled: _Rolled, point: Any, stop: Agenda) -> _Rolled:
        due, cash = stop.kind == FLOW, self.grid.cash(point).astype(rolled.value.dtype)
        amount = jnp.where(due, self.schedule.basis.amounts.at[stop.number].get(mode="clip"), 0)
        return _Rolled(
            rolled.value + amount * cash,
            tuple(
                jnp.where(due, sooner, unit)
                for sooner, unit in zip((cash, *rolled.units), rolled.units, strict=False)
            ),
            jnp.where(due, stop.number, rolled.first),
        )

    def _worth(self, rolled: _Rolled | None, visit: _Visit, group: int) -> Array:
        """That of the payoff, at each node."""
        grid, point, stop, rights = self.grid, visit.point, visit.stop, self.schedule.rights[group]
        if visit.payoffs is not None:
            return grid.worth(point, visit.payoffs[group])
        payoff = _payoff(rights, stop)
        if rolled is None:
            return grid.worth(point, grid.condense(point, *payoff))

        # What the payoff has beyond its share of the underlying is due now, next, or very soon.
        dates, amounts = self.schedule.basis
        held = jnp.where(jnp.arange(len(dates)) >= rolled.first, rights.units * amounts, 0)
        times, rest = (
            jnp.concatenate([payoff.times, dates]),
            jnp.concatenate([payoff.amounts, -held]),
        )
        now = times <= stop.time + SAME_TIME
        value, valued = rights.units * rolled.value, now
        for later, unit in enumerate(rolled.units):
            date = dates.at[rolled.first + later].get(mode="clip")
            soon = ~valued & (jnp.abs(times - date) <= SAME_TIME)
            value, valued = value + jnp.sum(rest * soon) * unit, valued | soon
        value += jnp.sum(rest * now) * self.grid.cash(point).astype(value.dtype)
        if not rights.settles_later:
            return value
        return value + grid.worth(point, grid.condense(point, times, jnp.where(valued, 0, rest)))

    def _exercise(self, state: _State, visit: _Visit, group: int) -> _State:
        rights, kinks = self.schedule.rights[group], list(state.kinks)
        payoff, stop, marks = self._worth(state.rolled, visit, group), visit.stop, visit.marks
        if self._has_only_dates_of(rights):  # one whose notice has run out brings nothing
            payoff = jnp.where(stop.kind == group, payoff, 0)
        kink = kinks[group] if self.smooths else None
        held = rights.owner * state.option * rights.exclusive

        def gain(payoff: Array) -> tuple[Array, Kink | None]:
            if kink is None:
                return positive_part(payoff - held), None
            return kink.followed_by(payoff - held, rights.exclusive, self.grid.kink_correction)

        gained, latest = gain(payoff)
        if latest is not None:
            kinks[group] = latest
        new = state._replace(option=state.option + rights.owner * gained, kinks=tuple(kinks))
        if marks is not None:
            # A right that gains only rounding error, as a call at maturity does, goes unused.
            used = derivative(lambda x: gain(x)[0], payoff - 16 * epsilon(payoff))[0]
            replaced = state.marks * rights.exclusive
            new = new._replace(marks=state.marks + used * (marks[group] - replaced))
        if self.strides == (1,) or not rights.window:
            return new
        is_open = jnp.expand_dims(jnp.array(self.strides) <= stop.stride, range(1, gained.ndim))
        option, kinks = jax.tree.map(lambda a, b: jnp.where(is_open, a, b), new[:2], state[:2])
        return _State(option, tuple(kinks), new.rolled, new.marks)
