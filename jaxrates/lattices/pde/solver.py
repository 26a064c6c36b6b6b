"""Finite-difference grids at several refinement levels, and Richardson extrapolation from them.

The scheme's error is of second order in both the spacing and the step. If both are halved from one
level to the next, the leading term of the error cancels in

    V ≈ V_fine + (V_fine − V_coarse)/3.

Where forward induction fits the model to its curve, each level is fitted on its own.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxrates.lattices.pde.grid_1d import Grid1D, RefinementLevel
from jaxrates.lattices.pde.mesh import mesh_of_one_factor
from jaxrates.lattices.pde.stencil import Scheme
from jaxrates.lattices.pde.time_grid import in_order, lead_time, step_times
from jaxrates.lattices.pde.time_stepping import AbstractDifferenceGrid
from jaxrates.models.valuation_state import ValuationState
from jaxrates.numerics.workarounds import smaller

Result = TypeVar("Result")
"""A pytree of arrays that is worked out on each grid."""


class Solver(NamedTuple):
    """The sizes of a family of one-factor grids, each twice as fine as the one before.

    Attributes:
        cells: the gaps between the nodes of the finest grid.
        coarse_steps: the steps of the coarsest grid, besides those that end on an event.
        scheme: of each step.
        grids: how many refinement levels there are.
        reprices_curve: whether a model's shift is fitted to each grid, so that known payments have
            exactly the curve's value. If not, it is the model's own, which halves the work.
    """

    cells: int = 128
    coarse_steps: int = 96
    scheme: Scheme = "second_order"
    grids: int = 2
    reprices_curve: bool = True

    @property
    def parts(self) -> int:
        """How many steps the finest grid takes for each step of the coarsest."""
        return 2 ** (self.grids - 1)

    def refined(self) -> "Solver":
        """The solver with one more grid, which is twice as fine as the finest of these."""
        return self._replace(cells=2 * self.cells, grids=self.grids + 1)

    def refinement_levels(self, dtype: DTypeLike) -> RefinementLevel:
        """The refinement levels from the coarsest to the finest, on a first axis."""
        coarseness = 2 ** np.arange(self.grids)[::-1, None]
        # A coarse level's nodes are further apart, so its outer ones fall off the mesh, as spares.
        shares = 0.5 + (np.arange(self.cells + 1) - self.cells // 2) * coarseness / self.cells
        side = (shares < 0).astype(np.int8) - (shares > 1)
        cuts = np.minimum(np.arange(self.parts + 1) * coarseness / self.parts, 1)
        return RefinementLevel(
            jnp.asarray(side), jnp.asarray(shares.clip(0, 1), dtype), jnp.asarray(cuts, dtype)
        )

    def coarse_times(self, start: Array, first: Array, end: Array) -> Float[Array, " times"]:
        """The coarsest grid's own times, with steps short enough to resolve the `first` event."""
        return step_times(start, first, end, self.coarse_steps)

    def on_each_grid(
        self,
        function: Callable[[AbstractDifferenceGrid], Result],
        valuation: ValuationState,
        times: Array,
        first: Array,
        least_spread: float = 0.0,
    ) -> Result:
        """`function(grid)` for each fitted grid, on a first axis from the coarsest to the finest.

        Args:
            times: ascending, from the valuation time.
            first: the time of the first event, which the mesh must be narrow enough to resolve.
            least_spread: a lower bound on the mesh's standard deviation.
        """
        model, lead = valuation.model, lead_time(valuation.t, first)
        times, root = in_order(times), valuation.x
        if model.transformed_gaussian is not None:  # whose fit starts from a factor of zero
            root = jnp.zeros_like(root)

        def fitted(refinement: RefinementLevel) -> Grid1D:
            def grid_from(root: Array, times: Array = times, lead: Array = lead) -> Grid1D:
                from_now = jnp.where(times <= times[0], times[0], times)
                mesh = mesh_of_one_factor(model, root, from_now, lead, least_spread)
                return Grid1D.on(model, mesh, times, refinement, self.scheme)

            if model.fitted_curve is None:
                return grid_from(root)
            if (transformed := model.transformed_gaussian) is None:
                grid = grid_from(root)
                if self.reprices_curve:
                    return grid.shifted_to(valuation.log_discount)
                return grid.with_own_shift()
            if valuation.when == "today":
                grid = grid_from(root)
                return grid.with_levels(grid.fitted_levels(None))

            # The levels belong to the model, so they are fitted from today's state on one grid,
            # and then used on another that starts from the valuation state.
            if valuation.when == "nearby":
                # Right to first order in the valuation time. The mesh moves with the start, since
                # differences between its close first nodes would be mostly rounding error.
                since_today = transformed.factor.moments(jnp.zeros_like(valuation.t), valuation.t)
                levels = grid_from(root).fitted_levels(since_today.variance)
                start = valuation.x + transformed.convexity_shift(valuation.t)
                return grid_from(start).with_levels(levels)

            # The valuation time comes twice, so that an empty step gives the level at that instant.
            today = jnp.zeros_like(valuation.t)
            before = smaller(self.coarse_times(today, valuation.t, valuation.t), valuation.t)
            all_times = jnp.concatenate([before, valuation.t[None], times])
            from_today = grid_from(root, all_times, lead_time(today, valuation.t + lead))
            levels = from_today.fitted_levels(None)
            start = transformed.state_at_level(valuation.t, valuation.x, levels[len(before), 0, 0])
            return grid_from(start).with_levels(levels[-len(times) :])

        return jax.vmap(lambda refinement: function(fitted(refinement)))(
            self.refinement_levels(times.dtype)
        )

    def thinned(self, values: Float[Array, "*rows_and_nodes"]) -> Array:
        """One grid's values in a shape that all the grids share, as those of one factor do."""
        return values

    def on_coarse_nodes(self, values: Float[Array, "2 *rows_and_nodes"]) -> Array:
        """The `thinned` values of two grids, both at just the nodes of the coarse one."""
        # Drop the coarse grid's spare nodes, and every other node of the fine grid.
        spares = self.cells // 4
        return jnp.stack([values[0, ..., spares:-spares], values[1, ..., ::2]])

    def richardson(self, figures: Float[Array, "grids *shape"]) -> Float[Array, "*shape"]:
        """The Richardson extrapolation from the two finest grids, or a single grid's own figure."""
        return figures[-1] if len(figures) == 1 else figures[-1] + (figures[-1] - figures[-2]) / 3
