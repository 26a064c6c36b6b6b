"""The verbs that value an instrument."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxrates.curves.base import AbstractCurve
from jaxrates.instruments.schedule import AbstractInstrument, Schedule
from jaxrates.models.base import AbstractModel
from jaxrates.models.deterministic import as_model
from jaxrates.models.origin import Origin
from jaxrates.numerics.batching import batched, map_batch
from jaxrates.numerics.display import Readable, data_frame
from jaxrates.pricing.arguments import Source, check_priceable
from jaxrates.pricing.closed_form import ClosedForm
from jaxrates.pricing.engine import AbstractEngine
from jaxrates.pricing.quadrature import Quadrature
from jaxrates.pricing.trees import BinomialTree, TrinomialTree

_ENGINES: tuple[type[AbstractEngine], ...] = (ClosedForm, Quadrature, TrinomialTree, BinomialTree)
"""In order of preference."""


class Valuation(Readable):
    """A `price` and an estimate of its `error`, both of shape `(*batch,)`."""

    price: Array
    error: Array

    def to_pandas(self) -> Any:
        """A row for each batch member."""
        return data_frame(self.price.shape, {"price": self.price, "error": self.error})


def price(
    model: Source, instrument: AbstractInstrument, engine: AbstractEngine | None = None
) -> Array:
    """Today's dirty value per unit notional, over the broadcast batch of model and instrument.

    With no engine, the closed form is used where there is one, then `Quadrature`, and then
    `TrinomialTree`. A curve serves as a model for contracts without options.

    >>> model = jxr.Vasicek(r0=0.03, speed=[0, 1e-4], level=0.05, sigma=0.01)
    >>> print(jxr.price(model, jxr.ZeroBond(30)))
    [0.63762815 0.63641133]
    """
    check_priceable(model, instrument, engine)
    return _price(model, instrument, engine)


def valuation(
    model: Source, instrument: AbstractInstrument, engine: AbstractEngine | None = None
) -> Valuation:
    """`price`, with an estimate of its numerical error. That is zero for a closed form.

    >>> jxr.valuation(jxr.Curve.flat(0.05), jxr.ZeroBond(10))
    Valuation(price=0.606531, error=0)
    """
    check_priceable(model, instrument, engine)
    return _valuation(model, instrument, engine)


def prepare(
    source: Source, instrument: AbstractInstrument, engine: AbstractEngine | None
) -> tuple[AbstractModel, Schedule, AbstractEngine]:
    """Lower one case, and choose or check its engine."""
    model: Any = as_model(source)
    schedule = instrument.schedule(model.log_discount)
    able = [kind() for kind in _ENGINES if kind().supports(model, schedule)]
    if engine is None and able:
        return model, schedule, able[0]
    if engine is not None and engine.supports(model, schedule):
        return model, schedule, engine
    who = "No engine can" if engine is None else f"{type(engine).__name__} cannot"
    advice = f"Engines that can: {', '.join(f'{type(e).__name__}()' for e in able) or 'none'}."
    if isinstance(source, AbstractCurve) and not able:
        advice = "A curve has no volatility: use a model, such as HullWhite(curve=curve, ...)."
    raise TypeError(
        f"{who} price a {type(instrument).__name__} under {type(source).__name__}. {advice}"
    )


def prepare_today(
    source: Source, instrument: AbstractInstrument, engine: AbstractEngine | None
) -> tuple[Origin, Schedule, AbstractEngine]:
    """The same for today's value alone, for which a fitted model's curve may be enough."""
    curve = as_model(source).fitted_curve
    if engine is None and curve is not None and not instrument.schedule(curve.log_discount).rights:
        source = curve
    model, schedule, engine = prepare(source, instrument, engine)
    return Origin.today(model), schedule, engine


def over_batch(kernel: Callable[..., Any], prepare: Callable[..., Any] = prepare) -> Any:
    """`batched`, in the engine's chunks. The kernel takes a source, an instrument and an engine."""

    def chunk(*arguments: Any) -> int | None:
        chosen = jax.eval_shape(lambda *a: map_batch(lambda *case: prepare(*case)[2], *a), *arguments[:3])
        return chosen.chunk()

    return batched(kernel, chunk)


def value_one(
    source: Source, instrument: AbstractInstrument, engine: AbstractEngine | None
) -> Array:
    """`price` for one case."""
    origin, schedule, engine = prepare_today(source, instrument, engine)
    return engine.value(origin, schedule)


def _valuation_of_one(
    source: Source, instrument: AbstractInstrument, engine: AbstractEngine | None
) -> Valuation:
    origin, schedule, engine = prepare_today(source, instrument, engine)
    return Valuation(engine.value(origin, schedule), engine.error(origin, schedule))


_price = over_batch(value_one, prepare_today)
_valuation = over_batch(_valuation_of_one, prepare_today)
