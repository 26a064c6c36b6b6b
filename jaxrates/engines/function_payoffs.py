"""A European claim with a payoff of the user's own, on a finite-difference grid."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxrates.instruments.schedule import Path, PathClaim
from jaxrates.lattices.pde.marching import AbstractDifferenceGrid
from jaxrates.lattices.pde.solver import Solver
from jaxrates.lattices.pde.term_structure import rolled_back, through
from jaxrates.models.base import has_cheap_bonds
from jaxrates.models.origin import Origin
from jaxrates.numerics.extremes import larger
from jaxrates.numerics.smoothing import NodeSmoother
from jaxrates.numerics.softening import softened


def claim_values(solver: Solver, origin: Origin, claim: PathClaim) -> Array:
    """On each of the solver's grids."""
    expiry, tenors = claim.times[0], cast(Array, claim.tenors)
    rolls = tenors is not None and not has_cheap_bonds(origin.model)
    dates = jnp.concatenate([claim.times, expiry + tenors]) if rolls else claim.times
    # The payoff may be rough, so the way to it has steps of its own, however long the tenors.
    lead = solver.clock(origin.t, expiry, expiry)[1:-1] if rolls else dates[:0]
    times, places = through(solver, origin, expiry, jnp.concatenate([dates, claim.times, lead]))

    def value(grid: AbstractDifferenceGrid) -> Array:
        point = jax.tree.map(lambda column: column[places[0]], grid.points)
        rates, zero_rates = grid.short_rates(places[0]).ravel(), None
        x = grid.states(point).reshape(len(rates), *origin.x.shape)
        if rolls:
            due = places[1 : len(dates)]
            bonds = rolled_back(grid, lambda index: (due == index).astype(x.dtype), places[0])
            zero_rates = -jnp.log(larger(bonds.reshape(len(due), -1).T, 1e-30)) / tenors
        elif tenors is not None:
            zero_rates = (
                -origin.model.log_bond(point.times[0], x[:, None], expiry + tenors) / tenors
            )

        def amount(rate: Array, x: Array, zero_rates: Array | None) -> Array:
            state = rate if origin.model.shows_short_rate else origin.model.shown_state(expiry, x)
            path = Path(None, rate, None, state, zero_rates)  # type: ignore[arg-type]
            return softened(
                claim.amounts,
                jax.tree.map(lambda a: a[None], path),
                NodeSmoother("nodes", grid.shape),
            )[0]

        paid = jax.vmap(amount, axis_name="nodes")(rates, x, zero_rates).reshape(grid.shape)
        values = rolled_back(grid, lambda index: jnp.where(index == places[0], paid, 0)[None], 0)
        return grid.read(values[0])

    return solver.on_each(value, origin, times, expiry)
