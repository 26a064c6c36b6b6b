"""Early exercise on a fine grid, in NumPy and SciPy alone.

Space has seven-point differences on a sinh grid, and time the L-stable (3, 4) Padé approximant of
the exponential. Curves are fitted by forward induction. An American right is the limit of ever
denser Bermudans. To see the error of a price, ask for it again with `resolution=2`. It is about
1e-8 for a Bermudan, and 2e-7 for an American or for dates less than an hour apart. An American
under a CIR that lingers at zero, with its exercise boundary there, can be 5e-6 out.

An exercise is a list of dates or an `American`. A price or strike is a number or `Steps`.
"""

from collections import defaultdict, namedtuple
from functools import cache
from itertools import pairwise
from math import ceil, comb, factorial, perm

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import exprel

HullWhite = namedtuple("HullWhite", "log_discount speed sigma")
BlackKarasinski = namedtuple("BlackKarasinski", "log_discount speed sigma shift", defaults=[0.0])
CIR = namedtuple("CIR", "r0 speed level sigma")
Bond = namedtuple("Bond", "maturity coupon frequency", defaults=[0.0, 1])
American = namedtuple("American", "start end")
Steps = namedtuple("Steps", "knots values")  # one more value than knots; the later one at a knot

# exp(z) ≈ Re Σ residue / (z − pole), with one pole from each conjugate pair.
_TOP = np.polynomial.Polynomial([comb(3, k) / perm(7, k) for k in range(4)])
_BOTTOM = np.polynomial.Polynomial([(-1) ** k * comb(4, k) / perm(7, k) for k in range(5)])
_PADE = [(2 * _TOP(z) / _BOTTOM.deriv()(z), z) for z in _BOTTOM.roots() if z.imag > 0]


def curve(pillars, zero_rates):
    """ln P(T), linear between the pillars and beyond the last. Time steps end on its `.pillars`."""
    times, logs = np.r_[0, pillars], np.r_[0, -np.multiply(pillars, zero_rates)]
    last_slope = (logs[-1] - logs[-2]) / (times[-1] - times[-2])

    def log_discount(t):
        return np.interp(t, times, logs) + last_slope * np.maximum(t - times[-1], 0)

    log_discount.pillars = times
    return log_discount


def swaption(model, times, rate, exercise, *, payer=True, resolution=1):
    """`times` are the edges of the periods. Only an American enters a running period."""
    edges, sign = _snap(times), 1 if payer else -1

    def price(density):
        dates = _dates(exercise, edges, density)
        grid = _Grid(model, edges, dates, density, resolution)
        values, end = np.zeros((len(grid.x), 3)), None
        option, swap, zero = values.T  # the periods yet to start, and the bond that pays 1 at `end`
        for t in grid.times[::-1]:
            stub = 0 if end is None or t < edges[0] else 1 - zero * (1 + rate * (end - t))
            if t in edges:
                swap += stub
                zero[:], end, stub = 1, t, 0
            if t in dates:
                entered = swap + stub if isinstance(exercise, American) else swap
                option += grid.positive_part(t, sign * entered - option)
            values[:] = grid.step_back(t, values)
        return grid.today @ option

    return _limit(price, [exercise], resolution)


def bond_option(model, bond, exercise, strike, *, call=True, clean=True, resolution=1):
    """At maturity the last coupon comes before the exercise, and the principal after."""
    coupons, sign = _coupons(bond), 1 if call else -1

    def price(density):
        costs = _costs(bond, exercise, strike, clean, 0, density)
        grid = _Grid(model, coupons, costs, density, resolution)
        values = np.tile([0.0, 1.0], (len(grid.x), 1))
        option, underlying = values.T
        for t in grid.times[::-1]:
            if t in costs:
                option += grid.positive_part(t, sign * (underlying - costs[t]) - option)
            underlying += coupons.get(t, 0)
            values[:] = grid.step_back(t, values)
        return grid.today @ option

    return _limit(price, [exercise], resolution)


def callable_bond(
    model, bond, calls=(), call_price=1.0, puts=(), put_price=1.0, *,
    clean=True, notice=0.0, spread=0.0, resolution=1,
):  # fmt: skip
    """The dirty value. `calls` and `puts` are dates of redemption, each decided `notice` earlier.

    Where both are decided at once, the holder's put prevails.
    """
    coupons = _coupons(bond)

    def price(density):
        rights, decisions = defaultdict(list), set()
        for sign, exercise, amount in (-1, calls, call_price), (1, puts, put_price):
            for t, cost in _costs(bond, exercise, amount, clean, notice, density).items():
                decision = max(0.0, *_snap([t - notice]))
                rights[t].append((decision, sign, cost))
                decisions.add(decision)
        grid = _Grid(model, [*coupons, *rights], decisions, density, resolution, spread)
        values, pending = np.ones((len(grid.x), 1)), []  # the bond, then each undecided redemption
        for t in grid.times[::-1]:
            for decision, sign, cost in rights.get(t, []):
                values = np.c_[values, np.full(len(values), cost)]
                pending.append((decision, sign))
            while pending and pending[0][0] == t:
                _, sign = pending.pop(0)
                values[:, 0] += sign * grid.positive_part(t, sign * (values[:, 1] - values[:, 0]))
                values = np.delete(values, 1, axis=1)
            values = grid.step_back(t, values + coupons.get(t, 0))
        return grid.today @ values[:, 0]

    return _limit(price, [calls, puts], resolution)


