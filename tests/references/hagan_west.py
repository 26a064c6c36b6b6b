"""Monotone convex forward rates, case by case as in Hagan and West (2006), for positive rates."""

import numpy as np


def forward_curve(maturities, rates):
    times = np.concatenate([[0], maturities])
    lengths = np.diff(times)
    means = np.diff(np.concatenate([[0], np.multiply(maturities, rates)])) / lengths
    inner = (lengths[:-1] * means[1:] + lengths[1:] * means[:-1]) / (lengths[:-1] + lengths[1:])
    inner = np.clip(inner, 0, 2 * np.minimum(means[:-1], means[1:]))
    first, last = (np.clip(means[i] - (inner[i] - means[i]) / 2, 0, 2 * means[i]) for i in (0, -1))
    nodes = [first, *inner, last]

    def forward(time):
        i = np.searchsorted(times, time, side="right") - 1
        if i == len(means):
            return last
        x = (time - times[i]) / lengths[i]
        return means[i] + _excess(nodes[i] - means[i], nodes[i + 1] - means[i], x)

    return forward


def _excess(g0, g1, x):
    if (g0 < 0 and -g0 / 2 <= g1 <= -2 * g0) or (g0 > 0 and -g0 / 2 >= g1 >= -2 * g0):
        return g0 * (1 - 4 * x + 3 * x**2) + g1 * (3 * x**2 - 2 * x)
    if (g0 < 0 and g1 > -2 * g0) or (g0 > 0 and g1 < -2 * g0):
        eta = (g1 + 2 * g0) / (g1 - g0)
        return g0 if x <= eta else g0 + (g1 - g0) * ((x - eta) / (1 - eta)) ** 2
    if (g0 > 0 > g1 > -g0 / 2) or (g0 < 0 < g1 < -g0 / 2):
        eta = 3 * g1 / (g1 - g0)
        return g1 + (g0 - g1) * ((eta - x) / eta) ** 2 if x < eta else g1
    eta, vertex = g1 / (g1 + g0), -g0 * g1 / (g0 + g1)
    if x < eta:
        return vertex + (g0 - vertex) * ((eta - x) / eta) ** 2
    return vertex + (g1 - vertex) * ((x - eta) / (1 - eta)) ** 2
