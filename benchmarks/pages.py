"""The benchmark's tables in docs/performance.md, and the README's headline that is made from them.

Each stands between a comment with its name and `<!-- end -->`.
"""

import re
from pathlib import Path

from benchmarks.timing import HEADER, table

ROOT = Path(__file__).parents[1]
PAGE, README = ROOT / "docs" / "performance.md", ROOT / "README.md"

HEADLINE_CASES = (
    "swaptions",
    "bermudans",
    "dated_bermudans",
    "trees",
    "g2_bermudans",
    "hull_white_fit",
    "treasury_fits",
    "linear_books",
)
"""The cases that are also run with the newest JAX."""

_HEADLINE_ROWS = {
    r"[\d,]+ Hull-White swaptions": None,
    r"[\d,]+ Bermudans to 0.1 bp": None,
    r"[\d,]+ Bermudans.* own dates.*": None,
    r"[\d,]+ G2 Bermudans.*": None,
    r"[\d,]+ Bermudans on a .* tree": None,
    r"([\d,]+) such fits": r"\1 Hull-White fits to 30 swaptions",
    r"Vasicek fits to .*": None,
    r"[\d,]+ bonds and swaps.*": None,
}
"""The rows that the README repeats, and a new name for any that would not stand alone."""


def _place_of(name):
    return re.compile(f"(?<=<!-- {name} -->\n).*?(?=\n<!-- end -->)", re.DOTALL)


def written(name, page=PAGE):
    """The page's table of this name, with the lines under it."""
    return _place_of(name).search(page.read_text("utf-8"))[0]


def write(name, report, page=PAGE):
    text = _place_of(name).sub(lambda _: report, page.read_text("utf-8"), count=1)
    page.write_text(text, "utf-8")


def _rows(name):
    lines = [line for line in written(name).splitlines() if line.startswith("| ")][2:]
    return [dict(zip(HEADER, line[2:-2].split(" | "), strict=True)) for line in lines]


def _ratio(row):
    return f"{row['Ratio'].strip('*')} {row['Peer'].split(',')[0]}"


def headline():
    """The README's table: each row's warm time beside its first call, and its ratio on each JAX."""
    names = "table", "table_newest"
    versions = [re.search(r"jax (\d+\.\d+)", written(name))[1] for name in names]
    lines = []
    for pattern, new_name in _HEADLINE_ROWS.items():
        row, newest = (
            next(row for row in _rows(name) if re.fullmatch(pattern, row["Case"])) for name in names
        )
        case = re.sub(pattern, new_name, row["Case"]) if new_name else row["Case"]
        lines.append([case, row["First call"], row["Each"], _ratio(row), _ratio(newest)])
    header = ["Batch", "First call", "Warm, each", *(f"Faster, JAX {each}" for each in versions)]
    return f"\n{table(header, lines)}\n"
