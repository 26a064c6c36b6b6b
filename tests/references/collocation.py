"""Zero bonds of a positive rate by Chebyshev collocation and a matrix exponential."""

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import expm


def zero_bond(drift, diffusion, r0, maturity, points=200):
    """The rate is scale·u/(1 − u), for u from 0 to where nothing is worth anything."""
    top, scale = 0.999, 0.05
    u = top * (1 - np.cos(np.pi * np.arange(points + 1) / points)) / 2
    weights = np.r_[2, np.ones(points - 1), 2] * (-1) ** np.arange(points + 1)
    slope = np.outer(weights, 1 / weights) / (u[:, None] - u + np.eye(points + 1))
    slope -= np.diag(slope.sum(axis=1))

    r = scale * u / (1 - u)
    first = ((1 - u) ** 2 / scale)[:, None] * slope
    variance = np.r_[diffusion(r[:-1]) ** 2, 0]
    pull = np.r_[drift(r[:-1]), min(drift(r[-1]), 0)]
    generator = pull[:, None] * first + variance[:, None] / 2 * first @ first - np.diag(r)
    values = expm(maturity * generator).sum(axis=1)
    return float(BarycentricInterpolator(u, values)(r0 / (scale + r0)))
