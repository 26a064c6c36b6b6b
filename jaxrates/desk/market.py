"""A day's quotes, and the curves and volatilities that they give."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np

from jaxrates.core.arrays import AnyArray
from jaxrates.core.days import DateLike, one_day
from jaxrates.core.display import data_frame
from jaxrates.core.inputs import ArrayLike, as_concrete, check_type, checked, is_traced
from jaxrates.core.placing import setting
from jaxrates.curves.curve import Curve
from jaxrates.curves.interpolation import Interpolation
from jaxrates.curves.table import YieldTable
from jaxrates.desk.curves import CurvePlan, in_order_of_need, plan_of
from jaxrates.desk.fixings import history_of
from jaxrates.desk.grids import cap_volatilities_of, cube_of, only_index
from jaxrates.desk.quotes import CURVE_KINDS, INDICES, Quote, index_named, kind_named
from jaxrates.desk.volatilities import CapVolatilities, VolatilityCube

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, eq=False)
class _Layout:
    """All of a market but its values, which are the static part of its pytree."""

    date: np.datetime64
    quotes: tuple[Quote, ...]
    fixings: Mapping[str, YieldTable]
    unused: Mapping[str, int]
    plans: dict[tuple[str, bool], CurvePlan] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def _identity(self) -> tuple[object, ...]:
        terms = tuple((quote.contract, quote.shift, quote.name) for quote in self.quotes)
        tables = ((i, t.dates.tobytes(), t.yields.tobytes()) for i, t in self.fixings.items())
        return str(self.date), terms, *tables

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Layout) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Market:
    """A day's `quotes`, from `read_market` or from a list of `Quote`s, and what is built on them.

    It is a pytree whose one leaf is `values`, with an item for each quote. So the gradient of a
    function of a market is a market too, which holds the derivative in each quote.

    Args:
        date: today.
        fixings: for each index, its past rates: a table from `read_yields`, or rates by date.
        unused: how many lines of each kind a file had that are not among the quotes.

    >>> quotes = [jxr.Quote("swaption", "SOFR", "5Y", 0.01, expiry="1Y")]
    >>> market = jxr.Market("2025-03-12", quotes)
    >>> print(f"{market.bumped(1e-4, '1Yx5Y').cube()('1Y', '5Y'):.4f}")
    0.0101
    """

    values: AnyArray
    _layout: _Layout

    def __init__(
        self,
        date: DateLike,
        quotes: Iterable[Quote],
        *,
        fixings: Mapping[str, Any] | None = None,
        unused: Mapping[str, int] | None = None,
    ) -> None:
        check_type("quotes", quotes, Iterable, "a list of Quotes")
        quotes = tuple(quotes)
        _check_distinct(quotes)
        check_type("fixings", fixings, Mapping | None, "a table for each index, as {'SOFR': table}")
        named = {index_named("An index of fixings", i): t for i, t in (fixings or {}).items()}
        tables = {index: history_of(index, given) for index, given in named.items()}
        others = MappingProxyType(tables), MappingProxyType(dict(unused or {}))
        values = np.array([quote.value for quote in quotes])
        values.flags.writeable = False
        vars(self).update(values=values, _layout=_Layout(one_day("date", date), quotes, *others))

    @property
    def date(self) -> np.datetime64:
        """Today."""
        return self._layout.date

    @functools.cached_property
    def quotes(self) -> tuple[Quote, ...]:
        """Each quote, in the order of `values`. Under a transformation, only its terms count."""
        if is_traced(self.values) or np.ndim(self.values) != 1:
            return self._layout.quotes
        return tuple(map(_with_value, self._layout.quotes, self.values.tolist()))

    @property
    def fixings(self) -> Mapping[str, YieldTable]:
        """For each index that has them, its past rates, as a table of one column."""
        return self._layout.fixings

    @property
    def unused(self) -> Mapping[str, int]:
        """How many lines of each kind the files had that are not among the quotes."""
        return self._layout.unused

    @property
    def indices(self) -> tuple[str, ...]:
        """The indices that have quotes."""
        quoted = {quote.index for quote in self._layout.quotes}
        return tuple(index for index in INDICES if index in quoted)

    def where(
        self, name: str | None = None, *, kind: str | None = None, index: str | None = None
    ) -> np.ndarray:
        """Whether each quote has this `name`, `kind` and `index`. None matches any."""
        kind = kind and kind_named("kind", kind)
        index = index and index_named("index", index)
        return np.array(
            [
                kind in (None, q.kind) and index in (None, q.index) and name in (None, q.name)
                for q in self._layout.quotes
            ],
            bool,
        )

    def bumped(
        self,
        amount: ArrayLike,
        name: str | None = None,
        *,
        kind: str | None = None,
        index: str | None = None,
    ) -> Self:
        """This market with `amount` added to each quote that `where` finds.

        A future's quote is its price, so a positive amount lowers its rate.
        """
        if not (chosen := self.where(name, kind=kind, index=index)).any():
            asked = {"name": name, "kind": kind, "index": index}
            terms = " and ".join(f"the {term} {x!r}" for term, x in asked.items() if x is not None)
            raise ValueError(f"The market has no quote with {terms or 'any name'}.")
        return self.with_values(self.values + checked("amount", amount)[..., None] * chosen)

    def with_values(self, values: ArrayLike) -> Self:
        """This market with other `values`, of shape `(*batch, quotes)`. They may be traced."""
        values = checked("values", values)
        if values.shape[-1:] != (count := len(self._layout.quotes),):
            raise ValueError(
                f"values must have an item for each of the {count} quotes on the last axis, but "
                f"have shape {values.shape}."
            )
        if isinstance(values, np.ndarray):  # curves are kept, so their values must not change
            values = values.copy()
            values.flags.writeable = False
        return self.tree_unflatten(self._layout, (values,))

    def replace(self, **changes: Any) -> Self:
        """A copy with another `date`, or other `quotes` or `fixings`."""
        self._check_one_case()
        terms = {name: getattr(self, name) for name in ("date", "quotes", "fixings", "unused")}
        return type(self)(**terms | changes)

    def curve(
        self, index: str | None = None, *, interpolation: Interpolation = "log_linear"
    ) -> Curve:
        """The curve that reprices an `index`'s quotes, with their names as its pillars' labels.

        The index may be left out if only one has curve quotes. Unless it is its currency's main
        overnight index, the curve is a `projection`, which goes with `discount_curve(index)`.
        """
        curves: dict[str, Curve] = {}
        for plan in in_order_of_need(self._plan(index).index, self._plan):
            key = plan.index, interpolation, setting("jax_enable_x64")
            if (curve := self._curves.get(key)) is None:
                curve = plan.curve(self.values, curves, interpolation)
            if not is_traced(curve):
                self._curves[key] = curve
            curves[plan.index] = curve
        return curves[plan.index]

    def discount_curve(
        self, index: str | None = None, *, interpolation: Interpolation = "log_linear"
    ) -> Curve:
        """The curve that discounts trades on an `index`: its currency's overnight one, if any."""
        return self.curve(self._plan(index).discount, interpolation=interpolation)

    def left_out(self, index: str | None = None) -> dict[Quote, str]:
        """The curve quotes of an `index` that are not among its curve's pillars, and why not."""
        return {self.quotes[place]: why for place, why in self._plan(index).left_out.items()}

    def cube(self, index: str | None = None, *, kind: str | None = None) -> VolatilityCube:
        """The swaption volatilities of an `index`, which may be left out if only one has any.

        Each expiry lies on its real date. If both are quoted, `kind` chooses "black" over "normal".
        """
        return cube_of(self.date, self._layout.quotes, self.values, index, kind)

    def cap_volatilities(
        self, index: str | None = None, *, kind: str | None = None
    ) -> CapVolatilities:
        """The flat cap volatilities of an `index`, chosen as for `cube`.

        Quotes at the money count only if there is none at a fixed strike.
        """
        return cap_volatilities_of(self._layout.quotes, self.values, index, kind)

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each quote, with its name, terms, value and source."""
        self._check_one_case()
        terms = ["index", "kind", "name", *(field.name for field in dataclasses.fields(Quote))]
        columns = {
            term: np.array([getattr(quote, term) for quote in self.quotes], object)
            for term in terms
            if term != "label"
        }
        table = data_frame((len(self.quotes),), columns).infer_objects()
        return table.dropna(axis="columns", how="all")

    def _plan(self, index: str | None) -> CurvePlan:
        """The pillars and instruments of an index's curve, which no value of a quote changes."""
        quotes, plans = self._layout.quotes, self._layout.plans
        index = only_index(quotes, CURVE_KINDS, index, "curve quotes")
        if (key := (index, setting("jax_enable_x64"))) not in plans:
            plans[key] = plan_of(self.date, quotes, index, self.fixings)
        return plans[key]

    @functools.cached_property
    def _curves(self) -> dict[tuple[str, str, bool], Curve]:
        """The concrete curves that have been built, by index, interpolation and precision."""
        return {}

    def _check_one_case(self) -> None:
        if as_concrete("A market's values", self.values).ndim != 1:
            raise ValueError(f"This needs one market, not a batch of {self.values.shape[:-1]}.")

    def __repr__(self) -> str:
        lines = []
        for index in dict.fromkeys((*self.indices, *self.fixings)):
            counts = Counter(quote.kind for quote in self._layout.quotes if quote.index == index)
            parts = [f"{count:,} {kind}" for kind, count in counts.items()]
            if index in self.fixings and len(dates := self.fixings[index].dates):
                parts.append(f"fixings from {dates[0]} to {dates[-1]}")
            lines.append(f"{index}: {', '.join(parts)}")
        if self.unused:
            lines.append("unused: " + ", ".join(f"{n:,} {what}" for what, n in self.unused.items()))
        return "\n  ".join([f"Market of {self.date}", *lines])

    def __reduce__(self) -> tuple[Any, ...]:
        date, quotes, fixings, unused = self.date, self._layout.quotes, self.fixings, self.unused
        return _restored, (date, quotes, dict(fixings), dict(unused), self.values)

    def tree_flatten(self) -> tuple[tuple[AnyArray], _Layout]:
        return (self.values,), self._layout

    @classmethod
    def tree_unflatten(cls, layout: _Layout, leaves: tuple[AnyArray]) -> Self:
        market = object.__new__(cls)
        vars(market).update(values=leaves[0], _layout=layout)
        return market


def curve_plan(market: Market, index: str | None = None) -> CurvePlan:
    """Which quotes are the pillars of an index's curve, and their instruments."""
    return market._plan(index)


def _restored(date: DateLike, quotes: Any, fixings: Any, unused: Any, values: AnyArray) -> Market:
    """A market that was pickled or copied."""
    layout = _Layout(date, quotes, MappingProxyType(fixings), MappingProxyType(unused))
    return Market.tree_unflatten(layout, (values,))


def _with_value(quote: Quote, value: float) -> Quote:
    """The quote with another value, which is not checked, since it may be a derivative."""
    if value == quote.value:
        return quote
    other = object.__new__(Quote)
    vars(other).update(vars(quote), value=value)
    return other


def _check_distinct(quotes: tuple[Quote, ...]) -> None:
    seen: dict[tuple[object, ...], Quote] = {}
    for place, quote in enumerate(quotes):
        check_type(f"quotes[{place}]", quote, Quote, "a Quote")
        if (first := seen.get(contract := quote.contract)) is not None:
            raise ValueError(
                f"{first.described()} is quoted again, as {quote.described()}. Keep one of them."
            )
        seen[contract] = quote
