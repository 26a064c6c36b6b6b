"""Paths of a model whose rate is a function of a Gaussian factor, and its bonds along them."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxrates.curves.compounding import quote_of, rate_of
from jaxrates.numerics.kink import kink_correction, positive_part
from jaxrates.numerics.scan import checkpointed_scan
from jaxrates.simulation.bonds import AbstractBonds, OfStates
from jaxrates.simulation.factor_grid import NODES, FactorGrid, Steps
from jaxrates.simulation.timeline import Timeline
from jaxrates.simulation.walk import AbstractSteppedWalk, Sample

_STEPS_TO_MATURITY = 96


class FactorWalk(AbstractSteppedWalk):
    """The factor steps exactly, and the discount's levels are fitted to these very steps."""

    def prepare(self, starts: Array, ends: Array) -> tuple[Steps, Array]:
        model, t = self.model, self.origin.t
        if self.origin.when == "later":
            raise TypeError(
                f"MonteCarlo cannot start {type(model).__name__} from a given state. "
                "Use TrinomialTree, or yield_curves along simulated paths."
            )
        self.grid = grid = FactorGrid(model)
        steps, prices = grid.fit(starts, ends, grid.first_prices(t))
        self._prices = self.timeline.at_dates(prices)
        self._levels = jax.vmap(grid.level_at)(self.dates, self._prices)[:, None]
        self._gains = model.exposure(self.dates, self.dates)[:, None]
        if self.origin.when == "nearby":
            self.start += model.convexity_shift(t)
        return steps, self.risk_price * model.factor_moments(starts, ends).push

    def step(self, terms: tuple[Steps, Array], x: Array, z: Array, keys: Array | None) -> Sample:
        step, push = terms
        new = step.decay * x + push + step.deviation * z
        return Sample(
            new, self.grid.log_discount(step, 0, x) + self.grid.log_discount(step, 1, new)
        )

    def short_rate(self, x: Array) -> Array:
        quote = self.model.rate(self._levels, self._gains * x)
        return rate_of(quote, 0.0, self.grid.motion.compounding)

    def state_of(self, short_rate: Array) -> Array:
        quote = quote_of(short_rate, 0.0, self.grid.motion.compounding)
        return self.model.deviation(self._levels, quote) / self._gains

    def bonds(self) -> "FactorBonds":
        return FactorBonds(self.grid, self.dates, self._prices)


@dataclass(frozen=True)
class FactorBonds(AbstractBonds):
    """Each date has a grid of its own out to its last maturity, fitted from its state prices."""

    grid: FactorGrid
    dates: Array
    prices: Array

    def _steps(self, index: Array, times: Array) -> tuple[Steps, Array]:
        """And the step that ends at each of the times."""
        line = Timeline.through(self.dates[index], times, len(times) + _STEPS_TO_MATURITY)
        steps = self.grid.fit(line.starts, line.ends, self.prices[index])[0]
        return steps, line.at_dates(jnp.arange(len(line.ends)))

    def _log_discounts(self, step: Steps) -> list[Array]:
        return [self.grid.log_discount(step, i, self.grid.states(step.spacing[i])) for i in (0, 1)]

    def _on_nodes(self, index: Array, times: Array, amounts: Array) -> Array:
        """The worth of flows at one date's nodes. Amounts are `[flow, 1]` or `[flow, node]`."""
        steps, marks = self._steps(index, times)
        paid = jnp.zeros((len(steps.decay), amounts.shape[1]), amounts.dtype).at[marks].set(amounts)

        def back(values: Array, item: tuple[Steps, Array]) -> tuple[Array, None]:
            step, amount = item
            early, late = map(jnp.exp, self._log_discounts(step))
            later = self.grid.successors(step, late * (values + amount))
            return early * self.grid.expect(later), None

        zero = jnp.zeros(NODES, amounts.dtype)
        return checkpointed_scan(back, zero, (steps, paid), reverse=True)[0]

    def _reader(self, index: Array, values: Array) -> OfStates:
        return Partial(jax.vmap(self.grid.read), values, self.grid.spacing(self.dates[index]))

    def _tables(self, index: Array, times: Array, amounts: Array) -> Array:
        @jax.checkpoint
        def one(row: tuple[Array, Array, Array]) -> Array:
            nothing = jnp.zeros(NODES, amounts.dtype)
            return lax.cond(jnp.any(row[2] != 0), self._on_nodes, lambda *_: nothing, *row)

        return lax.map(one, (index, times, amounts))

    def worth(self, index: Array, times: Array, amounts: Array) -> OfStates:
        return self._reader(index, self._tables(index, times, amounts[..., None]))

    def option(self, index: Array, expiry: Array, times: Array, amounts: Array) -> OfStates:
        """The right to take one row of flows on the date with index `expiry`, on earlier dates."""
        payoff, date = self._on_nodes(expiry, times, amounts[:, None]), self.dates[expiry]
        taken = positive_part(payoff) + kink_correction(payoff)
        rows = jnp.where((self.dates[index] < date)[:, None, None], taken, 0)
        return self._reader(index, self._tables(index, jnp.full((len(index), 1), date), rows))

    def log_bonds(self, tenors: Array) -> OfStates:
        order = jnp.argsort(tenors)

        @jax.checkpoint
        def table(index: Array) -> Array:
            steps, marks = self._steps(index, self.dates[index] + tenors[order])
            running = jnp.arange(len(steps.decay))[:, None] <= marks[jnp.argsort(order)]

            # In logarithms, since far up the grid a bond is too small to interpolate.
            def back(logs: Array, item: Any) -> tuple[Array, None]:
                early, late = (half[:, None] for half in self._log_discounts(item[0]))
                later = self.grid.successors(item[0], late + logs)
                most = lax.stop_gradient(later.max(axis=0))
                logs = early + most + jnp.log(self.grid.expect(jnp.exp(later - most)))
                return jnp.where(item[1], logs, 0), None

            zero = jnp.zeros((NODES, len(tenors)), tenors.dtype)
            return checkpointed_scan(back, zero, (steps, running), reverse=True)[0]

        index = jnp.arange(len(self.dates))
        read = self._reader(index, lax.map(table, index))
        return lambda x: read(x).swapaxes(1, 2)
