"""The models and quotes on offer, and the record of their fits."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from jaxrates.models.cir import CIR
from jaxrates.models.ckls import CKLS
from jaxrates.models.constantinides import Constantinides
from jaxrates.models.hull_white import HullWhite
from jaxrates.models.lognormal import Dothan, Ogden
from jaxrates.models.vasicek import Vasicek


class Model(StrEnum):
    VASICEK = "vasicek"
    CIR = "cir"
    HULL_WHITE = "hull-white"
    DOTHAN = "dothan"
    OGDEN = "ogden"
    CKLS = "ckls"
    CONSTANTINIDES = "constantinides"

    @property
    def kind(self) -> Any:
        return _OFFERED[self][0]

    @property
    def guess(self) -> dict[str, float]:
        return _OFFERED[self][1]

    @property
    def label(self) -> str:
        return self.title() if self is Model.HULL_WHITE else self.kind.__name__

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.guess)

    @property
    def seconds_a_day(self) -> float | None:
        """Roughly, on one core, for a model that is searched from many starting points."""
        slow = {Model.CONSTANTINIDES: 0.1, Model.DOTHAN: 0.5, Model.OGDEN: 1.0, Model.CKLS: 2.8}
        return slow.get(self)


_REVERTING = {"r0": 0.03, "speed": 0.3, "level": 0.04, "sigma": 0.02}
_OFFERED: dict[Model, tuple[type, dict[str, float]]] = {
    Model.VASICEK: (Vasicek, _REVERTING),
    Model.CIR: (CIR, _REVERTING),
    Model.HULL_WHITE: (HullWhite, {"speed": 0.05, "sigma": 0.01}),
    Model.DOTHAN: (Dothan, {"r0": 0.03, "drift": 0.3, "sigma": 0.6}),
    Model.OGDEN: (Ogden, _REVERTING | {"sigma": 0.6}),
    Model.CKLS: (CKLS, {"r0": 0.03, "alpha": 0.002, "beta": 0.3, "sigma": 0.8, "gamma": 1.0}),
    Model.CONSTANTINIDES: (
        Constantinides,
        {"x0": 0.4, "g": 0.05, "speed": 0.4, "sigma": 0.3, "alpha": 0.15},
    ),
}


class Quotes(StrEnum):
    PAR = "par"
    ZERO = "zero"

    @property
    def noun(self) -> str:
        return "par yield" if self is Quotes.PAR else "zero rate"

    @property
    def convention(self) -> str:
        return "semiannual coupons" if self is Quotes.PAR else "continuous compounding"


@dataclass(frozen=True)
class Fits:
    """One fit a day, in NumPy arrays whose first axis is the day. NaN marks a day not fitted."""

    model: Model
    quotes: Quotes
    dates: np.ndarray
    maturities: np.ndarray
    market: np.ndarray  # [day, maturity]: yields, or for Hull-White their volatilities
    residuals: np.ndarray  # [day, maturity]: model − market
    parameters: dict[str, np.ndarray]
    at_bound: dict[str, np.ndarray]
    rmse: np.ndarray
    converged: np.ndarray

    @property
    def fitted(self) -> np.ndarray:
        return np.isfinite(self.rmse)

    @property
    def last(self) -> int:
        """The latest day that was fitted."""
        return int(np.flatnonzero(self.fitted)[-1])

    @property
    def target(self) -> str:
        """What `market` and `residuals` measure."""
        return "yield volatility" if self.model is Model.HULL_WHITE else self.quotes.noun

    def bounds_reached(self, day: int) -> list[str]:
        return [name for name, reached in self.at_bound.items() if reached[day]]


def tenor(years: float) -> str:
    """A maturity as the market names it.

    >>> [tenor(years) for years in (28 / 365, 0.125, 0.5, 1.5, 10)]
    ['28D', '1.5M', '6M', '18M', '10Y']
    """
    for unit, count, step in (("Y", years, 1), ("M", years * 12, 0.5), ("D", years * 365, 1)):
        if abs(count / step - round(count / step)) < 1e-6:
            return f"{count:g}{unit}"
    return f"{years:g}Y"


def counted(count: int, noun: str) -> str:
    return {0: f"no {noun}s", 1: f"1 {noun}"}.get(count, f"{count:,} {noun}s")
