"""From a column's label to its maturity."""

import re

# Each unit as a fraction of a year. Dividing last makes "12 Mo" exactly "1 Yr".
_YEARS = {"d": (1, 365), "w": (7, 365), "m": (1, 12), "y": (1, 1)}

_TENOR = re.compile(
    r"(\d{1,4}(?:[.,]\d{1,6})?)[ _-]?"
    r"(d|days?|w|wks?|weeks?|m|mos?|mths?|months?|y|yrs?|years?)\.?"
    r"(?:[ _](?:yield|rate))? ?(?:%|[(\[](?:%|percent)[)\]])?\**"
)
# FRED's ids start with D or W for daily or weekly. A number without a unit counts years in a
# constant-maturity series (DGS10, DFII5), and months in a bill series (DTB3).
_FRED = re.compile(r"[dw]?(gs|fii|tb)(\d{1,2})(wk|m|mo|ms|yr)?")
_TREASURY = re.compile(r"\d{1,2} (mo|yr)|1\.5 month")


def maturity(label: str) -> float | None:
    """The years that a label such as "3 Mo", "10Y" or "DGS10" stands for, if it is a tenor."""
    label = _plain(label)
    if match := _TENOR.fullmatch(label):
        count, unit = match.groups()
    elif match := _FRED.fullmatch(label):
        count, unit = match[2], match[3] or ("m" if match[1] == "tb" else "y")
    else:
        return None
    numerator, denominator = _YEARS[unit[0]]
    return float(count.replace(",", ".")) * numerator / denominator or None


def is_treasury(label: str) -> bool:
    """Whether a label is spelled as in the US Treasury's downloads."""
    return bool(_TREASURY.fullmatch(_plain(label)))


def is_fred(label: str) -> bool:
    """Whether a label is the id of a FRED series."""
    return bool(_FRED.fullmatch(_plain(label)))


def _plain(label: str) -> str:
    return " ".join(label.lower().split())
