"""The exact step of a two-factor Gaussian model between any two dates, by a Fourier transform.

As in `mehler`, one zero bond is the numeraire for all dates, and the state is scaled to a standard
normal z at each. A step is then

    z′ = R·z + noise,    Var(noise) = I − RRᵀ,

for a 2 × 2 matrix R. It need not be diagonal, so Hermite polynomials do not separate. Instead,
U(z) = E[V(z′) | z] is multiplied by exp(−|z|²/4), which makes it die away at the edges. Under that
weight z has the variance 2I, and

    S = I + RRᵀ       is the variance of z′,
    A = 2·S⁻¹R        gives the regression E[z | z′] = Aᵀz′,
    C = 2I − 2·RᵀA    is the variance of z that is left.

So the Fourier transform of the weighted U is a sum over the later date's nodes:

    ∫ U(z)·exp(−|z|²/4 − iω·z) dz
        = 2/√det S · exp(−½ωᵀCω) · ∫ V(z′)·exp(−½z′ᵀS⁻¹z′ − i(Aω)·z′) dz′.

An inverse discrete transform gives U. There is no error in time, and for smooth values the error in
z falls faster than any power of the spacing. The first axis of z is the direction in which bonds
move, so an exercise boundary crosses it, and the second axis needs few nodes.
"""

import functools
import math
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxrates.lattices.base import following
from jaxrates.lattices.quadrature.mehler import EDGE, LEAST_SQUARED_CORRELATION, AbstractMehlerGrid
from jaxrates.models.capabilities import required
from jaxrates.models.valuation_state import ValuationState
from jaxrates.numerics.linalg.small_matrices import applied, dot, inverse, product
from jaxrates.numerics.special import epsilon, powers
from jaxrates.numerics.workarounds import larger, matmul, stored, summed_together

# The state's covariance is inverted, but is singular with no volatility or a correlation of ±1.
_INITIAL_VARIANCE = 1e-14  # of each factor at the valuation time: a deviation of 0.001 bp
_RIDGE = 1e-8  # the share of the covariance's trace that is added to its diagonal…
_RIDGE_ROUNDINGS = 8  # …or so many rounding errors of it, if that is more, as in float32
_LEAST_RIDGE = 1e-6 * _INITIAL_VARIANCE  # for when mean reversion has worn the rest away

_LEAST_TERM = 0.25
"""In years. The long bond that sets the first axis has at least this term, and so a direction."""

_ACROSS_PER_ROOT, _LEAST_ACROSS = 2.4, 17
"""The second axis has 2.4·√(the first's nodes), and at least 17. No kink need be resolved there.

Both were tuned, and trade time against the error from the second factor. They are held by
`test_bermudans_are_within_a_tenth_of_a_basis_point_and_their_errors_are_honest`.
"""

_TAPER_SLOPE = 4
"""Frequencies beyond the nodes' Nyquist limit fade to nothing over a further quarter of it.

A sum over the nodes would alias them, and a sharp cut would make prices jump as parameters move.
"""


class _Point(NamedTuple):
    """One date of a two-factor grid, and the step to the next."""

    time: Array
    root: Float[Array, "2 2"]  # of the covariance: the state less its mean is root·z
    numeraire_loading: Float[Array, " 2"]
    correlation: Float[Array, "2 2"]  # R
    neutral_drift: Float[Array, " 2"]  # what the risk-neutral measure adds to the mean of z′


class _Axis(NamedTuple):
    """One axis of z, with the matrices of its inverse discrete Fourier transform."""

    nodes: Float[Array, " nodes"]
    frequencies: Float[Array, " frequencies"]
    cosines: Float[Array, "frequencies nodes"]
    sines: Float[Array, "frequencies nodes"]

    @property
    def fundamental(self) -> Array:
        """The lowest positive frequency, of which the others are multiples."""
        return self.frequencies[1] - self.frequencies[0]