def _limit(price, exercises, resolution):
    """Richardson extrapolation. A Bermudan falls short of an American by a dt + b dt^1.5 + …"""
    powers = [1, 1.5] if any(isinstance(each, American) for each in exercises) else [2]
    prices = np.array([price(resolution * 2**level) for level in range(len(powers) + 1)])
    for power in powers:
        prices = prices[1:] + np.diff(prices) / (2**power - 1)
    return float(prices[0])


def _snap(times):
    return [round(float(t), 11) for t in times]


def _subdivide(breaks, longest, fewest, density):
    times = [breaks[0]]
    for start, end in pairwise(breaks):
        count = density * max(fewest, ceil((end - start) / longest - 1e-6))
        times += [*_snap(np.linspace(start, end, count + 1)[1:-1]), end]
    return times


def _dates(exercise, breaks, density, earliest=0.0):
    """A window's dates include `breaks`, and crowd near its start, where the state may be known."""
    if not isinstance(exercise, American):
        return {t for t in _snap(exercise) if t > earliest - 1e-9}
    start, end = _snap([max(exercise.start, earliest), exercise.end])
    if end < start:
        return set()
    longest = min(1 / 24, (end - start) / 64)
    breaks = _snap([start, end, *breaks, *(start + longest * 2.0 ** np.arange(-5, 4))])
    return set(_subdivide(sorted({t for t in breaks if start <= t <= end}), longest, 2, density))


def _coupons(bond):
    count = ceil(bond.maturity * bond.frequency - 1e-9)
    dates = _snap(bond.maturity - np.arange(count) / bond.frequency)
    return dict.fromkeys(dates, bond.coupon / bond.frequency)


def _costs(bond, exercise, price, clean, notice, density):
    """What changes hands on each exercise date."""
    knots, values = price if isinstance(price, Steps) else ([], [price])
    knots, coupons = _snap(knots), list(_coupons(bond))
    dates = _dates(exercise, knots + coupons, density, notice)
    if dates and isinstance(exercise, American):  # the best moment may be just before a jump
        jumps = knots if clean else knots + coupons
        dates |= set(_snap(t - 1e-7 for t in jumps if min(dates) < t <= max(dates)))

    def accrued(t):
        return bond.coupon * ((t - bond.maturity + 1e-9) % (1 / bond.frequency) - 1e-9)

    return {t: values[np.searchsorted(knots, t, "right")] + clean * accrued(t) for t in dates}


def _stencils(x, points, derivative):
    """The matrix that takes values at `x` to a derivative at `points`, from seven nodes each."""
    columns = np.clip(np.searchsorted(x, points) - 3, 0, len(x) - 7)[:, None] + np.arange(7)
    offsets = x[columns] - points[:, None]
    unit = np.ptp(offsets, axis=1, keepdims=True)
    inverse = np.linalg.inv((offsets / unit)[..., None] ** np.arange(7))
    weights = inverse[:, derivative] * factorial(derivative) / unit**derivative
    rows = 7 * np.arange(len(points) + 1)
    return sparse.csr_array((weights.ravel(), columns.ravel(), rows), (len(points), len(x)))


