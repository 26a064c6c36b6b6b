"""The moving mesh: where a finite-difference grid has its nodes at each time.

The nodes move with the state's mean and widen with its standard deviation, as `pilot.py` forecasts
them. So they are always where the probability is, and a strong drift, which a fixed grid would
smear, hardly crosses them.

Each node keeps one share s, its place from 0 at the bottom of the mesh to 1 at the top. Shares are
evenly spaced, and a smooth warp turns them into states, so central differences keep their second
order. The warp of a `Mesh` has three stages:

    z = z₀ + (z₁ − z₀)·s           is evenly spaced;
    y = y_c + w·sinh z             gathers the nodes within about w of y_c, which is the centre;
    x = low + k·sinh²y             is low + k·y² below the knee k, and geometric far above it.

The square crowds the nodes toward a floor, as the Lamperti transform of a square-root diffusion
does, and the geometric part suits a lognormal tail. An `OpenMesh` has only the first two stages.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrates.lattices.pde.pilot import FAR_FLOOR, REACH, guarded_pilot_1d, pilot_1d
from jaxrates.models.capabilities import required
from jaxrates.models.dynamics import Dynamics
from jaxrates.numerics.piecewise import Piecewise
from jaxrates.numerics.special import epsilon, safe_sqrt
from jaxrates.numerics.workarounds import clamped, larger

# The constants of this file are tuned, not derived. They move nodes from one region to another, so
# they set the size of the discretisation error, but not its order.

# Standard deviations within which nodes are nearly even. Fewer favours the centre over the tails.
_CORE = 2.5
# Standard deviations beyond which differences may be upwind. Fewer lets their first-order error
# reach the price, and more lets central differences oscillate.
_UPWIND_FROM = 5
# In units of the state. Even a state that does not move needs nodes beside it, for its derivatives.
_LEAST_SPREAD = 1e-5

# The bottom of the mesh lies room·tanh(ρ + ρ³/27) below the centre, where `room` is the distance to
# the floor and ρ = reach/room. The cube brings it onto a near floor sooner than tanh ρ would.
_CUBE_DIVISOR = 27
_MOST_RATIO = 20  # of ρ, whose tanh is by then 1 to rounding error

# The knee: see `_knee`.
_SPREADS_PER_LEAST_HEIGHT = 10  # so that a centre on the floor still has a height
_NARROW_DIVISOR = 2  # a narrow distribution has its knee halfway from the bottom to the centre
_SKEWED_DIVISOR = 16  # what a fully skewed distribution adds to that divisor, at low rates
_SKEWED_DIVISOR_PER_RATE = 2000  # which doubles it at a height of 0.8%
_WIDTH_PER_RATE = 10  # a height of 10% lowers the knee as a relative variance of 1 does

# The widening ahead of a rise in the volatility: see `_variance_around_rises`. A longer ramp is
# gentler, but keeps the mesh wider than the state for longer.
_RAMPS_PER_HORIZON = 12
_LEAST_RAMP = 1e-4  # years


class _Warp(NamedTuple):
    """The parameters k, y_c, w, z₀ and z₁ − z₀ of the map from shares to states."""

    knee: Array
    y_centre: Array
    y_width: Array
    z_first: Array
    z_span: Array


class Mesh(NamedTuple):
    """The layout of one factor's nodes, at one time or at each of many.

    Attributes:
        centre, spread: roughly the state's mean and standard deviation.
        low, high: the states of the first node and of the last.
    """

    centre: Float[Array, "*times"]
    spread: Float[Array, "*times"]
    low: Float[Array, "*times"]
    high: Float[Array, "*times"]

    @classmethod
    def around(
        cls, centre: Array, spread: Array, above: Array, lowest: Array | float | None
    ) -> "Mesh":
        """The mesh that reaches so far `above` the centre, and `REACH` spreads below it.

        If there is a `lowest` state, the bottom is the smooth minimum of that reach and the room
        above the floor, so that prices stay differentiable as the mesh comes to rest on it.
        """
        below = REACH * spread
        if lowest is None:
            lowest = -jnp.inf
        else:
            room = centre - larger(lowest, centre - FAR_FLOOR * below)
            ratio = below / larger(room, below / _MOST_RATIO)
            below = room * jnp.tanh(ratio + ratio**3 / _CUBE_DIVISOR)
        return cls(centre, spread, larger(centre - below, lowest), centre + above)

    def _warp(self) -> _Warp:
        height = self.centre - self.low + self.spread / _SPREADS_PER_LEAST_HEIGHT
        knee = _knee(height, self.spread)
        y_centre, y_top = (jnp.arcsinh(jnp.sqrt(h / knee)) for h in (height, self.high - self.low))
        # The core's width in x becomes one in y through dx/dy = k·sinh 2y.
        y_width = _CORE * self.spread / (knee * jnp.sinh(2 * y_centre))
        z_first = -jnp.arcsinh(y_centre / y_width)  # where y = 0 and x = low
        z_last = jnp.arcsinh((y_top - y_centre) / y_width)  # where x = high
        return _Warp(knee, y_centre, y_width, z_first, z_last - z_first)

    def states(self, shares: Float[Array, " nodes"]) -> Float[Array, "*times nodes"]:
        """The state at each share. A share of 0 gives exactly `low`."""
        knee, y_centre, y_width, z_first, z_span = (part[..., None] for part in self._warp())
        y = jnp.where(shares > 0, y_centre + y_width * _sinh(z_first + z_span * shares), 0)
        return self.low[..., None] + knee * _sinh(y) ** 2

    def shares(self, x: Array) -> Array:
        """The share at each state, for a mesh at one time. This is the inverse of `states`."""
        knee, y_centre, y_width, z_first, z_span = self._warp()
        y = jnp.arcsinh(safe_sqrt((x - self.low) / knee))
        return (jnp.arcsinh((y - y_centre) / y_width) - z_first) / z_span


class OpenMesh(NamedTuple):
    """A symmetric mesh for a factor with no floor: x = centre + w·sinh z, with z evenly spaced.

    The fields mean what they do in a `Mesh`.
    """

    centre: Float[Array, "*times"]
    spread: Float[Array, "*times"]
    low: Float[Array, "*times"]
    high: Float[Array, "*times"]

    def _warp(self) -> tuple[Array, Array]:
        """The width w of the core, and the range of z."""
        width = _CORE * self.spread
        return width, 2 * jnp.arcsinh((self.high - self.centre) / width)

    def states(self, shares: Float[Array, " nodes"]) -> Float[Array, "*times nodes"]:
        """The state at each share."""
        width, z_span = (part[..., None] for part in self._warp())
        return self.centre[..., None] + width * jnp.sinh(z_span * (shares - 0.5))

    def shares(self, x: Array) -> Array:
        """The share at each state, for a mesh at one time. This is the inverse of `states`."""
        width, z_span = self._warp()
        return 0.5 + jnp.arcsinh((x - self.centre) / width) / z_span


def mesh_of_one_factor(
    model: Dynamics,
    root: Float[Array, ""],
    times: Float[Array, " times"],
    lead: Float[Array, ""],
    least_spread: float = 0.0,
) -> Mesh:
    """The mesh at each time, for a state that is at `root` at the first.

    The pilot's variance starts from zero. The mesh adds to it the variance of `lead` years, which
    is the `lead_time`, and the square of `least_spread`.
    """
    lowest = model.lowest_state()
    pilot = (pilot_1d if model.traits.is_smooth else guarded_pilot_1d)(model, root, times)

    # The diffusion is read halfway through the lead time, since it may vanish at the root itself.
    soon = times[0] + lead / 2
    ahead = larger(root + model.state_drift(soon, root) * lead / 2, lowest)
    lead_variance = model.state_diffusion(soon, ahead) ** 2 * lead
    padding = lead_variance + max(least_spread, _LEAST_SPREAD, epsilon(root) ** 0.5) ** 2
    lamperti = required(model.lamperti)
    if isinstance(volatility := lamperti.volatility(), Piecewise):
        rises = _variance_around_rises(volatility, times)
        padding += rises * lamperti.local_volatility(soon, ahead) ** 2

    spread = jnp.sqrt(pilot.variance + padding)
    upper = spread
    if not model.has_constant_diffusion:
        upper = tail_spread(pilot.variance, pilot.tail_variance, padding)
    return Mesh.around(pilot.centre, spread, REACH * upper, lowest if model.is_bounded else None)


def tail_spread(variance: Array, tail_variance: Array, padding: Array) -> Array:
    """The standard deviation that sets the top of a mesh, from a pilot's two variances.

    A quarter of the core's variance is added. So this is never less than half the core's standard
    deviation, even where a drift that steepens makes the tail's variance small.
    """
    return jnp.sqrt(tail_variance + variance / 4 + padding)


def upwinding(mesh: Mesh | OpenMesh, x: Array) -> Array:
    """How far differences at x may be upwind: 0 within five standard deviations, and 1 from six."""
    return clamped(jnp.abs(x - mesh.centre) / mesh.spread - _UPWIND_FROM, 0, 1)


def _knee(height: Array, spread: Array) -> Array:
    """The distance above the bottom at which the nodes turn from quadratic to geometric.

    `height` is that of the centre above the bottom. A distribution that is wide for its height is
    skewed, and has much of its weight at low rates however high its mean. A low knee puts nodes
    there, at the cost of those near the centre. With the relative variance c = (spread/height)²,

        knee = height/(2 + (c/(1 + c))²·(16 + 2000·height)·(1 + c + 10·height)).

    The formula is empirical, and takes the height to be a rate in decimals.
    """
    relative_variance = (spread / height) ** 2
    skew = (relative_variance / (1 + relative_variance)) ** 2  # from 0 if narrow to 1 if wide
    for_height = _SKEWED_DIVISOR + _SKEWED_DIVISOR_PER_RATE * height
    for_width = 1 + relative_variance + _WIDTH_PER_RATE * height
    return height / (_NARROW_DIVISOR + skew * for_height * for_width)


def _variance_around_rises(
    volatility: Piecewise, times: Float[Array, " times"]
) -> Float[Array, " times"]:
    """A variance that widens the mesh gradually, where a stepped volatility is about to rise.

    After a calm spell the nodes would spread out from next to nothing, and only the grid's first
    steps are short enough for that. Each rise in σ² therefore adds the variance that it would bring
    in a quarter of a `ramp`. The root of that fades linearly to zero a ramp away from the rise.
    """
    ramp = (times[-1] - times[0]) / _RAMPS_PER_HORIZON + _LEAST_RAMP
    nearness = larger(1 - jnp.abs(volatility.times - times[:, None]) / ramp, 0)
    rises = larger(jnp.diff(volatility.values**2), 0)
    return ramp / 4 * jnp.sum(nearness**2 * rises, axis=-1)


def _sinh(x: Array) -> Array:
    """sinh x from a single exponential, which is several times faster than `jnp.sinh`.

    Near zero its error is that of rounding 1, which x itself has already, as a sum of such numbers.
    """
    growth = jnp.exp(x)
    # The tiny term keeps XLA from turning the quotient into a second exponential.
    return (growth - 1 / (growth + jnp.finfo(x.dtype).tiny)) / 2
