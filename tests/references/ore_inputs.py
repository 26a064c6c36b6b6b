"""The input files of Open Source Risk Engine (ORE), for swaps and Bermudans under Hull-White.

Time is counted in days, 360 to a year, with no holidays and no lags. So a month is exactly 1/12,
and both libraries see the same times and accruals. The model is ORE's one-factor LGM, with its
reversion and volatility both of the HullWhite type, and no calibration.
"""

import math
from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

YEAR = 360
TODAY = date(2025, 1, 15)
PERIOD = 90
"""The days between coupons, on both legs."""
QUANTILE = 0.95


def index_of(period):
    """The name of a term rate for so many days. ORE spells a tenor in weeks and days."""
    return "EUR-PLAIN-{}W{}D".format(*divmod(period, 7))


_INDEX = index_of(PERIOD)
_OVERNIGHT, _SWAP_INDEX = "EUR-ESTER", "EUR-CMS-1Y"
_DAYS, _CALENDAR = "A360", "NullCalendar"
_ENVELOPE = {"Envelope": {"CounterParty": "THEM", "NettingSetId": "SET"}}


class Market(NamedTuple):
    """Continuous zero rates at whole years, with flat forwards between; and flat hazard rates."""

    pillars: Sequence[int]
    zero_rates: Sequence[float]
    speed: float
    sigma: float
    hazard_rate: float = 0.02
    own_hazard_rate: float = 0.01
    recovery: float = 0.4


class Trade(NamedTuple):
    """A swap between two days. With days of `exercise`, it is an option to enter what is left.

    Its periods lie between the days in `edges`, or if there are none each lasts for `PERIOD`.
    """

    start: int
    end: int
    fixed_rate: float
    payer: bool = True
    notional: float = 1.0  # negative if the trade is sold
    exercise: Sequence[int] = ()
    edges: Sequence[int] = ()


class Agreement(NamedTuple):
    """A two-way collateral agreement. The margin period of risk is in days."""

    margin_period: int
    threshold: float = 0.0
    minimum_transfer: float = 0.0
    independent_amount: float = 0.0


class Sampling(NamedTuple):
    """The paths of the exposure, and the separate ones on which each trade's regression is trained.

    A `seed` scrambles the Sobol points. With `lagged`, the regressors include the state at a
    running coupon's fixing, which is needed on any day that is not a reset date.
    """

    paths: int
    training_paths: int
    seed: int | None = None
    order: int = 4
    lagged: bool = False
    threads: int = 1


class Grid(NamedTuple):
    """The settings of ORE's LGM grid, which rolls back by convolution with a normal density.

    The state's nodes span so many standard `deviations` on each side, with so many `points` in
    each. The density's nodes are likewise. `shift_horizon` is the share of a trade's life at which
    the model's H(t) is zero. It changes no exact price, but does change a grid's error.
    """

    deviations: float
    points: int
    density_deviations: float
    density_points: int
    shift_horizon: float = 0.5


def _fill(element, content):
    """A dict gives children, a list repeats one, and a key "Tag a=b" has an attribute."""
    if not isinstance(content, dict):
        element.text = str(content).lower() if isinstance(content, bool) else str(content)
        return element
    for key, children in content.items():
        tag, *attributes = key.split()
        for child in children if isinstance(children, list) else [children]:
            _fill(SubElement(element, tag, dict(each.split("=") for each in attributes)), child)
    return element


def _xml(root, content):
    return tostring(_fill(Element(root), content), encoding="unicode")


def _parameters(values):
    return {f"Parameter name={name}": value for name, value in values.items()}


def _day(days):
    return (TODAY + timedelta(int(days))).isoformat()


def _legs(trade, notional, index=_INDEX):
    """The fixed and the floating leg. A negative notional swaps their sides."""
    days = [_day(each) for each in trade.edges or range(trade.start, trade.end + 1, PERIOD)]
    pays_fixed = bool(trade.payer) == bool(notional > 0)
    terms = {
        "Currency": "EUR",
        "Notionals": {"Notional": abs(notional)},
        "DayCounter": _DAYS,
        "PaymentConvention": "Unadjusted",
        "PaymentCalendar": _CALENDAR,
        "ScheduleData": {"Dates": {"Calendar": _CALENDAR, "Dates": {"Date": days}}},
    }
    fixed = {"FixedLegData": {"Rates": {"Rate": trade.fixed_rate}}}
    floating = {"FloatingLegData": {"Index": index, "FixingDays": 0, "IsInArrears": False}}
    return [
        {"LegType": "Fixed", "Payer": pays_fixed} | terms | fixed,
        {"LegType": "Floating", "Payer": not pays_fixed} | terms | floating,
    ]


