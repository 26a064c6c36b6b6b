"""From a label to its maturity."""

import functools
import re
from typing import NamedTuple

from jaxrates.market.options import UNITS, Options, ask
from jaxrates.market.text import quote

# Each unit as a fraction of a year. Dividing last makes "12 Mo" exactly "1 Yr".
_YEARS = {"d": (1, 365), "w": (7, 365), "m": (1, 12), "y": (1, 1)}
_WORDS = {
    "d": r"days?|tage?|jours?|días?",
    "w": r"wks?|weeks?|wochen?|semaines?",
    "m": r"mos?|mths?|months?|monate?|monat\(e\)|mois|mes(?:es|i)?|[ヶかカヵ个]月|개월",
    "y": r"yrs?|years?|jahre?|jahr\(e\)|jaar|ans?|años?|ann[oi]|年|년",
}
_COUNT = r"\d{1,5}(?:[.,]\d{1,17})?"
_WORD = "|".join(_WORDS.values())
_SUFFIX = r"\.?(?:[ _](?:yield|rate))? ?(?:%|[(\[](?:%|percent)[)\]])?\**"
_TENOR = re.compile(rf"({_COUNT})[ _-]?([dwmy]|{_WORD}){_SUFFIX}")
_TWO_PARTS = re.compile(r"(\d\d?)y ?(\d\d?)m")
_IN_WORDS = re.compile(rf"(?<![\w.,])({_COUNT})[ -]?({_WORD})(?!\w)")
# FRED's ids start with D or W for daily or weekly. A number without a unit counts years in a
# constant-maturity series (DGS10, DFII5), and months in a bill series (DTB3).
_FRED = re.compile(r"[dw]?(gs|fii|tb)(\d{1,2})(wk|m|mo|ms|yr)?")
_TREASURY = re.compile(r"\d{1,2} (mo|yr)|1\.5 month")
_AFTER_A_NAME = re.compile(r"(.*?[^\W\d].*?)[ _/:.-]((?:\d[\d.]*[ _]?[^\W\d]+){1,2}|\d{1,3})")
_JOINED = re.compile(r"([a-z]{1,8})((?!0\d)\d\d?[my][a-z]*|\d{1,3})")
_LONGEST = 200


class Label(NamedTuple):
    """A `number` of some `unit`, if that is stated, in a `series` that may have no name."""

    series: str
    number: float
    unit: str | None

    def years(self, unit: str | None = None) -> float:
        numerator, denominator = _YEARS[self.unit or unit or "y"]
        return self.number * numerator / denominator


@functools.lru_cache(maxsize=2**14)
def label_of(text: str) -> Label | None:
    """What "3 Mo", "DGS10", "ecb_3m", "r12" or "0.5" says, if it may be a tenor."""
    if len(text := _plain(text)) > _LONGEST:
        return None
    if match := _TENOR.fullmatch(text):
        return Label("", _count(match[1]), _unit(match[2]))
    if match := _TWO_PARTS.fullmatch(text):
        return Label("", 12 * int(match[1]) + int(match[2]), "m")
    if match := _FRED.fullmatch(text):
        return Label("", int(match[2]), (match[3] or ("m" if match[1] == "tb" else "y"))[0])
    if text in ("on", "o/n", "overnight"):
        return Label("", 1, "d")
    if re.fullmatch(_COUNT, text):
        return Label("", _count(text), None)
    match = _AFTER_A_NAME.fullmatch(text) or _JOINED.fullmatch(text)
    if not match or (rest := label_of(match[2])) is None or rest.series:
        return None
    # The Federal Reserve's fitted curves are SVENY01 and so on.
    return Label(match[1], rest.number, rest.unit or ("y" if match[1].startswith("sven") else None))


def maturity(text: str) -> float | None:
    """The years that a label such as "3 Mo", "10Y" or "DGS10" stands for, if it is a tenor."""
    label = label_of(text)
    return label.years() or None if label and label.unit and not label.series else None


def described(text: str) -> Label | None:
    """The one tenor that a title names, as "Yield on 10-year bonds" does."""
    found = {Label("", _count(n), _unit(word)) for n, word in _IN_WORDS.findall(_plain(text))}
    return found.pop() if len(found) == 1 else None


def unit_named(text: str) -> str | None:
    """The unit in a label such as "years:", or in words such as "Maturity (months)"."""
    text = _plain(text)
    found = re.findall(
        rf"(?:maturit|tenor|term|laufzeit)\w*?[\W_]{{1,3}}(?:in[ _])?({_WORD})", text
    )
    found += re.findall(rf"^\W?(?:in )?({_WORD})(?: to maturity)?\W?$", text)
    units = set(map(_unit, found))
    return units.pop() if len(units) == 1 else None


def in_years(
    labels: list[Label], texts: list[str], place: str, hint: str | None, options: Options
) -> list[float]:
    """`hint` is a unit that the file gives for numbers without one. `place` is where they are."""
    bare = [
        text for label, text in zip(labels, texts, strict=True) if label.number and not label.unit
    ]
    unit = UNITS.get(options.tenor_unit or "", hint)
    if bare and not unit:
        if not any(0 < label.number < 1 for label in labels if not label.unit):
            raise ValueError(
                f"{place}: tenors such as {quote(bare[-1])} may be months or years. Pass "
                + ask("tenor_unit", "'months' or 'years'")
                + "."
            )
        unit = "y"
    if bare:
        options.assume(tenor_unit=next(name for name, short in UNITS.items() if short == unit))
    years = [label.years(unit) for label in labels]
    if (longest := max(years)) > 200:
        raise ValueError(
            f"{place}: {quote(texts[years.index(longest)])} would be {longest:g} years. Correct "
            f"it, or pass {ask('tenor_unit')} or {ask('header_row')}."
        )
    return years


def is_treasury(label: str) -> bool:
    """Whether a label is spelled as in the US Treasury's downloads."""
    return bool(_TREASURY.fullmatch(_plain(label)))


def is_fred(label: str) -> bool:
    """Whether a label is the id of a FRED series."""
    return bool(_FRED.fullmatch(_plain(label)))


def _count(digits: str) -> float:
    return float(digits.replace(",", "."))


def _unit(word: str) -> str:
    return next(unit for unit, words in _WORDS.items() if re.fullmatch(f"{unit}|{words}", word))


def _plain(label: str) -> str:
    return " ".join(label.lower().split())
