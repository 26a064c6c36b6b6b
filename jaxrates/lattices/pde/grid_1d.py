"""The finite-difference grid of one factor, and its fit to a curve.

Each step solves the term-structure PDE by a `Stencil`. How it discounts depends on the model:

- With no fitted curve, the short rate is a term of the PDE.
- If a shift fits the curve, r = x + α(t), the PDE discounts at x. The shift is one factor for all
  nodes. `shifted_to` fits it to the grid, and `with_own_shift` takes it from the model.
- In a transformed Gaussian model, such as Black-Karasinski, the rate r(x; α) is not linear in the
  level α. The step is split symmetrically (Strang splitting), which keeps the second order:

      V(t) = exp(−½Δt·r(x; α₁)) · E[exp(−½Δt·r(x; α₂)) · V(t + Δt)].

  Each level is then a root in one unknown, which `fitted_levels` finds from Arrow-Debreu prices as
  `drift_fit.py` describes.
"""

import dataclasses
import functools
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxrates.curves.base import LogDiscount
from jaxrates.curves.compounding import in_the_limit, rate_of
from jaxrates.lattices.base import following
from jaxrates.lattices.drift_fit import first_prices, fit_two_halves
from jaxrates.lattices.near_bonds import near_flows
from jaxrates.lattices.pde.mesh import Mesh
from jaxrates.lattices.pde.stencil import Nodes, Scheme, Stencil, middle_states
from jaxrates.lattices.pde.time_stepping import AbstractDifferenceGrid
from jaxrates.lattices.step_moments import FirstOrderMoments, FitTarget
from jaxrates.models.capabilities import required
from jaxrates.models.dynamics import Dynamics
from jaxrates.numerics.interpolation import lagrange_weights
from jaxrates.numerics.scan import checkpointed_scan
from jaxrates.numerics.workarounds import matmul

# Roughly dx/ds at the centre of a mesh, in standard deviations per unit of share. It only sets how
# soon a kink counts as smoothed out, so a round figure serves for every warp.
_SPREADS_PER_SHARE = 12
# 12h²·V″ to fourth order, from the values at −2h, −h, 0, h and 2h.
_FIVE_POINT_WEIGHTS = [-1, 16, -30, 16, -1]

_Cuts: TypeAlias = tuple[Float[Array, "*parts"], Float[Array, "*parts"]]
"""Where a step starts and ends, as shares of the way from one time to the next."""


class RefinementLevel(NamedTuple):
    """Which nodes and steps one grid of a Richardson extrapolation uses.

    All levels have the shapes of the finest, so that one compiled program serves them all. A coarse
    one is padded with spare nodes at both ends, and with empty steps.

    Attributes:
        side: 0 at a node in use, +1 at a spare one below those, and −1 at a spare one above.
        shares: each node's place in the mesh, from 0 to 1.
        cuts: where the steps start and end, as shares of the way from one time to the next.
    """

    side: Int[Array, " nodes"]
    shares: Float[Array, " nodes"]
    cuts: Float[Array, " parts+1"]


class Point(NamedTuple):
    """One time of a grid, and the way to the next. A grid's `points` have a first axis of times.

    Attributes:
        times, nodes: at this time and at the next.
        level: α in the two halves of each step, in a transformed Gaussian model.
        mesh, log_scale, at_valuation_time, cash: as `AbstractDifferenceGrid` describes.
    """

    times: Float[Array, "*times 2"]
    nodes: Nodes
    mesh: Mesh
    level: Float[Array, "*times parts 2"]
    log_scale: Float[Array, "*times"]
    at_valuation_time: Bool[Array, "*times"]
    cash: Float[Array, "*times"]