def _portfolio(trades):
    """The swaps are legs of a single trade, so that ORE trains one regression for them all."""
    entries = {}
    if legs := [leg for each in trades if not each.exercise for leg in _legs(each, each.notional)]:
        terms = {"SwapData": {"LegData": legs}}
        entries["Trade id=swaps"] = {"TradeType": "Swap", **_ENVELOPE, **terms}
    for number, trade in enumerate(each for each in trades if each.exercise):
        entries[f"Trade id=bermudan{number}"] = _bermudan(trade)
    return _xml("Portfolio", entries)


def _bermudan(trade, index=_INDEX):
    option = {
        "LongShort": "Long" if trade.notional > 0 else "Short",
        "Style": "Bermudan",
        "Settlement": "Physical",
        "ExerciseDates": {"ExerciseDate": [_day(each) for each in trade.exercise]},
    }
    terms = {"OptionData": option, "LegData": _legs(trade, abs(trade.notional), index)}
    return {"TradeType": "Swaption", **_ENVELOPE, "SwaptionData": terms}


def _netting(days, agreement):
    terms = {"NettingSetId": "SET", "ActiveCSAFlag": agreement is not None}
    if agreement is not None:
        # Values change only on the grid, so daily calls would take longer to give the same balance.
        interval = f"{math.gcd(*days, agreement.margin_period)}D"
        terms["CSADetails"] = {
            "Bilateral": "Bilateral",
            "CSACurrency": "EUR",
            "Index": _OVERNIGHT,
            "ThresholdPay": agreement.threshold,
            "ThresholdReceive": agreement.threshold,
            "MinimumTransferAmountPay": agreement.minimum_transfer,
            "MinimumTransferAmountReceive": agreement.minimum_transfer,
            "IndependentAmount": {
                "IndependentAmountHeld": agreement.independent_amount,
                "IndependentAmountType": "FIXED",
            },
            "MarginingFrequency": {"CallFrequency": interval, "PostFrequency": interval},
            "MarginPeriodOfRisk": f"{agreement.margin_period}D",
            "CollateralCompoundingSpreadReceive": 0,
            "CollateralCompoundingSpreadPay": 0,
            "EligibleCollaterals": {"Currencies": {"Currency": "EUR"}},
        }
    return _xml("NettingSetDefinitions", {"NettingSet": terms})


def _market_files(market, index=_INDEX, year=YEAR):
    """The curve's times are in years of 360 or 365 days."""
    discounts = {
        f"DISCOUNT/RATE/EUR/CURVE/{_day(year * years)}": math.exp(-rate * years)
        for years, rate in zip(market.pillars, market.zero_rates, strict=True)
    }
    curve = {
        "CurveId": "CURVE",
        "CurveDescription": "",
        "Currency": "EUR",
        "DiscountCurve": "",
        "Segments": {"Direct": {"Type": "Discount", "Quotes": {"Quote": list(discounts)}}},
        "InterpolationVariable": "Discount",
        "InterpolationMethod": "LogLinear",
        "YieldCurveDayCounter": {360: "A360", 365: "A365F"}[year],
    }
    quotes, credit = dict(discounts), []
    for name, rate in (("THEM", market.hazard_rate), ("US", market.own_hazard_rate)):
        hazard, recovery = f"HAZARD_RATE/RATE/{name}/SR/EUR/1Y", f"RECOVERY_RATE/RATE/{name}/SR/EUR"
        quotes |= {hazard: rate, recovery: market.recovery}
        names = {"CurveId": name, "CurveDescription": "", "Currency": "EUR", "Type": "HazardRate"}
        terms = {"DayCounter": _DAYS, "RecoveryRate": recovery, "Quotes": {"Quote": hazard}}
        credit.append(names | terms | {"Conventions": "CREDIT"})
    # The model finds its curve through a swaption surface's index. The volatility is never read.
    quotes["SWAPTION/RATE_NVOL/EUR/1Y/1Y/ATM"] = 0.01
    surface = {
        "CurveId": "UNUSED",
        "CurveDescription": "",
        "Dimension": "ATM",
        "VolatilityType": "Normal",
        "Extrapolation": "Flat",
        "DayCounter": _DAYS,
        "Calendar": _CALENDAR,
        "BusinessDayConvention": "Unadjusted",
        "OptionTenors": "1Y",
        "SwapTenors": "1Y",
        "ShortSwapIndexBase": _SWAP_INDEX,
        "SwapIndexBase": _SWAP_INDEX,
    }
    curves = {
        "YieldCurves": {"YieldCurve": curve},
        "DefaultCurves": {"DefaultCurve": credit},
        "SwaptionVolatilities": {"SwaptionVolatility": surface},
    }

    conventions = {
        "IborIndex": {
            "Id": index,
            "FixingCalendar": _CALENDAR,
            "DayCounter": _DAYS,
            "SettlementDays": 0,
            "BusinessDayConvention": "Unadjusted",
            "EndOfMonth": False,
        },
        "Swap": {
            "Id": "SWAP",
            "FixedCalendar": _CALENDAR,
            "FixedFrequency": "Annual",
            "FixedConvention": "Unadjusted",
            "FixedDayCounter": _DAYS,
            "Index": index,
        },
        "SwapIndex": {"Id": _SWAP_INDEX, "Conventions": "SWAP"},
        "CDS": {
            "Id": "CREDIT",
            "SettlementDays": 0,
            "Calendar": _CALENDAR,
            "Frequency": "Quarterly",
            "PaymentConvention": "Unadjusted",
            "Rule": "Forward",
            "DayCounter": _DAYS,
            "SettlesAccrual": True,
            "PaysAtDefaultTime": True,
        },
    }
    uses = {
        "DiscountingCurves id=default": {"DiscountingCurve currency=EUR": "Yield/EUR/CURVE"},
        "IndexForwardingCurves id=default": {
            f"Index name={name}": "Yield/EUR/CURVE" for name in (index, _OVERNIGHT)
        },
        "SwapIndexCurves id=default": {f"SwapIndex name={_SWAP_INDEX}": {"Discounting": index}},
        "SwaptionVolatilities id=default": {
            "SwaptionVolatility key=EUR": "SwaptionVolatility/EUR/UNUSED"
        },
        "DefaultCurves id=default": {
            f"DefaultCurve name={name}": f"Default/EUR/{name}" for name in ("THEM", "US")
        },
    }
    return {
        "quotes.txt": "".join(f"{TODAY} {name} {value}\n" for name, value in quotes.items()),
        "fixings.txt": "",
        "curves.xml": _xml("CurveConfiguration", curves),
        "conventions.xml": _xml("Conventions", conventions),
        "market.xml": _xml("TodaysMarket", uses),
    }


