"""Textbook formulas in 200 digits, which share no algorithm with the library.

They divide by the speed and by sigma, as the books do. `number` turns an exact zero into 1e-40,
and the digits absorb the cancellation.
"""

from itertools import pairwise

import mpmath

mp = mpmath.mp.clone()
mp.dps = 200
STEP = mp.mpf("1e-18")
_NEGLIGIBLE = mp.mpf("1e-60")


def number(x):
    return mp.mpf(float(x)) or mp.mpf("1e-40")


def slopes(function):
    """The value and two derivatives at zero, from the right, so that boundaries can be tested."""
    here, near, far = (function(k * STEP) for k in range(3))
    return here, (4 * near - 3 * here - far) / (2 * STEP), (far - 2 * near + here) / STEP**2


def chi_square_cdf(x, df, nc):
    """The non-central χ²: a Poisson mixture of gamma laws, or Gil-Pelaez's inversion if large."""
    mean, std = df + nc, mp.sqrt(2 * df + 4 * nc)
    if x <= 0 or abs(x - mean) > 40 * std + 400:
        return mp.mpf(x > mean)
    with mp.workdps(70 + int(mp.log10(1 + mean))):
        return _poisson_mixture(x / 2, df / 2, nc / 2) if mean < 800 else _inversion(x, df, nc)


def _poisson_mixture(y, shape, intensity):
    gamma = mp.gammainc(shape, 0, y, regularized=True) if shape else mp.one
    drop = y**shape * mp.exp(-y) * mp.rgamma(shape + 1)
    total, weight, j = 0, mp.exp(-intensity), 0
    while j <= intensity or weight > _NEGLIGIBLE:
        total, j = total + weight * gamma, j + 1
        gamma, drop, weight = gamma - drop, drop * y / (shape + j), weight * intensity / j
    return total


def _inversion(x, df, nc):
    spacing = 2 * mp.pi / (abs(x - df - nc) + 30 * mp.sqrt(2 * df + 4 * nc))
    total, k, size = 0, mp.mpf(0.5), 1
    while size > _NEGLIGIBLE:
        u = k * spacing
        square = 1 + 4 * u * u
        size = mp.exp(-df / 4 * mp.log(square) - 2 * nc * u * u / square)
        total += size * mp.sin(df / 2 * mp.atan(2 * u) + nc * u / square - u * x) / k
        k += 1
    return 0.5 - total / mp.pi


def log_linear(pillars, rates):
    """ln P with a constant forward rate between pillars, and the last one beyond them."""
    nodes = [(0, 0), *((time, -time * rate) for time, rate in zip(pillars, rates, strict=True))]
    pieces = list(pairwise(nodes))

    def log_discount(time):
        (t0, y0), (t1, y1) = next((p for p in pieces if time < p[1][0]), pieces[-1])
        return y0 + (y1 - y0) * (time - t0) / (t1 - t0)

    return log_discount


def vasicek(r0, speed, level, sigma):
    """ln P (Vasicek 1977)."""

    def log_discount(time):
        b = (1 - mp.exp(-speed * time)) / speed
        convexity = sigma**2 * b**2 / (4 * speed)
        return (b - time) * (level - sigma**2 / (2 * speed**2)) - convexity - b * r0

    return log_discount


def merton(r0, drift, sigma):
    """ln P (Merton 1973)."""
    return lambda time: -r0 * time - drift * time**2 / 2 + sigma**2 * time**3 / 6


