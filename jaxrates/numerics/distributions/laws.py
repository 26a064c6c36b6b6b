"""Probability laws on the real line, with what option pricing asks of them."""

import abc
import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array

from jaxrates.core.display import Readable
from jaxrates.core.inputs import ArrayLike, as_floats
from jaxrates.numerics.special import derivative, normal_cdf


class AbstractLaw(Readable):
    """The law of a variable X. Its fields broadcast with one another and with the arguments."""

    @property
    @abc.abstractmethod
    def mean(self) -> Array: ...

    @property
    @abc.abstractmethod
    def variance(self) -> Array: ...

    @property
    @abc.abstractmethod
    def std(self) -> Array: ...

    @property
    @abc.abstractmethod
    def _width(self) -> Array: ...

    def _shown(self) -> Iterable[str]:
        return ("mean", "std")

    def cdf(self, x: ArrayLike) -> Array:
        """The probability that X is at most `x`."""
        return _cdf(self, as_floats("x", x))

    def pdf(self, x: ArrayLike) -> Array:
        """The density at `x`, which leaves out any atom."""
        return _pdf(self, as_floats("x", x))

    @abc.abstractmethod
    def log_density(self, x: Array) -> Array:
        """The density's logarithm, which unlike `pdf` keeps its digits far out in a tail."""

    @abc.abstractmethod
    def _probability_below(self, x: Array, z: Array) -> Array:
        """The distribution function at x = mean + z·width, given both ways to keep its digits."""

    @abc.abstractmethod
    def tilt(self, loading: Array) -> tuple[Array, Array]:
        """The slope and offset that write exp(−loading·X)/E[…] as exp(−slope·Z − offset).

        Z = (X − mean)/width. The width is the law's own unit: nothing lies forty of them from
        the mean, and Z stays well defined as the variance vanishes.
        """

    @abc.abstractmethod
    def tilted_probability(self, loading: Array, z: Array, side: Array) -> Array:
        """The chance that Z is below (`side` +1) or above (−1) z, weighted by exp(−loading·X)."""

    @abc.abstractmethod
    def shifted(self, shift: Array) -> "AbstractLaw":
        """The law of X + shift."""


@jax.jit
def _cdf(law: AbstractLaw, x: Array) -> Array:
    x = x.astype(law.mean.dtype)
    certain = law._width == 0
    z = (x - law.mean) / jnp.where(certain, 1, law._width)
    return jnp.where(certain, jnp.heaviside(z, 1), law._probability_below(x, z))


@jax.jit
def _pdf(law: AbstractLaw, x: Array) -> Array:
    return derivative(lambda x: _cdf(law, x), x)


class Normal(AbstractLaw):
    """The normal law."""

    location: Array
    scale: Array

    @property
    def mean(self) -> Array:
        return self.location

    @property
    def variance(self) -> Array:
        return self.scale**2

    @property
    def std(self) -> Array:
        return self.scale

    @property
    def _width(self) -> Array:
        return self.scale

    def _probability_below(self, x: Array, z: Array) -> Array:
        return normal_cdf(z)

    def log_density(self, x: Array) -> Array:
        return -(((x - self.mean) / self.std) ** 2) / 2 - jnp.log(math.sqrt(2 * math.pi) * self.std)

    def tilt(self, loading: Array) -> tuple[Array, Array]:
        slope = loading * self.std
        return slope, slope * slope / 2

    def tilted_probability(self, loading: Array, z: Array, side: Array) -> Array:
        return normal_cdf(side * (z + loading * self.std))

    def shifted(self, shift: Array) -> "Normal":
        return Normal(self.mean + shift, self.std)
