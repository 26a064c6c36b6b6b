"""Random dated trades, one at a time, over all the conventions that each can have."""

import dataclasses

import numpy as np

import jaxrates as jxr
from tests.hunt.cases import Case
from tests.references import bonds, dated
from tests.references.dated import DAY, MONTH, TODAY
from tests.references.overnight import INDICES

_IN_365_DAYS = "SONIA", "TONA", "CORRA", "AONIA"


def index(rng):
    """An overnight index. About a third have no lookback, lockout or average."""
    lookback = int(rng.choice([0, 0, 0, 1, 2, 5, 10]))
    return jxr.Overnight(
        str(rng.choice(list(INDICES))),
        lookback=lookback,
        observation_shift=bool(lookback and rng.random() < 0.5),
        lockout=int(rng.choice([0, 0, 0, 1, 2, 4])),
        averaging="simple" if rng.random() < 0.25 else "compound",
    )


def leg(rng, rate, earliest=-400, **given):
    """A leg on the `rate`'s calendar, of two to four years. Half have a stub."""
    start = TODAY + DAY * rng.choice(
        [rng.integers(earliest, 500), max(earliest, rng.integers(-5, 6))]
    )
    if rng.random() < 0.25:
        start = (start.astype("datetime64[M]") + MONTH).astype("datetime64[D]") - DAY
    end = f"{rng.integers(2, 5)}Y" if rng.random() < 0.5 else start + DAY * rng.integers(750, 1400)
    terms = {
        "frequency": int(rng.choice([1, 2, 4])),
        "day_count": "ACT/365F" if rate.name in _IN_365_DAYS else "ACT/360",
        "calendar": rate.name,
        "roll": str(rng.choice(["modified_following", "following", "preceding"])),
        "stub": str(rng.choice(["short_first", "short_last"])),
        "payment_lag": int(rng.choice([0, 0, 1, 2, 5])),
    }
    return jxr.Leg(start, end, **terms | given)


def steps(rng, periods, low, high):
    """A term that steps twice, clear of any period's start. Half the time it has one value."""
    edges = periods.edges - periods.edges.astype("datetime64[M]")
    day = max(range(28), key=lambda day: abs((edges / DAY - day + 15) % 30 - 15).min())
    months = np.sort(rng.choice(np.arange(1, 24), 2, replace=False))
    dates = (periods.start.astype("datetime64[M]") + months * MONTH).astype("datetime64[D]")
    return jxr.DatedPiecewise(
        dates + day * DAY, rng.uniform(low, high, rng.choice([1, 3])) * np.ones(3)
    )


def swap(rng, typical=0.04, earliest=-400):
    rate = index(rng)
    floating = leg(rng, rate, earliest)
    day_count = str(rng.choice([floating.day_count, "30/360"]))
    return jxr.DatedSwap(
        dataclasses.replace(floating, frequency=1, day_count=day_count),
        floating,
        steps(rng, floating, typical - 0.01, typical + 0.01),
        payer=bool(rng.integers(2)),
        spread=steps(rng, floating, -0.003, 0.003),
        index=rate,
        notional=steps(rng, floating, 0.3, 1.3),
    )


def floater(rng, **bounds):
    like = swap(rng)
    terms = {"index": like.index, "notional": like.notional}
    return jxr.DatedFloater(like.floating, like.spread, **terms, **bounds)


def basis_swap(rng):
    like = swap(rng)
    other = dataclasses.replace(like.floating, frequency=4, payment_lag=int(rng.integers(3)))
    rates = {"index": like.index, "other_index": dataclasses.replace(like.index, lockout=0)}
    terms = {"notional": like.notional, "payer": like.payer}
    return jxr.DatedBasisSwap(like.floating, other, like.spread, **rates, **terms)


def future(rng):
    """A month's average or a quarter's compounded rate, between business days."""
    rate = jxr.Overnight(
        str(rng.choice(list(INDICES))), averaging=rng.choice(["simple", "compound"])
    )
    length = 30 if rate.averaging == "simple" else 91
    start = TODAY + DAY * rng.choice([rng.integers(6 - length, 5), rng.integers(2000)])
    return jxr.DatedFuture(*rate.calendar.adjust([start, start + length * DAY], "following"), rate)


