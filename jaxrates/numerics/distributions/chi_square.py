"""The non-central χ² law, smooth in every argument and at every size.

Its distribution function inverts the Laplace transform along a parabola through the saddle point,
by the midpoint rule. That converges geometrically, and the effect of the transform's pole is
known exactly, so one formula with a fixed number of nodes serves from zero degrees of freedom to
the normal limit. Any nearby contour gives the same integral, so it is held still under
differentiation, and derivatives are integrals of the same quality.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrates.numerics.distributions import bessel
from jaxrates.numerics.distributions.laws import AbstractLaw
from jaxrates.numerics.special import (
    LOG_SERIES_RADIUS,
    elementwise,
    epsilon,
    log1p_ratios,
    log1p_remainder_series,
    safe_sqrt,
    series_length,
)


class NoncentralChiSquare(AbstractLaw):
    """The law of shift + ½·spread²·χ²(d, λ), with d = 2·central/spread², λ = 2·noncentral/spread².

    `central` and `noncentral` are the two parts of the mean. Unlike d and λ, they stay finite as
    the spread vanishes and the law becomes normal.
    """

    central: Array
    noncentral: Array
    spread: Array
    shift: Array

    @property
    def mean(self) -> Array:
        return self.shift + self.central + self.noncentral

    @property
    def variance(self) -> Array:
        return self.spread**2 * (self.central + 2 * self.noncentral)

    @property
    def std(self) -> Array:
        return self.spread * safe_sqrt(self.central + 2 * self.noncentral)

    @property
    def _width(self) -> Array:
        return self.spread * jnp.sqrt(_size(self.central, self.noncentral, self.spread))

    def _probability_below(self, x: Array, z: Array) -> Array:
        on_atom = (x == self.shift) & (self.central == 0)
        atom = jnp.exp(-self.noncentral / (self.spread**2 + _floor(x)))
        tail = _tail(self.central, self.noncentral, self.spread, x - self.shift, z, 1)
        return jnp.where(on_atom, atom, tail)

    def log_density(self, x: Array) -> Array:
        # In units of the spread twice over, since its square's derivatives can underflow.
        parts = (x - self.shift, self.central, self.noncentral)
        scaled = (part / self.spread / self.spread for part in parts)
        return bessel.log_density(*scaled) - 2 * jnp.log(self.spread)

    def tilt(self, loading: Array) -> tuple[Array, Array]:
        u = self.spread**2 * loading
        offset = u * loading * (self.central * log1p_ratios(u)[1] + self.noncentral / (1 + u))
        return loading * self._width, offset

    def tilted_probability(self, loading: Array, z: Array, side: Array) -> Array:
        # Tilting gives another law of this family. The distance to its mean is formed without
        # subtracting the two means, which agree to many digits when the spread is tiny.
        shrink = 1 / (1 + self.spread**2 * loading)
        central, noncentral = self.central * shrink, self.noncentral * shrink**2
        spread = self.spread * jnp.sqrt(shrink)
        root_size = jnp.sqrt(_size(self.central, self.noncentral, self.spread))
        pull = self.spread * loading * shrink * (self.central + self.noncentral * (1 + shrink))
        tilted_z = (z * root_size + pull) / jnp.sqrt(shrink * _size(central, noncentral, spread))
        height = self.central + self.noncentral + z * self.spread * root_size
        # A boundary within rounding of zero, where the density can be infinite, is on it.
        height += _floor(height)
        height = jnp.where(height < epsilon(height) ** 0.8 * root_size**2, 0, height)
        return _tail(central, noncentral, spread, height, tilted_z, side)

    def shifted(self, shift: Array) -> "NoncentralChiSquare":
        return NoncentralChiSquare(self.central, self.noncentral, self.spread, self.shift + shift)


def _floor(x: Array) -> float:
    """Added to the central part, so that a point mass at zero is no special case."""
    return epsilon(x) ** 1.4


def _size(central: Array, noncentral: Array, spread: Array) -> Array:
    """(width/spread)². The last term covers the exponential tail when the mean is tiny."""
    return central + _floor(central) + 2 * noncentral + spread**2


@jax.jit
def _tail(
    central: Array, noncentral: Array, spread: Array, height: Array, z: Array, side: Array
) -> Array:
    """The probability below (`side` +1) or above (−1) the point `height`, z widths from the mean.

    With Y = χ²/2, μ = d/2 and x = λ/2, P(Y ≤ y) = ∫ exp(yu − xu/(1 + u) − μ ln(1 + u)) du/(2πi·u).
    Put 1 + u = (1 + skew·ω)² and integrate along a vertical line in ω. The quantities a, b and
    level are x, μ and y times skew², and all are of order one.
    """
    size = _size(central, noncentral, spread)
    a, b, skew = noncentral / size, (central + _floor(central)) / size, spread / jnp.sqrt(size)
    level = height / size
    beneath, beyond = (level < epsilon(level) ** 2) | (z < -50), z > 1000
    level = jnp.where(beneath | beyond, a + b + skew * skew, level)
    z = jnp.where(beneath | beyond, skew, z)

    integral, pole = _contour_integral(*jnp.broadcast_arrays(a, b, skew, level, z))
    probability = side * integral + jax.nn.sigmoid(-side * lax.stop_gradient(pole))
    return jnp.where(beneath, (1 - side) / 2, jnp.where(beyond, (1 + side) / 2, probability))


@elementwise
def _contour_integral(
    a: Array, b: Array, skew: Array, level: Array, z: Array
) -> tuple[Array, Array]:
    """The midpoint sum, and the pole's distance from the line in the unit that its effect needs."""
    nodes = series_length(z, 32)
    centre, step = _contour(nodes, *lax.stop_gradient((a, b, skew, level, z)))
    midpoints = jnp.arange(nodes, dtype=step.dtype) + 0.5
    omega = centre[..., None] + 1j * step[..., None] * midpoints
    integrand = _integrand(omega, *(part[..., None] for part in (a, b, skew, level, z)))
    return 2 / math.pi * step * jnp.sum(integrand.real, axis=-1), 2 * math.pi * centre / step


