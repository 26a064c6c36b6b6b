"""A European claim with a payoff of the user's own, on a finite-difference grid."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrates.instruments.schedule import Path, PathClaim
from jaxrates.lattices.differences import DifferenceGrid
from jaxrates.lattices.solver import Solver
from jaxrates.lattices.term_structure import rolled_back, through
from jaxrates.models.base import has_cheap_bonds
from jaxrates.models.origin import Origin
from jaxrates.numerics.smoothing import smooth_ramp, smooth_step
from jaxrates.numerics.softening import softened

_REACH = 5  # nodes to either side, over which a jump or a kink is averaged


class _OverNodes(NamedTuple):
    """Averages an edge over the nodes beside it, so that its place between them has no effect."""

    def reach(self, x: Array) -> Array:
        row, here = lax.all_gather(x, "nodes"), lax.axis_index("nodes")
        below, above = (row[jnp.clip(here + side, 0, len(row) - 1)] for side in (-1, 1))
        finite = jnp.isfinite(below) & jnp.isfinite(above)
        return jnp.abs(jnp.where(finite, above, 0) - jnp.where(finite, below, 0)) * (_REACH / 2)

    def step(self, x: Array, hard: Array, reach: Array | None = None) -> Array:
        return smooth_step(x, hard, self.reach(x) if reach is None else reach)

    def curvature(self, x: Array) -> Array:
        return smooth_ramp(x, self.reach(x))

    def result(self, hard: Array, soft: Array) -> Array:
        return soft


def claim_values(solver: Solver, origin: Origin, claim: PathClaim) -> Array:
    """On each of the solver's grids."""
    expiry, tenors = claim.times[0], cast(Array, claim.tenors)
    rolls = tenors is not None and not has_cheap_bonds(origin.model)
    dates = jnp.concatenate([claim.times, expiry + tenors]) if rolls else claim.times
    # The payoff may be rough, so the way to it has steps of its own, however long the tenors.
    lead = solver.clock(origin.t, expiry, expiry)[1:-1] if rolls else dates[:0]
    times, places = through(solver, origin, expiry, jnp.concatenate([dates, claim.times, lead]))

    def value(grid: DifferenceGrid) -> Array:
        point = jax.tree.map(lambda column: column[places[0]], grid.points)
        x, zero_rates = grid.states(point), None
        if rolls:
            due = places[1 : len(dates), None]
            bonds = rolled_back(grid, lambda index: (due == index).astype(x.dtype), places[0])
            zero_rates = -jnp.log(jnp.maximum(bonds.T, 1e-30)) / tenors
        elif tenors is not None:
            zero_rates = (
                -origin.model.log_bond(point.times[0], x[:, None], expiry + tenors) / tenors
            )

        def amount(rate: Array, x: Array, zero_rates: Array | None) -> Array:
            state = rate if origin.model.shows_short_rate else x
            path = Path(None, rate, None, state, zero_rates)  # type: ignore[arg-type]
            return softened(claim.amounts, jax.tree.map(lambda a: a[None], path), _OverNodes())[0]

        paid = jax.vmap(amount, axis_name="nodes")(grid.short_rates(places[0]), x, zero_rates)
        values = rolled_back(grid, lambda index: jnp.where(index == places[0], paid, 0)[None], 0)
        return grid.read(values[0])

    return solver.on_each(value, origin, times, expiry)
