"""What is priced: a model, a trade and an engine for each case, and how closely devices must agree.

Every model is built from a rate, a speed of mean reversion and a normal volatility, so that all
cases share their inputs, and have gradients in the same three.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

import jaxrates as jxr
from jaxrates.core.arrays import AnyArray
from jaxrates.engines.engine import AbstractEngine
from jaxrates.instruments.base import AbstractInstrument

INPUTS = np.array(
    [
        [0.021, 0.028, 0.033, 0.038, 0.044],  # rate
        [0.100, 0.030, 0.250, 0.060, 0.150],  # speed
        [0.012, 0.007, 0.014, 0.009, 0.010],  # volatility
    ]
)
"""A column for each member of the batch. Five divides no chunk, so a misplaced chunk shows."""

_PILLARS, _SLOPE = (1, 3, 10), (-0.004, 0, 0.003)
_STRIKE = 0.035

_PATHS = 2**13
"""Two of a CPU's largest blocks, so that an accelerator has some to simulate side by side."""


class Limits(NamedTuple):
    """The most that prices and gradients may differ, as a share of the largest in the batch."""

    price: float
    gradient: float


class Tolerance(NamedTuple):
    """The `Limits` on a device's difference from the CPU's float64, in each of its precisions."""

    float64: Limits
    float32: Limits


ROUNDING = Tolerance(Limits(1e-9, 1e-7), Limits(1e-4, 1e-3))
"""Well above rounding in another order, and below the 5e-4 of a matrix product in ten bits."""

SAMPLED = Tolerance(Limits(1e-6, 2e-3), Limits(1e-4, 2e-3))
"""Normals are drawn in float32, so their last bit may differ between devices.

A path may then cross the strike, which moves a gradient by about 3/paths. This allows for five.
"""

EXERCISED = Tolerance(Limits(2e-3, 5e-2), Limits(2e-3, 5e-2))
"""Rounding also moves a fitted exercise rule, and a path that exercises differently jumps.

In float32 on a CPU, that alone moves a price by about 2e-4 and a gradient by 6e-3.
"""


class Case(NamedTuple):
    """One row of the check. Its functions have names, so that `enable_cache` can keep its trace."""

    engine: type[AbstractEngine]
    subject: str
    model: Callable[[AnyArray, AnyArray, AnyArray], jxr.AbstractModel]
    trade: Callable[[], AbstractInstrument]
    tolerance: Tolerance = ROUNDING

    @property
    def name(self) -> str:
        return f"{self.engine.__name__}, {self.subject}"

    def pricer(self, inputs: Float[AnyArray, "3 members"]) -> Callable[[], Array]:
        """A function that prices the trade under each member's model, all of which are built."""
        is_sampled = self.engine is jxr.MonteCarlo
        engine = jxr.MonteCarlo(jax.random.key(0), _PATHS) if is_sampled else self.engine()
        model, trade = self.model(*inputs), self.trade()
        return lambda: jxr.price(model, trade, engine)


def _curve(rate: AnyArray) -> jxr.Curve:
    return jxr.Curve(_PILLARS, rate[:, None] + np.array(_SLOPE, rate.dtype))


def _hull_white(rate: AnyArray, speed: AnyArray, sigma: AnyArray) -> jxr.AbstractModel:
    return jxr.HullWhite(curve=_curve(rate), speed=speed, sigma=sigma)


def _g2(rate: AnyArray, speed: AnyArray, sigma: AnyArray) -> jxr.AbstractModel:
    return jxr.G2(curve=_curve(rate), speed1=speed, sigma1=sigma, speed2=1, sigma2=0.008, rho=-0.5)


def _cir(rate: AnyArray, speed: AnyArray, sigma: AnyArray) -> jxr.AbstractModel:
    return jxr.CIR(r0=rate, speed=speed, level=0.04, sigma=sigma / 0.04**0.5)


def _shadow_rate(rate: AnyArray, speed: AnyArray, sigma: AnyArray) -> jxr.AbstractModel:
    return jxr.ShadowRate(jxr.Vasicek(r0=rate, speed=speed, level=0.02, sigma=sigma), lower=0.01)


def _swap() -> jxr.Swap:
    return jxr.Swap.regular(start=1, end=10, fixed_rate=_STRIKE)


def _european() -> AbstractInstrument:
    return jxr.Swaption(_swap(), jxr.European(1))


def _bermudan() -> AbstractInstrument:
    return jxr.Swaption(_swap(), jxr.Bermudan(range(1, 10)))


def _bond() -> AbstractInstrument:
    return jxr.Bond.fixed_rate(maturity=10, coupon=_STRIKE)


MAIN = (
    Case(jxr.ClosedForm, "European", _hull_white, _european),
    Case(jxr.Quadrature, "Bermudan", _hull_white, _bermudan),
    Case(jxr.FiniteDifference, "Bermudan", _hull_white, _bermudan),
    Case(jxr.TrinomialTree, "Bermudan", _hull_white, _bermudan),
    Case(jxr.BinomialTree, "Bermudan", _hull_white, _bermudan),
    Case(jxr.MonteCarlo, "European", _hull_white, _european, SAMPLED),
    Case(jxr.WuXia, "bond", _shadow_rate, _bond),
)
"""A case for each engine. The check is incomplete without any of them."""

FURTHER = (
    Case(jxr.MonteCarlo, "Bermudan", _hull_white, _bermudan, EXERCISED),
    Case(jxr.ClosedForm, "CIR European", _cir, _european),
    Case(jxr.ClosedForm, "G2 European", _g2, _european),
    Case(jxr.Quadrature, "G2 Bermudan", _g2, _bermudan),
)
"""The other algorithms that an engine has, which are checked as far as time allows.

Finite differences in two factors are left out: their gradient alone takes minutes to compile.
"""