@functools.cache
def _axis(count: int, half: bool) -> tuple[np.ndarray, ...]:
    """The fields of `_Axis` for an odd `count` of nodes, in double precision.

    A real function's transform is conjugate-symmetric. So one axis needs only the `half` of its
    frequencies that are not negative, with the positive ones counted twice.
    """
    nodes, spacing = np.linspace(-EDGE, EDGE, count, retstep=True)
    highest = (count - 1) // 2
    orders = np.arange(0 if half else -highest, highest + 1)
    frequencies = 2 * np.pi * orders / (count * spacing)
    scale = np.where(half & (orders > 0), 2, 1)[:, None] / count
    angles = np.outer(frequencies, nodes)
    return nodes, frequencies, scale * np.cos(angles), scale * np.sin(angles)


class MehlerGrid2D(AbstractMehlerGrid):
    """The quadrature grid of two Gaussian factors, with nodes at each of the `times`.

    Values have the shape `(across, along)`. About `count` nodes lie along the direction in which
    bonds move, which is the first axis of z. `last_flow` is the latest maturity of any zero bond
    that will be valued.
    """

    def __init__(
        self,
        valuation: ValuationState,
        times: Float[Array, " events"],
        last_flow: Array,
        count: int,
    ) -> None:
        model = required(valuation.model.gaussian_factors)
        times = jnp.where(times <= valuation.t, valuation.t, times)
        last_date, next_times = times[-1], following(times)
        # One call serves all three intervals, and so is compiled once.
        lengths = jnp.stack([times - valuation.t, larger(next_times - times, 0), last_date - times])
        moments = model.moments(lengths)
        past, step, to_last_date = (type(moments)(*(part[n] for part in moments)) for n in range(3))
        # The numeraire's loading is midway between those of the bonds that mature on the last date
        # and at the last flow, which keeps every b small.
        beyond = applied(to_last_date.decay.mT, model.bond_loadings(last_flow - last_date))
        loading = to_last_date.loading + beyond / 2

        # What is added to the covariance is in the units of rates, whatever those of the factors.
        units = np.ones(2, times.dtype) if (own := model.squared_units()) is None else own
        trace = past.variance[:, 0, 0] / units[0] + past.variance[:, 1, 1] / units[1]
        from_the_start = _INITIAL_VARIANCE * product(past.decay * units, past.decay.mT)
        ridge = max(_RIDGE, _RIDGE_ROUNDINGS * epsilon(times)) * trace + _LEAST_RIDGE
        identity = jnp.eye(2, dtype=times.dtype)
        variance = past.variance + from_the_start + ridge[:, None, None] * (identity * units)
        long_bond = model.bond_loadings(larger(last_flow - times, _LEAST_TERM))
        one_year_bond = model.bond_loadings(jnp.ones_like(times))
        root = _aligned_root(variance, long_bond, one_year_bond)
        to_z = inverse(root)
        correlation = product(following(to_z), product(step.decay, root))
        # By Girsanov's theorem, the next x's risk-neutral mean is higher by Cov(x, ∫r + B_N·x).
        mean_shift = step.covariance + applied(step.variance, following(loading))
        drift = applied(following(to_z), mean_shift)

        self.valuation, self.shape = valuation, self._shape(count)
        self.points = _Point(times, root, loading, correlation, drift)
        first_mean_shift = past.covariance[0] + applied(past.variance[0], loading[0])
        self.first_drift = applied(to_z[0], first_mean_shift)

        # The extreme bonds are cash, whose loading is 0, and the last flow.
        b = applied(root.mT, jnp.stack([loading, long_bond - loading]))
        self.tilt = jnp.sqrt(lax.stop_gradient(jnp.max(dot(b, b))))

    @staticmethod
    def _shape(count: int) -> tuple[int, int]:
        across = int(_ACROSS_PER_ROOT * count**0.5)
        return max(_odd(across), _LEAST_ACROSS), _odd(count)

    @property
    def _axes(self) -> list[_Axis]:
        """The first and the second axis of z, in the grid's precision."""
        axes = _axis(self.shape[1], True), _axis(self.shape[0], False)
        return [_Axis._make(part.astype(self.tilt.dtype) for part in axis) for axis in axes]

    @property
    def _nodes(self) -> Float[Array, "across along 2"]:
        """z at each node."""
        return _pairs(*(axis.nodes for axis in self._axes))

    def step_back(
        self, point: _Point, values: Float[Array, "across along"]
    ) -> Float[Array, "across along"]:
        """E[V(z′) | z] in the numeraire's measure, in which there is nothing to discount."""
        return self._conditional_mean(point.correlation, values, None)

    def expectation(
        self, point: _Point, values: Float[Array, "across along"]
    ) -> Float[Array, "across along"]:
        """E[V(z′) | z] in the risk-neutral measure."""
        return self._conditional_mean(point.correlation, values, point.neutral_drift)

    def _conditional_mean(
        self,
        correlation: Float[Array, "2 2"],
        values: Float[Array, "across along"],
        drift: Float[Array, " 2"] | None,
    ) -> Float[Array, "across along"]:
        """E[V(R·z + drift + noise)] at each node z, by the transform in the module's docstring."""
        (first, second), identity = self._axes, jnp.eye(2, dtype=values.dtype)
        precision = inverse(identity + product(correlation, correlation.T))  # S⁻¹
        slopes = 2 * product(precision, correlation)  # A
        residual_variance = 2 * identity - 2 * product(correlation.T, slopes)  # C
        z = self._nodes if drift is None else self._nodes - drift
        scale = 2 * jnp.sqrt(precision[0, 0] * precision[1, 1] - precision[0, 1] ** 2)
        weighted = values * (scale * jnp.exp(-dot(z, applied(precision, z)) / 2))

        omega = _pairs(first.frequencies, second.frequencies)
        later_omega = applied(slopes, omega)
        nyquist = np.array([math.pi * (n - 1) / (2 * EDGE) for n in self.shape[::-1]], z.dtype)
        ramp = jnp.clip(
            _TAPER_SLOPE * (1 + 1 / _TAPER_SLOPE - jnp.abs(later_omega) / nyquist), 0, 1
        )
        taper = ramp * ramp * (3 - 2 * ramp)  # the cubic that is flat at 0 and at 1
        blur = jnp.exp(-dot(omega, applied(residual_variance, omega)) / 2)
        damping = taper[..., 0] * taper[..., 1] * blur

        def waves(axis_of_z: int, nodes: Array) -> tuple[Array, Array]:
            """cos and sin of (Aω)ᵢ·z′ᵢ on one axis i, as `[ω₂, ω₁, node]`.

            Each frequency is a multiple of the fundamental, so its wave is a power of that one's.
            """
            lowest_1, lowest_2 = (
                jnp.exp(1j * slopes[axis_of_z, n] * axis.fundamental * nodes)
                for n, axis in enumerate((first, second))
            )
            wave_1 = powers(lowest_1, len(first.frequencies)).T
            wave_2 = powers(lowest_2, len(second.nodes) // 2 + 1).T
            wave_2 = jnp.concatenate([wave_2[:0:-1].conj(), wave_2])[:, None]  # with ω₂ < 0 too
            parts = wave_1.real, wave_1.imag, wave_2.real, wave_2.imag
            cos_1, sin_1, cos_2, sin_2 = map(stored, parts)
            return cos_1 * cos_2 - sin_1 * sin_2, sin_1 * cos_2 + cos_1 * sin_2

        # Sum along the first axis, on half its nodes: cosines see the even part, and sines the odd.
        middle = self.shape[1] // 2
        right, mirrored = weighted[:, middle:], weighted[:, middle::-1]
        even, odd = (right + mirrored * (np.arange(middle + 1) > 0)).T, (right - mirrored).T
        cos_sums, sin_sums = map(matmul, waves(0, first.nodes[middle:]), (even, odd))
        # Then sum across it.
        cos, sin = waves(1, second.nodes)
        sums = summed_together(cos_sums * cos - sin_sums * sin, sin_sums * cos + cos_sums * sin)
        real, imaginary = damping * sums[0], -damping * sums[1]
        if drift is not None:
            shifted = lax.complex(real, imaginary) * jnp.exp(1j * dot(later_omega, drift))
            real, imaginary = shifted.real, shifted.imag

        # Invert the transform one axis at a time, and take the weight off again.
        of_cosines = matmul(second.cosines.T, real) - matmul(second.sines.T, imaginary)
        of_sines = matmul(second.sines.T, real) + matmul(second.cosines.T, imaginary)
        weighted_mean = matmul(of_cosines, first.cosines) - matmul(of_sines, first.sines)
        return weighted_mean * np.exp(np.sum(self._nodes**2, axis=-1) / 4)

    def step_variance(self, point: _Point) -> Float[Array, ""]:
        """−ln ρ² along the first axis in squared spacings. For a short step it is the variance."""
        rho_squared = dot(point.correlation[0], point.correlation[0])
        nodes_per_deviation = (self.shape[1] - 1) / (2 * EDGE)
        return -jnp.log(larger(rho_squared, LEAST_SQUARED_CORRELATION)) * nodes_per_deviation**2

    def precompute(
        self, point: _Point, times: Float[Array, " flows"], amounts: Float[Array, " flows"]
    ) -> tuple[Float[Array, " flows"], Float[Array, "flows 2"]]:
        """Each flow's weight, amount·exp(−|b|²/2), and its b. The amounts are present values."""
        model = required(self.valuation.model.gaussian_factors)
        loadings = model.bond_loadings(times - point.time) - point.numeraire_loading
        b = applied(point.root.T, loadings)
        return amounts * jnp.exp(-dot(b, b) / 2), b

    def present_value(
        self, point: _Point, flows: tuple[Array, Array]
    ) -> Float[Array, "across along"]:
        """Σ weight·exp(−b·z) at each node. Each term is a product of one factor for each axis."""
        (weights, b), axes = flows, self._axes
        first, second = (jnp.exp(-b[:, n, None] * axes[n].nodes) for n in (0, 1))
        return matmul(weights * second.T, first)

    def at_initial_state(self, values: Float[Array, "*rows across along"]) -> Float[Array, "*rows"]:
        """The mean of the values over a standard normal z, which is their price."""
        density = np.exp(-np.sum(self._nodes**2, axis=-1) / 2)
        mean = jnp.sum(values * (density / density.sum()), axis=(-2, -1))
        return self.nan_if_truncated(mean)

    def expectation_at_initial_state(
        self, values: Float[Array, "across along"]
    ) -> Float[Array, ""]:
        """The mean of the values under the risk-neutral measure, where z has mean `first_drift`."""
        change_of_measure = jnp.exp(dot(self._nodes - self.first_drift / 2, self.first_drift))
        return self.at_initial_state(values * change_of_measure)


def _odd(count: int) -> int:
    """The count, or one more if it is even, so that an axis has a node at zero."""
    return count // 2 * 2 + 1


def _pairs(first: Array, second: Array) -> Float[Array, "second first 2"]:
    """Every pair of an entry of `first` and one of `second`. It stays a constant on the host."""
    return cast(Array, np.stack(np.meshgrid(first, second), axis=-1))


def _aligned_root(
    variance: Float[Array, "events 2 2"],
    long_bond: Float[Array, "events 2"],
    short_bond: Float[Array, "events 2"],
) -> Float[Array, "events 2 2"]:
    """A root L of the covariance Σ = LLᵀ, in which a typical bond depends on z's first axis alone.

    That bond's loadings w blend a long and a short bond's, two to one, and have wᵀΣw = 1. The
    columns of L are Σw, and √det Σ times w turned by a right angle, so that wᵀL = (1, 0).
    """

    def deviation(loading: Array) -> Array:
        return jnp.sqrt(dot(loading, applied(variance, loading)))[:, None]

    typical = long_bond / deviation(long_bond) + short_bond / deviation(short_bond) / 2
    typical /= deviation(typical)
    scale = jnp.sqrt(variance[:, 0, 0] * variance[:, 1, 1])
    correlation = variance[:, 0, 1] / scale
    root_determinant = scale * jnp.sqrt(larger(1 - correlation**2, epsilon(scale)))
    across = root_determinant[:, None] * jnp.stack([-typical[:, 1], typical[:, 0]], axis=-1)
    return jnp.stack([applied(variance, typical), across], axis=-1)