class Gaussian:
    """Hull and White (1990), with steps in speed and sigma. The state is r(t) − f(0, t)."""

    def __init__(self, log_discount, speeds, sigmas, speed_knots=(), sigma_knots=()):
        self.log_discount = log_discount
        edges = [0, *sorted({*speed_knots, *sigma_knots}), mp.inf]
        self.pieces = [
            (
                start,
                end,
                speeds[sum(knot <= start for knot in speed_knots)],
                sigmas[sum(knot <= start for knot in sigma_knots)],
            )
            for start, end in pairwise(edges)
        ]

    def _within(self, since, until):
        for start, end, speed, sigma in self.pieces:
            if (length := min(end, until) - max(start, since)) > 0:
                yield length, speed, sigma

    def variance(self, time):
        total = mp.zero
        for length, speed, sigma in self._within(0, time):
            decay = mp.exp(-2 * speed * length)
            total = total * decay + sigma**2 * (1 - decay) / (2 * speed)
        return total

    def bond(self, time, maturity):
        """(ln A, B) in the state at `time`."""
        b, pull = mp.zero, 0
        for length, speed, _ in self._within(time, maturity):
            b += mp.exp(-pull) * (1 - mp.exp(-speed * length)) / speed
            pull += speed * length
        forward = self.log_discount(maturity) - self.log_discount(time)
        return forward - b * b * self.variance(time) / 2, b

    def below(self, time, b, state):
        """P(the state at `time` < `state`), with the zero whose B is `b` as numeraire."""
        variance = self.variance(time)
        z = (state + b * variance) / mp.sqrt(variance)
        return mp.ncdf(z) if abs(z) < 40 else mp.mpf(z > 0)


class SquareRoot:
    """Cox, Ingersoll and Ross (1985); with a curve, CIR++ (Brigo and Mercurio 2001)."""

    def __init__(self, r0, speed, level, sigma, curve=None):
        self.r0, self.speed, self.level, self.sigma = r0, speed, level, sigma
        self.gamma = mp.sqrt(speed**2 + 2 * sigma**2)
        self.log_discount = curve or self._own_log_discount

    def _factor(self, term):
        total, grown = self.speed + self.gamma, mp.expm1(self.gamma * term)
        denominator = total * grown + 2 * self.gamma
        power = 2 * self.speed * self.level / self.sigma**2
        log_a = power * (mp.log(2 * self.gamma / denominator) + total * term / 2)
        return log_a, 2 * grown / denominator

    def _own_log_discount(self, time):
        log_a, b = self._factor(time)
        return log_a - b * self.r0

    def variance(self, time):
        decay = mp.exp(-self.speed * time)
        spread = self.sigma**2 * (1 - decay) / self.speed
        return spread * (self.r0 * decay + self.level * (1 - decay) / 2)

    def bond(self, time, maturity):
        log_a, b = self._factor(maturity - time)
        before, after = (self.log_discount(t) - self._own_log_discount(t) for t in (time, maturity))
        return log_a + after - before, b

    def below(self, time, b, state):
        rho = 2 * self.gamma / (self.sigma**2 * mp.expm1(self.gamma * time))
        scale = rho + (self.speed + self.gamma) / self.sigma**2 + b
        df = 4 * self.speed * self.level / self.sigma**2
        nc = 2 * rho**2 * self.r0 * mp.exp(self.gamma * time) / scale
        return chi_square_cdf(2 * state * scale, df, nc)


def present_value(model, flows):
    return sum(amount * mp.exp(model.log_discount(time)) for time, amount in flows)


def option(model, expiry, flows):
    """The right to take `flows`, whose sign changes at most once (Jamshidian 1989)."""
    flows = [(time, amount) for time, amount in flows if amount]
    if len({amount > 0 for _, amount in flows}) < 2:
        return max(present_value(model, flows), mp.zero)
    terms = [(amount, *model.bond(expiry, time)) for time, amount in flows]
    critical, gains_below = _critical_state(terms), flows[-1][1] > 0
    total = 0
    for flow, (_, _, b) in zip(flows, terms, strict=True):
        chance = model.below(expiry, b, critical)
        total += present_value(model, [flow]) * (chance if gains_below else 1 - chance)
    return total


def _critical_state(terms):
    """Newton's method on ln(receipts/payments), which is convex or concave here."""

    def log_sum(sign, x):
        parts = [(sign * c * mp.exp(log_a - b * x), b) for c, log_a, b in terms if sign * c > 0]
        total = sum(value for value, _ in parts)
        return mp.log(total), -sum(value * b for value, b in parts) / total

    x = mp.zero
    for _ in range(200):
        (gain, gain_slope), (loss, loss_slope) = log_sum(1, x), log_sum(-1, x)
        if abs(gain - loss) < _NEGLIGIBLE:
            return x
        x -= (gain - loss) / (gain_slope - loss_slope)
    raise ArithmeticError("the reference found no critical state")
