"""Fits to the euro swaption market, and a Bermudan's risk through one."""

import jax
import numpy as np
import QuantLib as ql

import jaxrates as jxr
from benchmarks import eur_market, market
from benchmarks.timing import Row, medians, seconds

_ERRORS = {
    "price": ql.BlackCalibrationHelper.RelativePriceError,
    "volatility": ql.BlackCalibrationHelper.ImpliedVolError,
}
_POINTS = 32  # half of its default, and the fewest that price within 1 bp


class GridFit:
    """Hull-White's speed and sigma from every swaption that ends within the curve, on one curve.

    QuantLib's fast engine, Jamshidian's, takes no second curve. Nor may its speed be negative.
    """

    def __init__(self, euro, errors):
        vols = {key: vol for key, vol in euro.normal_vols.items() if sum(key) <= max(euro.swaps)}
        (expiries, tenors), values = np.array(list(vols)).T, np.array(list(vols.values()))
        self.curve, dates = euro.curve(), {"start": expiries, "end": expiries + tenors}
        strikes = jxr.swap_rate(self.curve, jxr.Swap.regular(**dates, fixed_rate=0))
        grid = jxr.Swaption(jxr.Swap.regular(**dates, fixed_rate=strikes), jxr.European(expiries))
        factors = np.array([market.DAYS.time_factor(expiry) for expiry in expiries])
        if errors == "price":
            prices = jxr.price_from_volatility(self.curve, grid, values, kind="normal")
            self.quotes = jxr.PriceQuotes(grid, prices, weights=prices**-2)
        else:
            self.quotes = jxr.NormalVolQuotes(grid, values, weights=factors**2)
        self.guess = jxr.HullWhite(curve=self.curve, speed=0.1, sigma=0.01)

        curve = eur_market.quantlib_fixed_curve(euro.swaps, euro.deposits)
        self.model, index, self.helpers = ql.HullWhite(curve), market.quantlib_index(curve), []
        for key, vol in zip(vols, values * factors, strict=True):
            quote = ql.SimpleQuote(vol)
            self.helpers.append(market.quantlib_helper(*key, quote, index, curve, _ERRORS[errors]))
            self.helpers[-1].setPricingEngine(ql.JamshidianSwaptionEngine(self.model))

    def ours(self, lowest_speed=0):
        return jxr.calibrate(self.guess, self.quotes, bounds={"speed": (lowest_speed, 3)})

    def quantlib(self):
        self.model.setParams(ql.Array([0.1, 0.01]))
        loose = 1e-4  # so that it stops soon
        method = ql.LevenbergMarquardt(1e-8, loose, loose)
        self.model.calibrate(self.helpers, method, ql.EndCriteria(400, 100, loose, loose, loose))

    def theirs(self):
        return list(self.model.params())

    def loss(self, speed, sigma):
        model = jxr.HullWhite(curve=self.curve, speed=speed, sigma=sigma)
        errors = self.quotes.implied_by(model, None) - self.quotes.market()
        return float(np.sum(self.quotes.weights * errors**2))


def euro_fits(scale):
    if not (folder := market.data_folder(eur_market.FILE)):
        return
    euro = eur_market.read(folder)
    for errors in _ERRORS:
        case = GridFit(euro, errors)
        first = seconds(case.ours)
        ours, peer = medians(case.ours, case.quantlib, rounds=max(int(3 * scale), 1), burst=3)
        fit = case.ours()
        ratio = case.loss(fit.model.speed, fit.model.sigma) / case.loss(*case.theirs())
        assert fit.converged
        assert ratio <= 1, ratio
        name = f"Hull-White fit to {len(case.helpers)} euro swaptions, in {errors}"
        yield Row(name, ours, "QuantLib", peer, 10, first, ours, f"{ratio:.3f} of its loss")


