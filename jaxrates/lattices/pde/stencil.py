"""One step back of the term-structure PDE in one factor.

    ∂V/∂t + L·V = 0,    L = (μ − ẋ)·∂ₓ + ½σ²·∂ₓₓ − r.

Values are followed along the nodes, so a node's own velocity ẋ comes off the drift. The
coefficients μ, σ and r are those of the middle of the step. There are two schemes.

"implicit" is backward Euler, of first order:  (I − Δt·L) V(t) = V(t + Δt).

"second_order" is the two-stage SDIRK, or singly diagonally implicit Runge-Kutta, method (R.
Alexander, "Diagonally implicit Runge-Kutta methods for stiff O.D.E.'s", SIAM Journal on Numerical
Analysis 14, 1977). With γ = 1 − 1/√2,

    (I − γΔt·L) U    = V(t + Δt),
    (I − γΔt·L) V(t) = V(t + Δt) + (1 − γ)/γ · (U − V(t + Δt)).

Both are L-stable, so they damp a payoff's kink where Crank-Nicolson would oscillate. Each stage
takes its differences on the nodes of its own time, so a value that is linear in x stays linear
however fast the nodes spread.
"""

import math
from typing import Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxrates.lattices.pde.difference_weights import Neighbours, difference_weights, solve_implicit
from jaxrates.lattices.pde.mesh import Mesh, upwinding
from jaxrates.models.dynamics import Dynamics
from jaxrates.numerics.workarounds import clamped, larger, smaller

Scheme: TypeAlias = Literal["second_order", "implicit"]

Nodes: TypeAlias = tuple[Float[Array, "*times nodes+2"], Float[Array, "*times nodes+2"]]
"""The states at a step's start and at its end. The outermost nodes come twice.

Every node's neighbours are then slices of the row, which are quicker than shifted copies of it.
"""

_GAMMA = 1 - math.sqrt(0.5)  # the root in (0, 1) of γ² − 2γ + ½ = 0, the condition for order 2

# The condition at the top node fades in as p(p + 1) falls from this to one less, and as the node's
# rate rises from 100% to 200%. Both ramps are tuned. They leave the condition out where V has
# all but vanished at that node, or the mesh ends at an ordinary rate that the state seldom reaches.
_STEEPEST_DECAY = 4
_LEAST_SQUARED_DIFFUSION = 1e-3  # keeps p finite with no volatility


def middle_states(nodes: Nodes) -> Float[Array, " nodes"]:
    """Each node's state in the middle of a step."""
    early, late = nodes
    return (early[1:-1] + late[1:-1]) / 2


class _TopBoundary(NamedTuple):
    """A Robin condition at the top node, for a diffusion σ(r) that grows as fast as r^1.5.

    Such a rate comes back from any height before it has discounted much, so the mesh cannot just be
    cut off. Far up, ½σ²·V″ = r·V has the local solution V ∝ r^−p, where p(p + 1) = 2r³/σ². So
    V′ = −p·V/r at the top node, and with a mirror node at the distance h of the one below,

        ½σ²·V″ − r·V ≈ σ²·(V₋ − V)/h² − r·V·(1 + depth/h),    depth = 2r/(p + 1).

    Attributes:
        weight: 1 if the condition applies, and 0 if too little reaches the top node to matter.
        depth: as above, times the weight.
    """

    weight: Float[Array, ""]
    depth: Float[Array, ""]

    @classmethod
    def at(cls, rate: Array, diffusion: Array) -> "_TopBoundary":
        """The condition for a top node with this rate and diffusion."""
        rate = larger(rate, 1)
        decay = 2 * rate**3 / (diffusion**2 + _LEAST_SQUARED_DIFFUSION)  # p(p + 1)
        weight = smaller(rate - 1, 1) * clamped(_STEEPEST_DECAY - decay, 0, 1)
        return cls(weight, weight * 4 * rate / (1 + jnp.sqrt(1 + 4 * decay)))


