"""The table's ratios to other libraries, as a picture."""

import re

from jaxrates.plot.canvas import BLUE, INK, ORANGE, panels


def draw(table, path):
    rows = [line.strip("| ").split(" | ") for line in table.splitlines() if "×**" in line]
    ratios, targets = ([float(re.sub(r"[^\d.]", "", r[n])) for r in rows] for n in (3, 4))
    subtitle = "A tick is the target. Orange misses it."
    figure, (axes,) = panels([0.27 * len(rows)], "Times faster than its peer", subtitle)
    places = range(len(rows))
    colours = [ORANGE if "missed" in row[4] else BLUE for row in rows]
    axes.barh(places, [ratio - 1 for ratio in ratios], left=1, color=colours)
    for place, ratio, target in zip(places, ratios, targets, strict=True):
        axes.text(1.25 * max(ratio, target), place, f"{ratio:,g}×", va="center", fontsize=8)
    axes.plot(targets, places, "|", color=INK)
    axes.set(xscale="log", xlim=(0.1, 9 * max(ratios)), ylim=(len(rows) - 0.4, -0.6))
    axes.set_yticks(places, [f"{row[0]} ({row[2].split(',')[0]})" for row in rows], fontsize=8)
    axes.xaxis.set_major_formatter("{x:,g}")
    figure.savefig(path, dpi=110)