class BermudanRisk:
    """A payer from 1 to 10 years, through two curves and a volatility that steps every year."""

    END, STRIKE, SPEED = 10, 0.008, 0.03

    def __init__(self, euro, points):
        overnight, swaps = (
            {years: rate for years, rate in quotes.items() if years <= self.END}
            for quotes in (euro.overnight, euro.swaps)
        )
        self.dates = np.arange(1, self.END)
        self.maturities = [list(each) for each in (overnight, euro.deposits, swaps)]
        vols = euro.vol(self.dates, self.END - self.dates)
        rates = (np.array(list(each.values())) for each in (overnight, euro.deposits, swaps))
        self.market = (*rates, vols)
        self.ours = jax.jit(jax.value_and_grad(self.value))

        discount, first = eur_market.quantlib_curve(overnight, {})
        projection, second = eur_market.quantlib_curve(swaps, euro.deposits, discount)
        clock, error = market.MONTHS, _ERRORS["price"]
        index, factors = (
            market.quantlib_index(projection, clock),
            map(clock.time_factor, self.dates),
        )
        self.units = [1.0] * len(first + second) + list(factors)
        third = list(map(ql.SimpleQuote, vols * self.units[-len(vols) :]))
        self.quotes = first + second + third
        sigmas = [ql.QuoteHandle(ql.SimpleQuote(0.007)) for _ in self.dates]
        knots = [clock.date(years) for years in self.dates[:-1]]
        speeds = [ql.QuoteHandle(ql.SimpleQuote(self.SPEED))]
        self.model = ql.Gsr(discount, knots, sigmas, speeds, self.END)
        engine = ql.Gaussian1dSwaptionEngine(self.model, points, 6.0, True, False, discount)
        self.helpers = [
            market.quantlib_helper(t, self.END - t, quote, index, discount, error, clock)
            for t, quote in zip(self.dates.tolist(), third, strict=True)
        ]
        self.bermudan = market.quantlib_payer_swaption(index, 1, self.END, self.STRIKE, True, clock)
        for each in (*self.helpers, self.bermudan):
            each.setPricingEngine(engine)

    def value(self, quotes):
        (overnight, deposits, swaps, vols), years = quotes, self.maturities
        discount = jxr.Curve.from_swap_rates(years[0], overnight)
        projection = jxr.Curve.from_swap_rates(
            years[2], swaps, deposits=(years[1], deposits), discount=discount
        )
        swap = jxr.Swap.regular(
            start=1, end=self.END, fixed_rate=self.STRIKE, projection=projection
        )
        bermudan = jxr.Swaption(swap, jxr.Bermudan(self.dates))
        basket = jxr.NormalVolQuotes(jxr.coterminal_swaptions(discount, bermudan), vols)
        return jxr.price(jxr.bootstrap_hull_white(discount, basket, speed=self.SPEED), bermudan)

    def _recalibrated(self, tolerance):
        """Each fit starts from the last, which is close."""
        method = ql.LevenbergMarquardt(1e-8, tolerance, tolerance)
        ending = ql.EndCriteria(400, 100, tolerance, tolerance, tolerance)
        self.model.calibrateVolatilitiesIterative(self.helpers, method, ending)
        return self.bermudan.NPV()

    def quantlib(self, bump=1e-5, tolerance=1e-6):
        """The price, and its one-sided differences in every quote."""
        price, slopes = self._recalibrated(tolerance), []
        for quote, unit in zip(self.quotes, self.units, strict=True):
            quote.setValue(quote.value() + bump * unit)
            slopes.append((self._recalibrated(tolerance) - price) / bump)
            quote.setValue(quote.value() - bump * unit)
        return price, np.array(slopes)


def bermudan_risk(scale):
    if not (folder := market.data_folder(eur_market.FILE)):
        return
    case = BermudanRisk(eur_market.read(folder), _POINTS)
    first = seconds(lambda: case.ours(case.market))
    ours, peer = medians(lambda: case.ours(case.market), case.quantlib, rounds=1, burst=3)
    (price, slopes), (their_price, theirs) = case.ours(case.market), case.quantlib()
    gap = np.abs(np.concatenate(slopes) - theirs).max() / np.abs(theirs).max()
    assert abs(price - their_price) < 1e-4
    assert gap < 0.03, gap
    name = f"a Bermudan's risk to {len(theirs)} quotes, through the fit"
    yield Row(name, ours, "QuantLib", peer, 100, first, ours, f"within {gap:.1%} of the largest")