def _quiet(trades, name="floating"):
    """A lookback, a notice or a roll brings a trade's first event forward by under a month."""
    return np.array([(getattr(each, name).start - TODAY) / DAY - 30 for each in trades]) / 365


def overnight_swap(d, typical):
    swaps = [swap(d.rng, each) for each in typical]
    return Case(swaps, quiet=_quiet(swaps), is_signed=True)


def basis(d, typical):
    swaps = [basis_swap(d.rng) for _ in typical]
    return Case(swaps, quiet=_quiet(swaps, "leg"), is_signed=True)


def futures(d, typical):
    return Case([future(d.rng) for _ in typical])


def overnight_cap(d, typical):
    """A cap is a floor and the swap."""
    swaps = [swap(d.rng, each) for each in typical]
    swaps = [dataclasses.replace(x, fixed=x.floating, spread=0.0, payer=True) for x in swaps]
    caps, floors = (
        [kind(x.floating, x.fixed_rate, index=x.index, notional=x.notional) for x in swaps]
        for kind in (jxr.DatedCap, jxr.DatedFloor)
    )
    return Case(caps, swaps, ((1, floors), (1, swaps)), _quiet(swaps))


def overnight_floater(d, typical):
    """A note with a cap and a floor, and one whose cap is lower."""
    notes = [floater(d.rng, cap=each + 0.01, floor=each - 0.01) for each in typical]
    lesser = [dataclasses.replace(each, cap=each.cap - 0.005) for each in notes]
    return Case(notes, lesser, quiet=_quiet(notes, "leg"), is_signed=True)


def overnight_swaption(d, typical):
    """A payer's option is a receiver's and the swap."""
    swaps = [swap(d.rng, each, earliest=30) for each in typical]
    others = [dataclasses.replace(each, payer=not each.payer) for each in swaps]
    options, opposites = (list(map(jxr.DatedSwaption, each)) for each in (swaps, others))
    return Case(options, swaps, ((1, opposites), (1, swaps)), _quiet(swaps))


def overnight_cancellable(d, typical):
    """It is the swap, and an option on the opposite one."""
    swaps = [swap(d.rng, each, earliest=30) for each in typical]
    dates = [each.fixed.calendar.advance(each.fixed.edges[1:-1], -2) for each in swaps]
    ending, options = [], []
    for each, days in zip(swaps, dates, strict=True):
        ending.append(jxr.DatedCancellableSwap(each, dates=days))
        opposite = dataclasses.replace(each, payer=not each.payer)
        options.append(jxr.DatedSwaption(opposite, "bermudan", dates=days))
    parts = (1, swaps), (1, options)
    return Case(ending, swaps, parts, _quiet(swaps), is_early=True, is_signed=True)


def _called(d, notes, name="leg"):
    """The notes with calls on their later coupon dates, and with cheaper calls."""
    prices, notices = d.between(1, 1.02), d.rng.choice([1, 10, 30], d.size).tolist()
    terms = list(zip(notes, prices, notices, strict=True))
    dear, cheap = (
        [
            jxr.DatedCallableBond(
                x, x.coupon_dates(TODAY + 40 * DAY), price - cut, notice_days=days
            )
            for x, price, days in terms
        ]
        for cut in (0, 0.005)
    )
    return Case(dear, cheap, quiet=_quiet(notes, name), is_early=True)


def sinker(d, typical):
    """A callable bond with a sinking fund, stepped coupons, a payment lag and ex-coupon days."""

    def bond():
        terms = {"lag": int(d.rng.integers(3)), "ex_days": int(d.rng.choice([0, 7]))}
        return bonds.random_bond(d.rng, **terms, frequency=1)[0]

    return _called(d, [bond() for _ in typical])


def overnight_callable(d, typical):
    return _called(d, [floater(d.rng) for _ in typical])


def callable_note(d, typical):
    def note(rate):
        terms = dated.random_terms(d.rng, -400, 400, 4, frequency=2, stub="short_first")
        return jxr.DatedStructuredNote.inverse_floater(jxr.Leg(**terms), 2 * abs(rate), tenor=0.5)

    return _called(d, list(map(note, typical)))


DATED = (
    *(overnight_swap, basis, futures, overnight_cap, overnight_floater, overnight_swaption),
    *(overnight_cancellable, sinker, overnight_callable, callable_note),
)
