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