def _space(model, first, horizon, count):
    """Nodes, today's state and the generator. Nodes are densest where the `first` decision lies."""
    near, far = (model.sigma * np.sqrt(t * exprel(-2 * model.speed * t)) for t in (first, horizon))

    def nodes(low, centre, high, width):
        ends = np.arcsinh((np.array([low, high]) - centre) / width)
        return centre + width * np.sinh(np.linspace(*ends, count))

    if isinstance(model, CIR):  # √r has the volatility sigma / 2
        top = np.sqrt(max(model.r0, model.level)) + 4 * far
        x, start = nodes(0, np.sqrt(model.r0), top, near) ** 2, model.r0
        drift, variance, rate = model.speed * (model.level - x), model.sigma**2 * x, x
    else:
        normal = isinstance(model, HullWhite)
        # Discounting moves the weight to low rates, by at most Cov(x, ∫x).
        tilt = normal * (model.sigma * horizon * exprel(-model.speed * horizon)) ** 2
        count = round(count * (1 + tilt / far / 8))
        x, start = nodes(-7.5 * far - tilt, 0, 7.5 * far, 2 * near), 0.0
        drift, variance, rate = -model.speed * x, np.full(count, model.sigma**2), normal * x

    # At a far edge the state only drifts inwards. CIR's equation needs no condition at zero.
    index, gaps, diagonal = np.arange(count), np.diff(x), sparse.diags_array
    low, high = (index < 3) & (not isinstance(model, CIR)), index >= count - 3
    up, down = low * np.maximum(drift, 0) / gaps[0], high * np.maximum(-drift, 0) / gaps[-1]
    generator = diagonal([down[1:], -up - down - rate, up[:-1]], offsets=[-1, 0, 1])
    for derivative, coefficient in (1, drift), (2, variance / 2):
        generator = generator + diagonal(coefficient * ~(low | high)) @ _stencils(x, x, derivative)
    return x, _stencils(x, np.array([start]), 0).toarray()[0], generator.tocsc()


class _Grid:
    """A step is half of the fitted discounting, the generator's exponential, and the other half."""

    def __init__(self, model, events, decisions, density, resolution, spread=0.0):
        horizon = max(events)
        first = max(min((t for t in decisions if t > 0), default=horizon), 1 / 365)
        self.x, self.today, generator = _space(model, first, horizon, 600 * resolution)
        pillars = getattr(getattr(model, "log_discount", None), "pillars", [])
        breaks = {t for t in (0.0, *events, *decisions, *_snap(pillars)) if t <= horizon}
        self.times = [0.0]
        for start, end in pairwise(sorted(breaks)):
            if end - start < 1 / (23 * density) and end < 2 * start:
                self.times.append(end)  # as short already as the steps of a window
            else:
                self.times += _subdivide([start, end], 1 / 8, 2 if start else 8, density)[1:]

        identity = sparse.eye_array(len(self.x), format="csc")
        self.solvers = cache(
            lambda dt: [(a, splu(dt * generator - z * identity, "NATURAL")) for a, z in _PADE]
        )
        self.steps, state_prices = {}, self.today
        for start, end in pairwise(self.times):
            half, state_prices = self._fit(model, state_prices, end, end - start)
            self.steps[end] = end - start, half[:, None] * np.exp(-spread * (end - start) / 2)

    def _diffuse(self, values, dt, transpose="N"):
        solvers = self.solvers(round(dt, 10))
        return sum(a * each.solve(values + 0j, transpose) for a, each in solvers).real

    def _fit(self, model, state_prices, end, dt):
        """The half-step discounts that reprice the bond maturing at `end`, and its state prices."""
        if isinstance(model, CIR):
            return np.ones_like(self.x), state_prices
        target = np.exp(model.log_discount(end))
        if isinstance(model, HullWhite):
            moved = self._diffuse(state_prices, dt, "T")
            return np.full_like(moved, np.sqrt(target / moved.sum())), moved * target / moved.sum()
        level, loading = 0.0, np.exp(self.x) * dt / 2  # r = level · exp(x) − shift
        for _ in range(50):
            half = np.exp(model.shift * dt / 2 - level * loading)
            moved = half * self._diffuse(half * state_prices, dt, "T")
            if abs(moved.sum() / target - 1) < 1e-10:
                return half, moved
            level = max(0, level + (moved.sum() - target) / (2 * loading @ moved))
        raise ValueError(f"no lognormal rate fits the curve at {end} years")

    def step_back(self, t, values):
        if t == 0:
            return values
        dt, half = self.steps[t]
        return half * self._diffuse(half * values, dt)

    def positive_part(self, t, gain):
        """max(gain, 0), with the Euler-Maclaurin terms that let a sum over nodes pass its kinks."""
        if t == 0:
            return gain * (self.today @ gain > 0)
        result = np.maximum(gain, 0)
        for left in 1 + np.flatnonzero(np.diff(gain[1:-1] > 0)):
            inside, outside = (left, left + 1) if gain[left] > 0 else (left + 1, left)
            rise = gain[inside] - gain[outside]
            bend = (gain[left - 1] - gain[left] - gain[left + 1] + gain[left + 2]) / 2
            bend, a = np.clip(bend, -rise, rise), gain[inside] / rise  # a: from the root to inside
            a += bend * a * (a - 1) / 2 / (rise + bend * (0.5 - a))
            slope, b2, b3 = rise + bend * (0.5 - a), a * a - a + 1 / 6, a * (a - 0.5) * (a - 1)
            mass, dipole = b2 * slope / 2 + b3 * bend / 6, b3 * slope / 3
            result[inside] += mass * (1 - a) + dipole
            result[outside] += mass * a - dipole
        return result
