"""The verbs that value an instrument."""

from typing import Any

from jax import Array

from jaxrates.curves.base import AbstractCurve
from jaxrates.instruments.schedule import AbstractInstrument, Schedule
from jaxrates.models.base import AbstractModel
from jaxrates.models.deterministic import as_model
from jaxrates.numerics.batching import batched
from jaxrates.numerics.display import Readable, data_frame
from jaxrates.pricing.arguments import Source, check_priceable
from jaxrates.pricing.closed_form import ClosedForm
from jaxrates.pricing.engine import AbstractEngine, Origin

_ENGINES: tuple[type[AbstractEngine], ...] = (ClosedForm,)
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

    With no engine, the closed form is used. A curve serves as a model for contracts without
    options.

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
    advice = f"Engines that can: {', '.join(map(repr, able)) or 'none'}."
    if isinstance(source, AbstractCurve):
        advice = "A curve has no volatility: use a model, such as HullWhite(curve=curve, ...)."
    raise TypeError(
        f"{who} price a {type(instrument).__name__} under {type(source).__name__}. {advice}"
    )


def value_one(
    source: Source, instrument: AbstractInstrument, engine: AbstractEngine | None
) -> Array:
    """`price` for one case."""
    model, schedule, engine = prepare(source, instrument, engine)
    return engine.value(Origin.today(model), schedule)


_price = batched(value_one)


@batched
def _valuation(
    source: Source, instrument: AbstractInstrument, engine: AbstractEngine | None
) -> Valuation:
    model, schedule, engine = prepare(source, instrument, engine)
    origin = Origin.today(model)
    return Valuation(engine.value(origin, schedule), engine.error(origin, schedule))
