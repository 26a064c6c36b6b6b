"""QuantLib, set up so that a month is exactly a twelfth of a year."""

import numpy as np
import QuantLib as ql

TODAY, DAYS, CALENDAR = ql.Date(15, 1, 2024), ql.SimpleDayCounter(), ql.NullCalendar()
ql.Settings.instance().evaluationDate = TODAY


def months(years):
    return ql.Period(round(12 * float(years)), ql.Months)


def date(years):
    return TODAY + months(years)


def side(sign):
    return ql.Option.Call if sign > 0 else ql.Option.Put


def curve(maturities, rates):
    """Log-linear discounts through continuously compounded zero rates."""
    ql.Settings.instance().evaluationDate = TODAY  # it is global, and other tests have their own
    discounts = np.exp(-np.multiply(maturities, rates))
    built = ql.DiscountCurve([TODAY, *map(date, maturities)], [1.0, *discounts], DAYS)
    built.enableExtrapolation()
    return ql.YieldTermStructureHandle(built)


def schedule(start, end, frequency):
    rules = (ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward, False)
    return ql.Schedule(date(start), date(end), months(1 / frequency), CALENDAR, *rules)


def index(handle, frequency):
    rules = (CALENDAR, ql.Unadjusted, False, DAYS, handle)
    return ql.IborIndex("rate", months(1 / frequency), 0, ql.USDCurrency(), *rules)


def swap(projection, start, end, rate, sign, frequency=1):
    dates, kind = schedule(start, end, frequency), ql.Swap.Payer if sign > 0 else ql.Swap.Receiver
    return ql.VanillaSwap(kind, 1, dates, rate, DAYS, dates, index(projection, frequency), 0, DAYS)


def swaption(projection, start, end, rate, sign):
    return ql.Swaption(swap(projection, start, end, rate, sign), ql.EuropeanExercise(date(start)))


def cap_or_floor(name, projection, start, end, strike, frequency):
    leg = ql.IborLeg([1.0], schedule(start, end, frequency), index(projection, frequency), DAYS)
    return getattr(ql, name)(leg, [strike])


def value(instrument, engine):
    instrument.setPricingEngine(engine)
    return instrument.NPV()


def bermudan(projection, start, end, rate, sign, exercises, frequency=1):
    dates = ql.BermudanExercise([date(each) for each in exercises])
    return ql.Swaption(swap(projection, start, end, rate, sign, frequency), dates)


def gaussian_engine(handle, speed, sigma, points=256):
    """Hull-White swaptions by integration from one exercise date to the next."""
    sigmas, speeds = ([ql.QuoteHandle(ql.SimpleQuote(float(each)))] for each in (sigma, speed))
    return ql.Gaussian1dSwaptionEngine(ql.Gsr(handle, [], sigmas, speeds), points, 8.0)


def finite_difference_engine(handle, speed, sigma, steps=400, points=400):
    return ql.FdHullWhiteSwaptionEngine(ql.HullWhite(handle, speed, sigma), steps, points)


def black_karasinski_engine(handle, speed, sigma, steps=500):
    return ql.TreeSwaptionEngine(ql.BlackKarasinski(handle, speed, sigma), steps)


def callable_bond(maturity, coupon, frequency, calls=(), call_price=1.0, puts=(), put_price=1.0):
    """A face of 1, with clean prices: one for all dates, or one for each."""
    rights = []
    sides = (ql.Callability.Call, calls, call_price), (ql.Callability.Put, puts, put_price)
    for kind, times, prices in sides:
        for time, price in zip(times, np.broadcast_to(prices, len(times)), strict=True):
            clean = ql.BondPrice(100 * float(price), ql.BondPrice.Clean)
            rights.append(ql.Callability(clean, kind, date(time)))
    issue = maturity - np.ceil(maturity * frequency - 1e-9) / frequency
    terms = (schedule(issue, maturity, frequency), [coupon], DAYS, ql.Unadjusted, 100, date(issue))
    return ql.CallableFixedRateBond(0, 1.0, *terms, sorted(rights, key=lambda each: each.date()))


def callable_engine(model, steps=600):
    """`model` is a `ql.HullWhite` or a `ql.BlackKarasinski`."""
    return ql.TreeCallableFixedRateBondEngine(model, steps)


def option_adjusted_spread(bond, engine, handle, dirty_price):
    """Continuously compounded. QuantLib takes clean prices, per 100 of face."""
    bond.setPricingEngine(engine)
    clean = 100 * dirty_price - bond.accruedAmount()
    return bond.OAS(clean, handle, DAYS, ql.Continuous, ql.NoFrequency)


def effective_duration(bond, engine, handle, spread, bump=1e-3):
    """QuantLib bumps the spread, which is the curve's bump only in a Gaussian model."""
    bond.setPricingEngine(engine)
    return bond.effectiveDuration(spread, handle, DAYS, ql.Continuous, ql.NoFrequency, bump)