def _sequence(sampling):
    return "SobolBrownianBridge" if sampling.seed is None else "Burley2020SobolBrownianBridge"


def _seeds(sampling):
    """For the exposure and for the training. ORE also uses the number after each."""
    first = 4 * (sampling.seed or 0) + 1
    return first, first + 2


def _engines(sampling):
    settings = {
        "Training.Sequence": _sequence(sampling),
        "Training.Seed": _seeds(sampling)[1],
        "Training.Samples": sampling.training_paths,
        "Training.BasisFunction": "Monomial",
        "Training.BasisFunctionOrder": sampling.order,
        "Pricing.Sequence": _sequence(sampling),
        "Pricing.Seed": 1,
        "Pricing.Samples": 0,
        "BrownianBridgeOrdering": "Steps",
        "SobolDirectionIntegers": "JoeKuoD7",
        "MinObsDate": True,
        "RegressorModel": "LaggedIR" if sampling.lagged else "Simple",
        "Regression.MaxSimTimesIR": 1000,  # by default it drops the fixing of a trade's last coupon
    }
    engine = {"ModelParameters": "", "Engine": "AMC", "EngineParameters": _parameters(settings)}
    products = {
        "Product type=Swap": {"Model": "CrossAssetModel"} | engine,
        "Product type=BermudanSwaption": {"Model": "LGM"} | engine,
    }
    return _xml("PricingEngines", products)


def _simulation(market, days, agreement, sampling):
    """With an agreement, ORE's grid is of the margin calls, and `days` are its close-out dates."""
    lag = agreement.margin_period if agreement else 0
    paths = {
        "Grid": ",".join(f"{day - lag}D" for day in days),
        "Calendar": _CALENDAR,
        "DayCounter": _DAYS,
        "Sequence": _sequence(sampling),
        "Seed": _seeds(sampling)[0],
        "Samples": sampling.paths,
    }
    if agreement:
        paths |= {"CloseOutLag": f"{lag}D", "MporMode": "ActualDate"}

    def constant(kind, value):
        terms = {"ParamType": "Constant", "TimeGrid": "", "InitialValue": value}
        return {kind: {"Calibrate": False, f"{kind}Type": "HullWhite"} | terms}

    lgm = {
        "CalibrationType": "None",
        **constant("Volatility", market.sigma),
        **constant("Reversion", market.speed),
        "ParameterTransformation": {"ShiftHorizon": 0, "Scaling": 1},
    }
    model = {
        "DomesticCcy": "EUR",
        "Currencies": {"Currency": "EUR"},
        "BootstrapTolerance": 1e-4,
        "Discretization": "Exact",
        "InterestRateModels": {"LGM key=EUR": lgm},
        "InstantaneousCorrelations": "",
    }
    simulated = {
        "BaseCurrency": "EUR",
        "Currencies": {"Currency": "EUR"},
        "YieldCurves": {"Configuration": {"Tenors": "1Y,10Y", "Interpolation": "LogLinear"}},
        "Indices": {"Index": [_INDEX, _OVERNIGHT]},
        "AggregationScenarioDataIndices": {"Index": [_OVERNIGHT] if agreement else []},
    }
    return _xml("Simulation", {"Parameters": paths, "CrossAssetModel": model, "Market": simulated})


