"""The class from which a model with several factors derives, the library's and a user's alike."""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrates.core.inputs import is_traced
from jaxrates.models.base import AbstractBondModel, AbstractModel, OwnBondFormula
from jaxrates.models.capabilities import SDE, Capabilities, Traits
from jaxrates.models.coordinates import Coordinates
from jaxrates.numerics.linalg.small_matrices import diagonal_of, product
from jaxrates.numerics.special import safe_sqrt

_BESIDE_THE_FLOOR = 1e-12
"""How far above a floor a user's function is called, as a share of 1 + |floor|."""


class AbstractMultiFactorModel(AbstractModel):
    """A vector dx = state_drift(t, x) dt + state_diffusion(t, x) dW, and r = short_rate(t, x).

    A model of your own defines those three and `initial_state`, and `lowest_state` if a factor has
    a floor. Each sees one member of a batch, one time and one state. The Brownian motions are
    independent, so any correlation goes in `state_diffusion`, which has a row for each factor and
    a column for each of them. Set `factors` and `brownian_motions` on the class if they are not 2.
    For a closed-form bond, derive from `AbstractBondModel` or `AbstractFittedModel` as well.

    >>> class MovingLevel(jxr.AbstractMultiFactorModel):
    ...     r0: jax.Array
    ...     sigma: jax.Array = jxr.parameter(0.001, 0.05)
    ...     brownian_motions = 1
    ...     def initial_state(self): return jnp.array([self.r0, self.r0])
    ...     def state_drift(self, t, x): return jnp.array([x[1] - x[0], 0])
    ...     def state_diffusion(self, t, x): return jnp.array([[0], [self.sigma]])
    ...     def short_rate(self, t, x): return x[0]
    >>> paths = jxr.simulate(MovingLevel(0.03, sigma=0.01), [1], key=jax.random.key(0), paths=8)
    >>> paths.state.shape
    (8, 1, 2)
    """

    factors: ClassVar[int] = 2
    """The length of the state."""

    brownian_motions: ClassVar[int | None] = None
    """How many independent Brownian motions drive the state. None is one for each factor."""

    _traits: ClassVar[Traits] = Traits(start_fields=())

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        # `AbstractBondModel` has the traits of one factor, and may come first among the bases.
        if cls._traits is AbstractBondModel._traits:
            cls._traits = AbstractMultiFactorModel._traits

    @abc.abstractmethod
    def short_rate(self, t: Array, x: Array, /) -> Array:
        """The short rate at time t in state x."""

    def _capabilities(self) -> Capabilities:
        supplied = super()._capabilities()._replace(lamperti=None)
        bonds = _BondOfOneState(self) if isinstance(self, AbstractBondModel) else None
        return supplied._replace(sde=_SDEOfOneState(self), coordinates=_OwnRate(self), bonds=bonds)

    def _risk_drift(self, t: Array, x: Array) -> Array:
        """Each factor's market price of risk multiplies that factor's own volatility."""
        return safe_sqrt(diagonal_of(self._capabilities().sde.covariance(t, x)))

    def _with_added_drift(self, market_price_of_risk: Array) -> tuple[Self, Array]:
        return self, jnp.all(market_price_of_risk == 0, axis=-1)


def _in_every_state(
    model: AbstractModel, name: str, shape: tuple[int, ...], t: Array, x: Array, *times: Array
) -> Array:
    """Map a user's method, which sees one time and one state, and gives this `shape`."""
    method: Callable[..., Array] = getattr(model, name)

    def in_one_state(t: Array, x: Array, *times: Array) -> Array:
        result = jnp.asarray(method(t, x, *times), x.dtype)
        if result.shape != shape:
            advice = " Set brownian_motions on the class to its number of columns."
            raise ValueError(
                f"{type(model).__name__}'s {name} must return shape {shape} for one state, but "
                f"returns {result.shape}.{advice * (len(shape) == 2)}"
            )
        return result

    signature = f"(),(n){',()' * len(times)}->({','.join('nm'[: len(shape)])})"
    return jnp.vectorize(in_one_state, signature=signature)(t, x, *times)


@dataclass(frozen=True)
class _SDEOfOneState(SDE):
    """The SDE of a user's model."""

    model: AbstractMultiFactorModel

    def drift(self, t: Array, x: Array) -> Array:
        shape = (self.model.factors,)
        return _in_every_state(self.model, "state_drift", shape, t, beside_floors(x, self.floors()))

    def diffusion(self, t: Array, x: Array) -> Array:
        model, inside = self.model, beside_floors(x, self.floors())
        shape = model.factors, model.brownian_motions or model.factors
        return _in_every_state(model, "state_diffusion", shape, t, inside)

    def covariance(self, t: Array, x: Array) -> Array:
        loadings = self.diffusion(t, x)
        return product(loadings, loadings.mT)

    def lowest_state(self) -> Array:
        return jnp.asarray(self.floors(), self.model.initial_state().dtype)

    def floors(self) -> tuple[float, ...]:
        model, lowest = self.model, self.model.lowest_state()
        if is_traced(lowest) or np.shape(lowest) not in ((), (model.factors,)):
            raise ValueError(
                f"{type(model).__name__}'s lowest_state must return a tuple of {model.factors} "
                f"plain numbers, with -math.inf for no floor, but returns {lowest!r}."
            )
        return tuple(np.broadcast_to(np.asarray(lowest, float), model.factors).tolist())

    @property
    def is_driven_by_its_own_brownian_motions(self) -> bool:
        return True


def beside_floors(x: Array, floors: tuple[float, ...]) -> Array:
    """x, kept a hair above its floors. A root has no derivative on its floor, and ln x no value."""
    if max(floors) == -math.inf:
        return x
    margin = _BESIDE_THE_FLOOR * (1 + np.abs(np.nan_to_num(floors, neginf=0)))
    edge = np.add(floors, margin).astype(x.dtype)
    return jnp.where(x > edge, x, edge)


@dataclass(frozen=True)
class _OwnRate(Coordinates):
    """Users see x itself, and the model says what the short rate is."""

    model: AbstractMultiFactorModel
    is_short_rate = False

    def rate(self, t: Array, x: Array) -> Array:
        return _in_every_state(self.model, "short_rate", (), t, x)


class _BondOfOneState(OwnBondFormula):
    """A user's bond formula, which sees one state, mapped over an array of states."""

    def log_bond(self, t: Array, x: Array, maturity: Array) -> Array:
        return _in_every_state(self.model, "log_bond", (), t, x, maturity)
