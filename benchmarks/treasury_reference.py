"""Fits to par yields in NumPy and SciPy alone: the peer, and an independent global search."""

import itertools

import numpy as np
from scipy.optimize import least_squares

BOUNDS = {  # r0, speed, level, sigma
    "vasicek": ([-0.05, 0.01, -0.05, 0.0005], [0.25, 5.0, 0.25, 0.1]),
    "cir": ([0.0, 0.01, 0.0, 0.001], [0.25, 5.0, 0.25, 0.5]),
}


def vasicek_log_bond(r0, a, level, sigma, t):
    b = -np.expm1(-a * t) / a
    return (level - sigma**2 / (2 * a * a)) * (b - t) - sigma**2 * b * b / (4 * a) - b * r0


def cir_log_bond(r0, a, level, sigma, t):
    gamma = np.sqrt(a * a + 2 * sigma**2)
    gap, spent = 2 * sigma**2 / (gamma + a), -np.expm1(-gamma * t)
    log_a = -2 * a * level / sigma**2 * (gap * t / 2 + np.log1p(-gap * spent / (2 * gamma)))
    return log_a - r0 * 2 * spent / (2 * gamma - gap * spent)


LOG_BOND = {"vasicek": vasicek_log_bond, "cir": cir_log_bond}


class ParBonds:
    """Semi-annual par bonds, with each distinct coupon date discounted once."""

    def __init__(self, maturities):
        schedules = [np.arange(end, 1e-9, -0.5)[::-1].round(12) for end in maturities]
        self.dates = np.unique(np.concatenate(schedules))
        self.last = np.searchsorted(self.dates, [dates[-1] for dates in schedules])
        self.accruals = np.zeros((len(self.dates), len(maturities)))
        for bond, dates in enumerate(schedules):
            self.accruals[np.searchsorted(self.dates, dates), bond] = np.diff(dates, prepend=0)

    def yields(self, logs):
        return -np.expm1(logs[..., self.last]) / (np.exp(logs) @ self.accruals)


def scipy_fit(name, bonds, yields, start, **options):
    """The RMSE that `least_squares` reaches on one day."""
    quoted = ~np.isnan(yields)

    def residuals(parameters):
        return 1e4 * (bonds.yields(LOG_BOND[name](*parameters, bonds.dates)) - yields)[quoted]

    fit = least_squares(residuals, start, bounds=BOUNDS[name], **options)
    return np.sqrt(np.mean(fit.fun**2)) / 1e4


def global_rmse(name, maturities, yields):
    """The best RMSE on each day: a dense grid on the exact yields, polished by SciPy.

    At each grid point, Gauss-Newton steps solve for the parameters in which ln P is linear.
    """
    bonds, log_bond, (lower, upper) = ParBonds(maturities), LOG_BOND[name], np.array(BOUNDS[name])
    gaussian = name == "vasicek"
    speeds = np.geomspace(0.01, 5, 300 if gaussian else 50)
    sigmas = [0.0] if gaussian else np.r_[0.001, np.geomspace(0.01, 0.5, 39)]
    linear, powers = ([0, 2, 3], [1, 1, 2]) if gaussian else ([0, 2], [1, 1])
    box = lower[linear] ** powers, upper[linear] ** powers

    best, starts = np.full(len(yields), np.inf), np.zeros((len(yields), 4))
    factors = np.tile(box[0], (len(yields), 1))
    for row, sigma in enumerate(sigmas):
        for speed in speeds[:: -1 if row % 2 else 1]:  # each point starts from its neighbour
            units = [(1, speed, 0, sigma), (0, speed, 1, sigma), (0, speed, 0, 1)][: len(linear)]
            basis = np.array([log_bond(*unit, bonds.dates) for unit in units])
            for _ in range(8 if np.isinf(best[0]) else 2):
                factors = _gauss_newton(bonds, basis, factors, yields, box)
            loss = np.nanmean((bonds.yields(factors @ basis) - yields) ** 2, axis=-1)
            better = loss < best
            best[better], starts[better] = loss[better], [0, speed, 0, sigma]
            starts[np.ix_(better, linear)] = factors[better] ** (1 / np.array(powers))
    polished = [
        scipy_fit(name, bonds, day, np.clip(start, lower, upper), x_scale="jac", max_nfev=40)
        for day, start in zip(yields, starts, strict=True)
    ]
    return np.minimum(np.sqrt(best), polished)


def _gauss_newton(bonds, basis, factors, yields, box):
    discounts = np.exp(factors @ basis)
    annuities, final = discounts @ bonds.accruals, discounts[:, bonds.last]
    par, quoted = (1 - final) / annuities, ~np.isnan(yields)
    columns = [
        -(final * b[bonds.last] + par * (discounts @ (b[:, None] * bonds.accruals))) / annuities
        for b in basis
    ]
    design = np.stack(columns, axis=1) * quoted[:, None]
    curvature = design @ design.transpose(0, 2, 1)
    slope = (design @ np.where(quoted, par - yields, 0)[..., None])[..., 0]

    # The optimum lies on one of the box's faces, so try them all.
    best, lowest = factors, np.zeros(len(factors))
    for face in map(np.array, itertools.product((0, 1, 2), repeat=len(basis))):
        free = face == 2
        step = np.where(free, 0, np.where(face == 0, *box) - factors)
        if free.any():
            right = (slope + np.einsum("dij,dj->di", curvature, step))[:, free, None]
            step[:, free] = -np.linalg.solve(curvature[:, free][:, :, free], right)[..., 0]
        change = np.einsum("di,di->d", step, slope + np.einsum("dij,dj->di", curvature, step) / 2)
        trial = factors + step
        better = (change < lowest) & np.all(~free | ((trial >= box[0]) & (trial <= box[1])), axis=1)
        best, lowest = np.where(better[:, None], trial, best), np.where(better, change, lowest)
    return np.clip(best, *box)
