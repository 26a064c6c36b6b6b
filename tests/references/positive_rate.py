"""Zero bonds of a positive rate, on a fixed geometric grid that reaches absurdly high."""

import numpy as np
from scipy.linalg import solve_banded

LOWEST, HIGHEST = 1e-6, 1e7


def zero_bond(drift, diffusion, r0, maturity, points=1500, steps=50):
    """Extrapolated from two grids. The top is so far away that its condition does not matter."""
    coarse, fine = (_solve(drift, diffusion, r0, maturity, k * points, k * steps) for k in (1, 2))
    return fine + (fine - coarse) / 3


def _solve(drift, diffusion, r0, maturity, points, steps):
    spacing = np.log(HIGHEST / LOWEST) / points
    today = round(np.log(r0 / LOWEST) / spacing)
    r = r0 * np.exp(spacing * (np.arange(points + 1) - today))
    below, above = -r * np.expm1(-spacing), r * np.expm1(spacing)
    pull, variance = drift(r), diffusion(r) ** 2
    variance = np.maximum(variance, pull * above)  # upwind, beside zero
    down = (variance - pull * above) / (below * (below + above))
    up = (variance + pull * below) / (above * (below + above))
    down[0] = up[-1] = 0

    stage = 1 - np.sqrt(0.5)
    bands = (
        stage * maturity / steps * np.array([-np.roll(up, 1), down + up + r, -np.roll(down, -1)])
    )
    bands[1] += 1
    values = np.ones_like(r)
    for _ in range(steps):
        first = solve_banded((1, 1), bands, values)
        values = solve_banded((1, 1), bands, values + (1 / stage - 1) * (first - values))
    return values[today]
