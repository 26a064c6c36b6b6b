"""One day's fit, and a history of fits. Rates come in as decimals."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrates.plot.canvas import BLUE, GREY, INK, ORANGE, label_dates, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TICKS = {"1M": 1 / 12, "6M": 0.5} | {f"{n}Y": n for n in (1, 2, 3, 5, 7, 10, 15, 20, 30, 40, 50)}


def curve_figure(
    maturities: np.ndarray,
    market: np.ndarray,
    residuals: np.ndarray,
    curve: tuple[np.ndarray, np.ndarray],
    *,
    quantity: str,
    title: str,
    subtitle: str,
) -> "Figure":
    """Market points against the model's `curve` of (maturities, values), with residuals below."""
    figure, (top, bottom) = panels([2.8, 1.1], title, subtitle)
    top.plot(curve[0], 100 * curve[1], color=BLUE, linewidth=2, label="Model")
    top.plot(maturities, 100 * market, "o", color=INK, markersize=5, label="Market")
    top.set_ylabel(f"{quantity.capitalize()} (%)")
    top.legend(frameon=False)

    bottom.axhline(0, color=GREY, linewidth=0.8)
    bottom.vlines(maturities, 0, 1e4 * residuals, color=ORANGE, linewidth=2)
    bottom.plot(maturities, 1e4 * residuals, "o", color=ORANGE, markersize=4)
    reach = max(1.25e4 * np.abs(residuals).max(), 0.1)  # an exact fit must not magnify rounding
    bottom.set(ylabel="Residual (bp)", xlabel="Maturity", ylim=(-reach, reach))

    # Quotes crowd at the short end, which a square root spreads out.
    bottom.set_xscale("function", functions=(lambda x: np.sqrt(np.maximum(x, 0)), np.square))
    bottom.set_xlim(0.5 * maturities[0], 1.05 * maturities[-1])
    ticks = {name: at for name, at in _TICKS.items() if maturities[0] <= at <= maturities[-1]}
    if len(ticks) < 3:
        ticks = {f"{12 * at:.2g}M" if at < 1 else f"{at:.3g}Y": at for at in maturities}
    bottom.set_xticks([*ticks.values()], [*ticks])
    return figure


def history_figure(
    dates: np.ndarray,
    parameters: Mapping[str, np.ndarray],
    at_bound: Mapping[str, np.ndarray],
    rmse: np.ndarray,
    *,
    title: str,
    subtitle: str,
) -> "Figure":
    """A panel for each parameter and one for the RMSE. A day of NaN is left out."""
    figure, axes = panels([1.3] * (len(parameters) + 1), title, subtitle)
    # Dots, since a fit may jump between optima from day to day, and lines would fill the panel.
    size = float(np.clip(60 / np.sqrt(len(dates)), 1.3, 5))
    dots: dict[str, Any] = {
        "marker": "o",
        "linestyle": "",
        "markersize": size,
        "markeredgewidth": 0,
    }
    dots["rasterized"] = len(dates) > 2000  # or an SVG would run to megabytes
    for panel, (name, values) in zip(axes, parameters.items(), strict=False):
        free = ~at_bound[name]
        panel.plot(dates[free], values[free], color=BLUE, **dots)
        panel.plot(dates[~free], values[~free], color=ORANGE, label="at a bound", **dots)
        panel.set_ylabel(name)
    if np.any([*at_bound.values()]):
        handles = axes[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower right", frameon=False, markerscale=6 / size)
    axes[-1].plot(dates, 1e4 * rmse, color=INK, **dots)
    axes[-1].set(ylabel="RMSE (bp)", ylim=(0, max(1.05e4 * np.nanmax(rmse), 0.1)))
    label_dates(axes[-1])
    return figure
