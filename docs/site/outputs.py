"""Runs the README and the tutorials, and writes what they print and plot into them.

    python -m docs.site.outputs [PAGE ...]

What a block of Python prints goes in a `text` block straight after it. Each `plt.show()` is saved
as the next of the images that follow, which the author names and describes.
"""

import contextlib
import io
import os
import re
import sys
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
from PIL import Image

ROOT = Path(__file__).parents[2]
TUTORIALS = sorted(set(ROOT.glob("docs/tutorials/*.md")) - {ROOT / "docs/tutorials/index.md"})
PAGES = [ROOT / "README.md", *TUTORIALS]
CELL = re.compile(
    r"^```python\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n```text\n(?P<output>(?s:.*?))^```\n)?"
    r"(?P<images>(?:\n!\[.*\n)*)",
    re.MULTILINE,
)
NUMBER = re.compile(r"[-+]?\d(?:,?\d)*(?:\.(\d+))?(?:e([-+]\d+))?")
# Beside its rounding, a figure may move by this much of itself with the version of JAX or the CPU.
RELATIVE_TOLERANCE = 1e-3
DOTS_PER_INCH = 110
COLOURS = 256  # a palette makes a plot's file a third of the size


def run(page):
    """Each block of Python in turn, with what it printed and the images that it drew, by path."""
    names = {"__name__": "__main__"}
    for cell in CELL.finditer(page.read_text("utf-8")):
        printed, pictures = io.StringIO(), []

        def show(pictures=pictures):
            pictures.append(io.BytesIO())
            plt.savefig(pictures[-1], format="png", dpi=DOTS_PER_INCH)
            plt.close()

        plt.switch_backend("agg")
        with contextlib.redirect_stdout(printed), mock.patch("matplotlib.pyplot.show", show):
            exec(compile(cell["code"], str(page), "exec"), names)
        paths = [page.parent / name for name in re.findall(r"\]\((.*)\)", cell["images"])]
        if len(paths) != len(pictures):
            raise ValueError(
                f"{page.name}: a block shows {len(pictures)} plots, but {len(paths)} images "
                f"follow it:\n{cell['code']}"
            )
        yield cell, printed.getvalue(), dict(zip(paths, pictures, strict=True))


def agree(shown, printed):
    """Whether two outputs have the same words, and the same numbers but for a last digit."""
    if NUMBER.sub(" # ", shown).split() != NUMBER.sub(" # ", printed).split():
        return False
    for old, new in zip(NUMBER.finditer(shown), NUMBER.finditer(printed), strict=True):
        before, after = (float(each[0].replace(",", "")) for each in (old, new))
        last_digit = 10.0 ** (int(old[2] or 0) - len(old[1] or ""))
        if abs(after - before) > max(1.5 * last_digit, RELATIVE_TOLERANCE * abs(before)):
            return False
    return True


def rewrite(page):
    cells = []
    for cell, printed, pictures in run(page):
        lines = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
        output = f"\n```text\n{lines}```\n" if lines else ""
        cells.append(f"```python\n{cell['code']}```\n{output}{cell['images']}")
        for path, picture in pictures.items():
            small = Image.open(picture).convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
            small.save(path, optimize=True)
    page.write_text(CELL.sub(lambda _: cells.pop(0), page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    for page in [Path(name) for name in sys.argv[1:]] or PAGES:
        print(os.path.relpath(page), flush=True)
        rewrite(page)
