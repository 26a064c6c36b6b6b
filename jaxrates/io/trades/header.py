"""Which row of a file of trades names its columns, and where each of those is."""

import difflib

from jaxrates.io.tables.body import lone_cell
from jaxrates.io.tables.quoting import listed, quote
from jaxrates.io.tables.sheet import head
from jaxrates.io.tables.text import Rows
from jaxrates.io.trades.labels import (
    COLUMNS,
    FIRST_VERSION,
    QUOTES,
    REQUIRED,
    name_of,
    ranked_name_of,
)
from jaxrates.io.trades.other_columns import is_no_term, names_a_term

_SPELLED_CLOSELY = [name for name in FIRST_VERSION if name not in ("position", "exercise_dates")]
_LATER_TERMS = [name for name in COLUMNS if name not in (*FIRST_VERSION, *QUOTES, "netting_set")]
# An unknown label that is this like a missing column's name, by `difflib`'s ratio, is taken for a
# misspelling. A lower figure would refuse more labels that are meant to be ignored.
_TYPO_LIKENESS = 0.8
# The same for the columns since version 1, whose files may have had any labels but those of terms.
_LATER_TYPO_LIKENESS = 0.88


def header_line(rows: Rows) -> int:
    """The first line that names the most columns, or 0 if none names three."""
    counts = {
        line: sum(name_of(cell) is not None for cell in cells) for line, cells in head(rows).items()
    }
    return max((line for line in counts if counts[line] > 2), key=counts.__getitem__, default=0)


def places_of(header: list[str], line: int) -> dict[str, list[int]]:
    """Each known column's places in the header. It raises if one is misspelt or absent.

    A column has several if, say, bonds fill "Coupon" and swaps "Fixed Rate".
    """
    found = {place: named for place, named in enumerate(map(ranked_name_of, header)) if named}
    sides = [place for place, (name, _) in found.items() if name == "side"]
    if len(sides) == 2 and ("position", 0) not in found.values():
        # As with "Side" beside "Pay/Receive".
        vague = (place for place in sides if header[place].lower() in ("side", "direction"))
        found[next(vague, sides[0])] = "position", 0
    places: dict[str, list[int]] = {}
    for place, (name, rank) in sorted(found.items(), key=lambda item: item[1][1]):
        if rank == 0 or name not in places:
            places.setdefault(name, []).append(place)
    absent = [name for name in _SPELLED_CLOSELY if name not in places]
    for label in (each for each in header if each and not (name_of(each) or is_no_term(each))):
        if near := difflib.get_close_matches(label.lower()[:40], absent, 1, _TYPO_LIKENESS):
            raise ValueError(
                f"line {line}: column {quote(label)} is not known. Name it {near[0]!r}, or "
                "something unlike that to have it ignored."
            )
    if lacking := [name for name in REQUIRED if name not in places]:
        raise ValueError(f"line {line}: the header lacks {listed(lacking)}.")
    return places


def is_of_a_term(label: str) -> bool:
    """Whether a label that is not read names a term of the contract, or misspells one."""
    near = difflib.get_close_matches(label.lower()[:40], _LATER_TERMS, 1, _LATER_TYPO_LIKENESS)
    return names_a_term(label) or bool(near and not is_no_term(label))


def is_a_remark(cells: list[str], places: dict[str, list[int]]) -> bool:
    """Whether a row is no trade, but a lone cell of several words, a comment, or a total."""
    is_untyped = not any(n < len(cells) and cells[n] for n in places["type"] + places["end"])
    first = next(filter(None, cells))
    is_lone = (" " in first or first[0] in "#`") and bool(lone_cell(cells))
    return is_lone or (
        is_untyped and first.lower().startswith(("total", "sum", "#", "source", "note"))
    )