def _setup(folder, threads=1):
    return {
        "asofDate": TODAY,
        "baseCurrency": "EUR",
        "inputPath": folder,
        "outputPath": folder,
        "logFile": "log.txt",
        "logMask": 31,
        "marketDataFile": "quotes.txt",
        "fixingDataFile": "fixings.txt",
        "implyTodaysFixings": True,
        "curveConfigFile": "curves.xml",
        "conventionsFile": "conventions.xml",
        "marketConfigFile": "market.xml",
        "pricingEnginesFile": "engines.xml",
        "portfolioFile": "portfolio.xml",
        "observationModel": "Disable",
        "buildFailedTrades": False,
        "nThreads": threads,
    }


def _run(folder, agreement, sampling, keeps_paths):
    setup = _setup(folder, sampling.threads)
    simulation = {
        "active": True,
        "amc": True,
        "amcTradeTypes": "Swap,Swaption",
        "simulationConfigFile": "simulation.xml",
        "pricingEnginesFile": "engines.xml",
        "amcPricingEnginesFile": "engines.xml",
        "baseCurrency": "EUR",
    }
    if keeps_paths:
        simulation |= {"cubeFile": "cube.csv", "aggregationScenarioDataFileName": "paths.csv"}
    adjustments = {
        "active": True,
        "csaFile": "netting.xml",
        "baseCurrency": "EUR",
        "exposureProfiles": True,
        "exposureProfilesByTrade": False,
        "quantile": QUANTILE,
        "calculationType": "NoLag" if agreement else "Symmetric",
        "mporCashFlowMode": "BothPay",
        "cva": True,
        "dva": True,
        "dvaName": "US",
    }
    analytics = {
        "Analytic type=simulation": _parameters(simulation),
        "Analytic type=xva": _parameters(adjustments),
    }
    return _xml("ORE", {"Setup": _parameters(setup), "Analytics": analytics})


def write(folder, market, trades, days, sampling, agreement=None, *, keeps_paths=False):
    """Write every input into `folder`. ORE starts from ore.xml, and puts its reports beside it."""
    files = _market_files(market) | {
        "portfolio.xml": _portfolio(trades),
        "netting.xml": _netting(days, agreement),
        "engines.xml": _engines(sampling),
        "simulation.xml": _simulation(market, days, agreement, sampling),
        "ore.xml": _run(folder, agreement, sampling, keeps_paths),
    }
    _save(folder, files)


def write_bermudan(folder, market, trade, index, grid, copies):
    """Write the inputs that price some `copies` of one Bermudan on a grid. A year has 365 days."""
    model = {
        "Calibration": "None",
        "CalibrationStrategy": "None",
        "Reversion": market.speed,
        "ReversionType": "HullWhite",
        "Volatility": market.sigma,
        "VolatilityType": "HullWhite",
        "ShiftHorizon": grid.shift_horizon,
        "Tolerance": 1e-4,
    }
    product = {
        "Model": "LGM",
        "ModelParameters": _parameters(model),
        "Engine": "Grid",
        "EngineParameters": _parameters(dict(zip(("sx", "nx", "sy", "ny"), grid, strict=False))),
    }
    swap = {
        "Model": "DiscountedCashflows",
        "ModelParameters": "",
        "Engine": "DiscountingSwapEngine",
        "EngineParameters": "",
    }
    products = {"Product type=Swap": swap, "Product type=BermudanSwaption": product}
    trades = {f"Trade id=copy{number}": _bermudan(trade, index) for number in range(copies)}
    value = _parameters({"active": True, "baseCurrency": "EUR", "outputFileName": "npv.csv"})
    run = {"Setup": _parameters(_setup(folder)), "Analytics": {"Analytic type=npv": value}}
    files = _market_files(market, index, 365) | {
        "portfolio.xml": _xml("Portfolio", trades),
        "engines.xml": _xml("PricingEngines", products),
        "ore.xml": _xml("ORE", run),
    }
    _save(folder, files)


def _save(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text, "utf-8")
