"""The columns that a file of trades may have, and which of its rows names them."""

import difflib
import re

from jaxrates.market.options import Options
from jaxrates.market.sheet import head
from jaxrates.market.text import Rows, listed, plain, quote

REQUIRED = ("id", "type", "notional", "end")
DATES = ("start", "end", "first_call")
RATES = ("rate", "spread", "fixing", "next_fixing")
NUMBERS = ("notional", "call_price", *RATES)
WORDS = (
    *("side", "exercise", "frequency", "day_count", "float_frequency", "float_day_count"),
    *("calendar", "roll", "stub", "month_end", "fixing_days", "notice_days"),
)
COLUMNS = ("id", "type", "currency", *DATES, *NUMBERS, *WORDS)
_ALSO = {
    "id": ("trade id", "trade"),
    "type": ("trade type", "product", "instrument"),
    "notional": ("nominal", "principal"),
    "start": ("start date", "effective", "effective date", "issue date"),
    "end": ("end date", "maturity", "maturity date"),
    "rate": ("coupon", "strike", "fixed rate"),
    "side": ("direction", "pay/receive"),
    "currency": ("ccy",),
}
_NAMES = {
    re.sub(r"[\W_]", "", each): name for name in COLUMNS for each in (name, *_ALSO.get(name, ()))
}
IN_PERCENT = re.compile(r"\W*(in )?(%|percent)\W*$")


def name_of(label: str) -> str | None:
    return _NAMES.get(re.sub(r"[\W_]", "", IN_PERCENT.sub("", plain(label).lower())))


def header_line(rows: Rows) -> int:
    """The first that names most columns, or 0."""
    counts = {
        line: sum(name_of(cell) is not None for cell in cells) for line, cells in head(rows).items()
    }
    return max((line for line in counts if counts[line] > 2), key=counts.__getitem__, default=0)


def places_of(header: list[str], line: int, options: Options) -> dict[str, int]:
    places: dict[str, int] = {}
    for place, label in enumerate(header):
        if (name := name_of(label)) and places.setdefault(name, place) != place:
            raise ValueError(
                f"line {line}: columns {quote(header[places[name]])} and {quote(label)} both give "
                f"the {name}. Keep one."
            )
    ignored = [label for label in header if label and not name_of(label)]
    absent = [name for name in COLUMNS if name not in places]
    for label in ignored:
        if near := difflib.get_close_matches(label.lower()[:40], absent, 1, 0.8):
            raise ValueError(
                f"line {line}: column {quote(label)} is not known. Name it {near[0]!r}, or "
                "something unlike that to have it ignored."
            )
    if lacking := [name for name in REQUIRED if name not in places]:
        raise ValueError(f"line {line}: the header lacks {listed(lacking)}.")
    if ignored:
        options.assume(ignored=listed(ignored))
    return places


def is_a_remark(cells: list[str], places: dict[str, int]) -> bool:
    """A lone cell of several words, a comment, or a total."""
    first = next(filter(None, cells))
    is_untyped = not any(
        cells[places[name] : places[name] + 1] != [""] and cells[places[name] :]
        for name in ("type", "end")
    )
    is_lone = sum(map(bool, cells)) == 1 and (" " in first or first[0] in "#`")
    return is_lone or (
        is_untyped and first.lower().startswith(("total", "sum", "#", "source", "note"))
    )
