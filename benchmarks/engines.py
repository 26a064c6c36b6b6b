"""Each engine's error against its time, on the Bermudans of `exercise`.

The error is the largest over the sample, since one trade's passes through zero by luck.
"""

import io
import sys
import time
from functools import partial

import QuantLib as ql
from matplotlib.figure import Figure
from PIL import Image

import jaxrates as jxr
from benchmarks import exercise
from benchmarks.timing import duration, medians

STEPS = 45, 90, 180, 360, 720


def _ours(count, kind, setting, size):
    (model, batch), engine = exercise.our_trades(count), kind(**{setting: size})
    (each,) = medians(lambda: jxr.price(model, batch, engine), rounds=1)
    return each / len(model), exercise.error(jxr.price(model, batch, engine))


def _square(points):
    return jxr.FiniteDifference(points, points // 2)


def _quantlib(engine, size):
    pricer, times = exercise.quantlib_pricer(partial(engine, size)), []
    while len(times) < 5 and sum(times) < 2:
        start = time.perf_counter()
        prices = pricer()
        times.append(time.perf_counter() - start)
    return min(times) / exercise.SAMPLE, exercise.error(prices)


def _differences(points, *model):
    # Finer meshes must also be wider, or the tails that they leave out set the error.
    if points <= 62:
        return exercise.quantlib_differences(*model, points=points)
    return ql.FdHullWhiteSwaptionEngine(ql.HullWhite(*model), 9 * (points // 7), points)


def _tree(steps, *model):
    return ql.TreeSwaptionEngine(ql.HullWhite(*model), steps)


def _gaussian(points, curve, speed, sigma):
    return exercise.quantlib_gaussian(curve, speed, sigma, points, 3.5 if points <= 36 else 5.0)


def plot(path, scale):
    many, few = partial(_ours, 1000 * scale), partial(_ours, 400 * scale)
    lines = {
        "Quadrature": (partial(many, jxr.Quadrature, "points"), (24, 32, 48, 64, 96, 128)),
        "FiniteDifference": (partial(few, _square, "points"), (32, 48, 64, 96, 128)),
        "TrinomialTree": (partial(few, jxr.TrinomialTree, "steps"), STEPS),
        "BinomialTree": (partial(few, jxr.BinomialTree, "steps"), STEPS),
        "QuantLib finite differences": (partial(_quantlib, _differences), (16, 31, 62, 124, 248)),
        "QuantLib tree": (partial(_quantlib, _tree), (50, 100, 200, 400)),
        "QuantLib Gaussian1d": (partial(_quantlib, _gaussian), (9, 18, 36, 72, 144)),
    }
    figure = Figure(figsize=(8, 4.8), dpi=100, layout="constrained")
    axes = figure.subplots()
    for name, (measure, sizes) in lines.items():
        points = []
        for size in sizes:
            each, error = measure(size)
            print(f"{name} {size}: {duration(each)}, {1e4 * error:.2g} bp", file=sys.stderr)
            points.append((each, 1e4 * error))
            axes.annotate(size, points[-1], (3, 3), textcoords="offset points", fontsize=7)
        style = "s--" if name.startswith("QuantLib") else "o-"
        axes.loglog(*zip(*points, strict=True), style, markersize=4, label=name)
    axes.axhline(1e4 * exercise.TOLERANCE, color="black", linestyle=":", label="0.1 bp")
    axes.xaxis.set_major_formatter(lambda value, _: duration(value))
    axes.set_xlabel("Time for each trade (the labels count points or steps)")
    axes.set_ylabel(f"Largest error in {exercise.SAMPLE} trades, bp of notional")
    axes.set_title("Hull-White Bermudan payers from 1 to 10 years")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=4, fontsize=8, frameon=False)
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    Image.open(picture).convert("RGB").quantize(128).save(path, optimize=True)