@dataclasses.dataclass
class Grid1D(AbstractDifferenceGrid):
    """A finite-difference grid for a one-factor model, at one refinement level."""

    model: Dynamics
    scheme: Scheme
    refinement: RefinementLevel
    points: Point
    start: Float[Array, ""]

    def __post_init__(self) -> None:
        self._start_weights = self._weights_at(self.start)

    @classmethod
    def on(
        cls, model: Dynamics, mesh: Mesh, times: Array, refinement: RefinementLevel, scheme: Scheme
    ) -> "Grid1D":
        """The unfitted grid on this mesh, valued at the first time and at the mesh's centre then.

        A time before the first is moved onto it, and a payment then earns the short rate meanwhile.
        """
        now, start = times[0], mesh.centre[0]
        at_valuation_time = times <= now
        from_now = jnp.where(at_valuation_time, now, times)
        nodes = mesh.states(jnp.pad(refinement.shares, 1, "edge"))
        both_times = jnp.stack([from_now, following(from_now)], 1)
        both_nodes = nodes, following(nodes)
        levels = jnp.zeros((len(times), len(refinement.cuts) - 1, 2), times.dtype)
        cash = jnp.exp(model.short_rate(now, start) * (from_now - times))
        points = Point(
            both_times, both_nodes, mesh, levels, jnp.zeros_like(times), at_valuation_time, cash
        )
        return cls(model, scheme, refinement, points, start)

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.refinement.side.shape

    @property
    def _is_transformed_gaussian(self) -> bool:
        return self.model.transformed_gaussian is not None

    @property
    def _transition(self) -> FirstOrderMoments:
        """The rule that discounts over half a step of a transformed Gaussian model, and fits it."""
        return FirstOrderMoments(self.model, in_the_limit(self.model.compounding))

    def _weights_at(self, x: Float[Array, ""]) -> Float[Array, " nodes"]:
        """The weights that interpolate the first time's nodes at x.

        They are also the Arrow-Debreu prices at that time, if the state is then x.
        """
        return lagrange_weights(self.points.nodes[0][0, 1:-1], x, self.refinement.side)

    def _nodes(self, point: Point) -> Float[Array, " nodes"]:
        return point.nodes[0][1:-1]

    # Backward

    @property
    def _cuts(self) -> _Cuts:
        """The start and the end of each step from one time to the next."""
        return self.refinement.cuts[:-1], self.refinement.cuts[1:]

    def _step(self, point: Point, cuts: _Cuts) -> tuple[Float[Array, " 3"], Nodes]:
        """The times of one step's start, middle and end, and its nodes at both ends."""
        start, end = (point.times[0] + cut * (point.times[1] - point.times[0]) for cut in cuts)
        here, there = point.nodes
        early, late = (here + cut * (there - here) for cut in cuts)
        return jnp.stack([start, (start + end) / 2, end]), (early, late)

    def _stencil(self, point: Point, times: Array, nodes: Nodes, *, discounts: bool) -> Stencil:
        """The stencil for one `_step`, with whatever discounting is part of the PDE."""
        model, length, x = self.model, times[2] - times[0], middle_states(nodes)
        stencil = Stencil.over(model, times[1], length, nodes, point.mesh, self.refinement.side)
        if self._is_transformed_gaussian or not discounts:
            return stencil
        rate = x if model.fitted_curve is not None else model.rate_on_nodes(times[1], x)
        return stencil._replace(interest=rate * length)

    def _roll(self, point: Point, values: Array, *, discounts: bool = True) -> Array:
        def step(values: Array, item: tuple[_Cuts, Array]) -> tuple[Array, None]:
            cuts, levels = item
            times, nodes = self._step(point, cuts)
            stencil = self._stencil(point, times, nodes, discounts=discounts)
            if not (self._is_transformed_gaussian and discounts):
                return stencil.step_back(values, self.scheme), None
            halves = self._transition.terms(times[:2], times[1:])
            halves = jax.tree.map(lambda pair: pair[:, None], halves)
            x = jnp.stack([row[1:-1] for row in nodes])
            early, late = jnp.exp(self._transition.log_discount(halves, x, levels[:, None]))
            return early * stencil.step_back(late * values, self.scheme), None

        return lax.scan(step, values, (self._cuts, point.level), reverse=True)[0]

    def step_variance(self, point: Point) -> Array:
        """The variance until the next time, in squared spacings, at the centre of the mesh."""
        mesh, (t, later), shares = point.mesh, point.times, self.refinement.shares
        middle = len(shares) // 2
        spacing = (shares[middle + 1] - shares[middle]) * _SPREADS_PER_SHARE * mesh.spread
        return (self.model.state_diffusion(t, mesh.centre) / spacing) ** 2 * (later - t)

    def short_rates(self, index: Array) -> Float[Array, " nodes"]:
        """The short rate at each node of the point with this index.

        In a transformed Gaussian model an empty step must follow that point, so that its level is
        the one at that instant.
        """
        point = jax.tree.map(lambda column: column[index], self.points)
        t, x = point.times[0], self.states(point)
        if not self._is_transformed_gaussian:
            return self.model.short_rate(t, x)
        transformed = required(self.model.transformed_gaussian)
        quote = transformed.function.rate(point.level[0, 0], transformed.mean_scale(t, t) * x)
        return rate_of(quote, 0.0, self._transition.compounding)

    def present_value(self, point: Point, flows: tuple[Array, Array]) -> Float[Array, " nodes"]:
        """The value at each node of flows with these times and amounts."""
        weighted_levels = self.points.level.mean(axis=-1) * jnp.diff(self.refinement.cuts)
        mean_levels = self.points.times[:, 0], weighted_levels.sum(axis=-1)
        return near_flows(self.model, mean_levels, point.times[0], self.states(point), *flows)

    # Fitting a curve

    def shifted_to(self, log_discount: LogDiscount) -> Self:
        """The grid whose rates, all shifted alike in each step, reprice these discounts."""
        excess = log_discount(self.points.times[:, 0]) - self.forward_induction()[0]
        return self._with(log_scale=following(excess) - excess)

    def with_own_shift(self) -> Self:
        """The grid that discounts each step by the integral of the model's shift over it."""
        integral = self.model.integrated_shift(self.points.times[:, 0])
        return self._with(log_scale=integral - following(integral))

    def with_levels(self, levels: Float[Array, "times parts 2"]) -> Self:
        """The grid of a transformed Gaussian model, with these levels α."""
        return self._with(level=levels)

    def fitted_levels(self, variance: Array | None) -> Float[Array, "times parts 2"]:
        """The levels α that reprice a transformed Gaussian model's curve, by forward induction.

        At the first time the factor has a mean of zero. If that time is just after today, the
        factor also has a small `variance`.
        """
        log_discount, zero = self.model.log_discount, jnp.zeros_like(self.start)

        def step(prices: Array, cuts: _Cuts, point: Point) -> tuple[Array, Array]:
            times, nodes = self._step(point, cuts)
            stencil = self._stencil(point, times, nodes, discounts=False)
            halves = self._transition.terms(times[:2], times[1:])
            targets = FitTarget.over(log_discount, times[:2], times[1:])
            expectation = functools.partial(stencil.step_back, scheme=self.scheme)
            x = jnp.stack([row[1:-1] for row in nodes])
            return fit_two_halves(self._transition, expectation, prices, halves, x, targets)

        def advance(prices: Array, point: Point) -> tuple[Array, Array]:
            return lax.scan(functools.partial(step, point=point), prices, self._cuts)

        prices = self._weights_at(zero)
        if variance is not None:
            # Bonds are smooth in the factor, so a wide difference is exact enough and keeps digits.
            gap = lax.stop_gradient(self.points.mesh.spread[0])
            at_five_points = jax.vmap(self._weights_at)(gap * np.arange(-2, 3, dtype=gap.dtype))
            five_point = jnp.array(_FIVE_POINT_WEIGHTS, gap.dtype)
            second_derivative = matmul(five_point, at_five_points) / (12 * gap**2)
            log_bond = log_discount(self.points.times[0, 0])
            prices = first_prices(prices, second_derivative, variance, log_bond)
        return checkpointed_scan(advance, prices, self.points)[1]
