"""G2 from the textbook's formulas (Brigo and Mercurio 2006), in NumPy and SciPy alone.

Its speeds must not be near zero. A Bermudan is rolled back on one dense, even grid of the factors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special


class G2(NamedTuple):
    discount: Callable
    a: float
    sigma: float
    b: float
    eta: float
    rho: float

    def _pairs(self):
        """Speeds, and the covariance per year, with the two factors on each of two axes."""
        speeds, cross = np.array([self.a, self.b]), self.rho * self.sigma * self.eta
        return speeds[:, None], speeds, np.array([[self.sigma**2, cross], [cross, self.eta**2]])

    def area_variance(self, term):
        a, b, noise = self._pairs()
        inner = term - _loading(a, term) - _loading(b, term) + _loading(a + b, term)
        return np.sum(noise * inner / (a * b))

    def variance(self, term):
        a, b, noise = self._pairs()
        return noise * _loading(a + b, term)

    def forward_drift(self, term):
        a, b, noise = self._pairs()
        return -np.sum(noise * (_loading(a, term) - _loading(a + b, term)) / b, axis=1)

    def bond(self, t, x, y, maturity):
        area, term = self.area_variance, maturity - t
        exponent = (area(term) - area(maturity) + area(t)) / 2
        exponent -= _loading(self.a, term) * x + _loading(self.b, term) * y
        return self.discount(maturity) / self.discount(t) * np.exp(exponent)


def _loading(speed, term):
    return -np.expm1(-speed * term) / speed


def swaption(model, times, strike, exercises, sign=1, points=640):
    """A payer's (`sign` 1) or a receiver's, exercisable at some of the swap's own dates."""
    times, shares = np.asarray(times, float), np.linspace(-1, 1, points)
    reach = 8 * np.sqrt(np.diag(model.variance(max(exercises))))
    reach += abs(model.forward_drift(max(exercises))) * 2
    x, y = reach[0] * shares[:, None], reach[1] * shares
    spacing = reach * (shares[1] - shares[0])
    k, m = fft.fftfreq(points, spacing[0])[:, None], fft.rfftfreq(points, spacing[1])
    value = np.zeros((points, points))
    for start, date in reversed(list(zip([0, *exercises[:-1]], exercises, strict=True))):
        left = times[times >= date - 1e-9]
        bonds = np.array([model.bond(date, x, y, each) for each in left])
        swap = bonds[0] - bonds[-1] - strike * np.tensordot(np.diff(left), bonds[1:], 1)
        value, term = np.maximum(value, sign * swap), date - start
        (xx, xy), (_, yy) = model.variance(term)
        kernel = np.exp(-2 * np.pi**2 * (xx * k * k + 2 * xy * k * m + yy * m * m))
        blurred, drift = fft.irfft2(fft.rfft2(value) * kernel), model.forward_drift(term)
        here = (x, y) if start else (np.zeros((1, 1)), np.zeros((1, 1)))
        means = np.broadcast_arrays(
            (here[0] * np.exp(-model.a * term) + drift[0] + reach[0]) / spacing[0],
            (here[1] * np.exp(-model.b * term) + drift[1] + reach[1]) / spacing[1],
        )
        expected = ndimage.map_coordinates(blurred, means, mode="nearest")
        value = model.bond(start, *here, date) * expected
    return value.item()


def european(model, times, strike, sign=1):
    """By the trapezium rule in the first factor, and the normal law's formula in the second."""
    expiry, coupons = times[0], strike * np.diff(times) + (times[1:] == times[-1])
    (xx, xy), (_, yy) = model.variance(expiry)
    z, (mean_x, mean_y) = np.linspace(-10, 10, 1201), model.forward_drift(expiry)
    x, centre = mean_x + xx**0.5 * z, mean_y + xy / xx**0.5 * z
    bonds = coupons * np.array([model.bond(expiry, x, centre, each) for each in times[1:]]).T
    slopes = _loading(model.b, times[1:] - expiry) * (yy - xy * xy / xx) ** 0.5
    low, high = np.full((len(z), 1), -60.0), np.full((len(z), 1), 60.0)
    for _ in range(70):
        root = (low + high) / 2
        above = np.sum(bonds * np.exp(-slopes * root), axis=1, keepdims=True) > 1
        low, high = np.where(above, root, low), np.where(above, high, root)
    paid = bonds * np.exp(slopes**2 / 2) * special.ndtr(-sign * (root + slopes))
    values = sign * (special.ndtr(-sign * root[:, 0]) - paid.sum(axis=1))
    return model.discount(expiry) * np.average(values, weights=np.exp(-z * z / 2))