def _contour(
    nodes: int, a: Array, b: Array, skew: Array, level: Array, z: Array
) -> tuple[Array, Array]:
    """Where the line crosses the real axis, and the spacing of its nodes."""
    digits = -math.log(epsilon(z))
    saddle = b + jnp.sqrt(b * b + 4 * a * level)
    # Passing beyond the saddle keeps clear of the singularity at u = −1, at a cost in rounding.
    clearance = digits / 20 * (1 + jnp.minimum(saddle / (4 * skew * skew), 1.2))
    scaled_u = (clearance * skew - z / (1 + 2 * a / saddle)) / level
    root = jnp.sqrt((saddle / 2 + clearance * skew * skew) / level)
    depth = 1.15 * digits + clearance  # with a margin, since derivatives decay later
    return scaled_u / (1 + root), jnp.sqrt(depth / level) / nodes


def _integrand(omega: Array, a: Array, b: Array, skew: Array, level: Array, z: Array) -> Array:
    w = skew * omega
    near = _squared_modulus(w) < LOG_SERIES_RADIUS**2
    inverse = _reciprocal(1 + w)

    # Close to u = 0 the exponent's three terms cancel, so their linear parts are summed by hand.
    small = jnp.where(near, omega, 0)
    scaled_u = small * (2 + w)
    series = 1 + 2 * log1p_remainder_series(skew * small)
    near_exponent = z * scaled_u + a * (scaled_u * inverse) ** 2 + b * small * small * series

    twice_log = lax.complex(jnp.log(_squared_modulus(1 + w)), 2 * jnp.arctan(w.imag / (1 + w.real)))
    far_exponent = level * w * (2 + w) - a * (1 - inverse**2) - b * twice_log
    exponent = jnp.where(near, near_exponent, far_exponent * (1 / jnp.where(near, 1, skew) ** 2))
    return jnp.exp(exponent) * (1 - _reciprocal(2 + w)) * _reciprocal(omega)


def _squared_modulus(w: Array) -> Array:
    return w.real**2 + w.imag**2


def _reciprocal(w: Array) -> Array:
    """Cheaper than complex division, whose guards against overflow are not needed here."""
    return w.conj() * (1 / _squared_modulus(w))