class Stencil(NamedTuple):
    """The coefficients of the PDE at each node, integrated over one step.

    Attributes:
        gaps: at the step's start and at its end, the distance below each node and above the last.
            It is 1 where either of the two nodes is missing or spare.
        drift: (μ − ẋ)·Δt, the drift over the step less the node's own move.
        variance, interest: σ²·Δt and r·Δt.
        upwinding: from 0 where differences must be central, to 1 where they may be upwind.
        side: 0 at a node in use. A coarse grid is padded with spare nodes, which copy the value of
            the node above (+1) or below (−1).
        top: the condition at the top node, or None if the diffusion is constant.
    """

    gaps: tuple[Float[Array, " nodes+1"], Float[Array, " nodes+1"]]
    drift: Float[Array, " nodes"]
    variance: Float[Array, " nodes"]
    interest: Float[Array, " nodes"]
    upwinding: Float[Array, " nodes"]
    side: Int[Array, " nodes"]
    top: _TopBoundary | None

    @classmethod
    def over(
        cls, model: Dynamics, t: Array, length: Array, nodes: Nodes, mesh: Mesh, side: Array
    ) -> "Stencil":
        """The stencil, with no discounting, of a step of this `length` whose middle is at t."""
        x, in_use = middle_states(nodes), jnp.pad(side == 0, 1)
        early, late = (jnp.where(in_use[:-1] & in_use[1:], jnp.diff(row), 1) for row in nodes)
        drift = model.state_drift(t, x) * length - (nodes[1][1:-1] - nodes[0][1:-1])
        diffusion = jnp.broadcast_to(model.state_diffusion(t, x), x.shape)
        top = None if model.has_constant_diffusion else _TopBoundary.at(x[-1], diffusion[-1])
        variance, interest = diffusion**2 * length, jnp.zeros_like(x)
        return cls((early, late), drift, variance, interest, upwinding(mesh, x), side, top)

    def _weights(self, gaps: Float[Array, " nodes+1"]) -> tuple[Array, Array, Array]:
        """The weights in Δt·L·V = down·(V₋ − V) + up·(V₊ − V) − interest·V, with these gaps."""
        in_use = jnp.pad(self.side == 0, 1)
        has_below, has_above = in_use[1:-1] & in_use[:-2], in_use[1:-1] & in_use[2:]
        below, above = gaps[:-1], gaps[1:]
        neighbours = Neighbours(has_below, has_above, below, above)
        down, up = difference_weights(neighbours, self.drift, self.variance, self.upwinding)
        interest = self.interest * (self.side == 0)
        if self.top is not None:
            over_top_gap = (has_below & ~has_above) / below  # 1/h at the top node, and else 0
            down += over_top_gap * self.top.weight * self.variance / below
            interest *= 1 + over_top_gap * self.top.depth
        return down, up, interest

    def _implicit_change(
        self, values: Float[Array, " nodes"], gaps: Float[Array, " nodes+1"], share: float
    ) -> Float[Array, " nodes"]:
        """The change δ in a backward Euler step of a `share` of Δt, on nodes with these gaps.

        With A = share·Δt·L, it solves (I − A) δ = A·V. Solving for the small change, and not for
        the new value, keeps its digits. A spare node's row says that it equals its neighbour.
        """
        down, up, interest = (share * weight for weight in self._weights(gaps))
        down, up = down + (self.side < 0), up + (self.side > 0)
        diagonal = (self.side == 0) + down + up + interest

        def operator(v: Array) -> Array:
            padded = jnp.pad(v, 1)
            return down * (padded[:-2] - v) + up * (padded[2:] - v) - interest * v

        def left_side(v: Array) -> Array:
            return v * (self.side == 0) - operator(v)

        return solve_implicit(left_side, down, diagonal, up, operator(values))

    def step_back(self, values: Float[Array, " nodes"], scheme: Scheme) -> Float[Array, " nodes"]:
        """The values at the step's start, from those at its end."""
        early, late = self.gaps
        if scheme == "implicit":
            return values + self._implicit_change(values, early, 1)

        def stage(values: Array, row: Array) -> tuple[Array, None]:
            gaps = early + row[0] * (late - early)
            return values + row[1] * self._implicit_change(values, gaps, _GAMMA), None

        # A row has the stage's time, as a share of the step, and the weight of its change. The
        # first turn leaves the right side of the second equation. A loop compiles the solve once.
        stages = jnp.array([[1 - _GAMMA, 1 / _GAMMA - 1], [0, 1]], values.dtype)
        return lax.scan(stage, values, stages)[0]
