"""Short-rate models in JAX: batched, differentiable pricing, Greeks and calibration.

The names below are the whole public API. The submodules are private.
"""

from jaxrates.core import interrupts  # noqa: F401  # first, since importing the rest takes seconds

# isort: split
from jaxrates import market  # noqa: F401
from jaxrates.book.book import Book
from jaxrates.book.exposure import allocate_to_trades, exposure
from jaxrates.book.risk import BookRisk, Totals, book_risk
from jaxrates.book.scenarios import ProfitAndLoss, profit_and_loss
from jaxrates.book.value_at_risk import ValueAtRisk, value_at_risk
from jaxrates.calibration.basket import coterminal_swaptions
from jaxrates.calibration.bootstrap import bootstrap_bdt, bootstrap_ho_lee
from jaxrates.calibration.bootstrap_curve import bootstrap_curve
from jaxrates.calibration.bootstrap_hazard import bootstrap_hazard
from jaxrates.calibration.calibrate import calibrate
from jaxrates.calibration.coterminal import bootstrap_hull_white
from jaxrates.calibration.instrument_quotes import BlackVolQuotes, NormalVolQuotes, PriceQuotes
from jaxrates.calibration.quotes import ParYieldQuotes, YieldVolQuotes, ZeroRateQuotes
from jaxrates.calibration.result import Calibration
from jaxrates.calibration.unconstrain import Rebuild, unconstrain
from jaxrates.core.cache import enable_cache
from jaxrates.core.diagnosis import is_valid, why_invalid
from jaxrates.core.stacking import stack
from jaxrates.curves.curve import Curve
from jaxrates.curves.nelson_siegel import NelsonSiegel, Svensson
from jaxrates.curves.table import YieldTable
from jaxrates.dated.basis_swaps import DatedBasisSwap
from jaxrates.dated.bonds import DatedBond, DatedCallableBond
from jaxrates.dated.calendar import Calendar
from jaxrates.dated.caps import DatedCap, DatedFloor
from jaxrates.dated.day_counts import year_fraction
from jaxrates.dated.floaters import DatedFloater
from jaxrates.dated.futures import DatedFuture
from jaxrates.dated.leg import Leg
from jaxrates.dated.overnight import Overnight
from jaxrates.dated.piecewise import DatedPiecewise
from jaxrates.dated.structured_notes import DatedStructuredNote
from jaxrates.dated.swaps import DatedSwap
from jaxrates.dated.swaptions import DatedCancellableSwap, DatedSwaption
from jaxrates.desk.explain import ProfitExplained
from jaxrates.desk.exposure import market_exposure
from jaxrates.desk.exposure_results import Adjustment, MarketExposure
from jaxrates.desk.market import Market
from jaxrates.desk.netting_terms import Credit, NettingTerms
from jaxrates.desk.quotes import Quote
from jaxrates.desk.results import MarketRisk, MarketTotals
from jaxrates.desk.risk import market_risk
from jaxrates.desk.scenarios import Scenario, basel_scenarios
from jaxrates.desk.volatilities import CapVolatilities, VolatilityCube
from jaxrates.engines.closed_form import ClosedForm
from jaxrates.engines.finite_difference import FiniteDifference
from jaxrates.engines.monte_carlo import MonteCarlo
from jaxrates.engines.quadrature import Quadrature
from jaxrates.engines.trees import BinomialTree, TrinomialTree
from jaxrates.engines.wu_xia import WuXia
from jaxrates.estimation.acm import ACMEstimate, estimate_acm
from jaxrates.estimation.components import PrincipalComponents, principal_components
from jaxrates.estimation.estimate import Estimate, estimate
from jaxrates.estimation.filtering import FilteredPanel, YieldForecast, kalman_filter
from jaxrates.estimation.likelihood import log_likelihood
from jaxrates.estimation.moments import NestedTest
from jaxrates.estimation.nonparametric import NonparametricEstimate, estimate_nonparametric
from jaxrates.estimation.panel import PanelEstimate, estimate_panel
from jaxrates.estimation.risk_price import RiskPriceFit, fit_market_price_of_risk
from jaxrates.instruments.bonds import Bond, Consol, ZeroBond
from jaxrates.instruments.callable_bond import CallableBond
from jaxrates.instruments.caps import Cap, Floor
from jaxrates.instruments.european_payoff import EuropeanPayoff
from jaxrates.instruments.exercise import American, Bermudan, European
from jaxrates.instruments.floater import Floater
from jaxrates.instruments.options import BondOption, CancellableSwap, Swaption
from jaxrates.instruments.path_payoff import PathPayoff
from jaxrates.instruments.structured_note import StructuredNote
from jaxrates.instruments.swap import Swap
from jaxrates.instruments.yield_spread import YieldSpreadOption
from jaxrates.io.quotes.netting_terms import read_netting_terms
from jaxrates.io.quotes.reader import read_market
from jaxrates.io.quotes.writer import save_market
from jaxrates.io.saved import load_model, save_model
from jaxrates.io.scenarios import save_scenarios
from jaxrates.io.trades.reader import read_book
from jaxrates.io.yields.reader import read_yields
from jaxrates.lattices.trees.result import Lattice
from jaxrates.models.affine import Affine
from jaxrates.models.base import AbstractBondModel, AbstractModel
from jaxrates.models.black_derman_toy import BlackDermanToy
from jaxrates.models.black_karasinski import BlackKarasinski
from jaxrates.models.cir import CIR
from jaxrates.models.ckls import CKLS
from jaxrates.models.constantinides import Constantinides
from jaxrates.models.custom import parameter
from jaxrates.models.diffusion import Diffusion
from jaxrates.models.discrete_ho_lee import DiscreteHoLee
from jaxrates.models.extended_cir import ExtendedCIR
from jaxrates.models.fitted import AbstractFittedModel
from jaxrates.models.ho_lee import HoLee
from jaxrates.models.hull_white import HullWhite
from jaxrates.models.lognormal import Dothan, Ogden
from jaxrates.models.merton import Merton
from jaxrates.models.multifactor.base import AbstractMultiFactorModel
from jaxrates.models.multifactor.diffusion import BrennanSchwartz, MultiFactorDiffusion
from jaxrates.models.multifactor.gaussian import G2, HullWhiteTwoFactor, Langetieg
from jaxrates.models.multifactor.gaussian_affine import AFNS, GaussianAffine
from jaxrates.models.multifactor.square_roots import (
    ChenScott,
    LongstaffSchwartz,
    Richard,
    TwoFactorCIR,
)
from jaxrates.models.multifactor.variance import BDFS, FongVasicek
from jaxrates.models.real_world import RealWorld, to_real_world, to_risk_neutral
from jaxrates.models.shadow_rate import ShadowRate
from jaxrates.models.shifted_cir import ShiftedCIR
from jaxrates.models.vasicek import Vasicek
from jaxrates.numerics.distributions.laws import AbstractLaw
from jaxrates.numerics.piecewise import Piecewise
from jaxrates.plot.paths import plot_exposure, plot_paths
from jaxrates.plot.premia import plot_term_premium
from jaxrates.pricing.implied import implied_volatility, price_from_volatility
from jaxrates.pricing.lattice import lattice
from jaxrates.pricing.martingale import MartingaleReport, martingale_report
from jaxrates.pricing.premia import liquidity_premium, term_premium
from jaxrates.pricing.price import Valuation, price, valuation
from jaxrates.pricing.rates import (
    affine_coefficients,
    discount,
    forward_rate,
    long_rate,
    par_yield,
    swap_rate,
    zero_rate,
)
from jaxrates.pricing.shape import CurveShape, curve_shape
from jaxrates.pricing.short_rate import (
    drift_theta,
    feller_condition,
    short_rate_law,
    stationary_law,
)
from jaxrates.pricing.volatilities import (
    bond_volatility,
    forward_drift,
    forward_volatility,
    yield_correlation,
    yield_covariance,
    yield_volatility,
)
from jaxrates.risk.collateral import Collateral
from jaxrates.risk.cva import cva, dva, fva
from jaxrates.risk.exercise import ExerciseProbabilities, exercise_probabilities
from jaxrates.risk.exposure import Exposure
from jaxrates.risk.greeks import Greeks, expected_return, greeks
from jaxrates.risk.par_risk import par_key_rates
from jaxrates.risk.path_values import path_values
from jaxrates.risk.spread import (
    effective_convexity,
    effective_duration,
    option_adjusted_spread,
    price_at_spread,
)
from jaxrates.risk.yields import accrued_interest, classical_duration, yield_to_maturity
from jaxrates.simulation.paths import Paths, simulate
from jaxrates.simulation.yields import yield_curves

__version__ = "0.2.0"

__all__ = [
    "AFNS",
    "BDFS",
    "CIR",
    "CKLS",
    "G2",
    "ACMEstimate",
    "AbstractBondModel",
    "AbstractFittedModel",
    "AbstractLaw",
    "AbstractModel",
    "AbstractMultiFactorModel",
    "Adjustment",
    "Affine",
    "American",
    "Bermudan",
    "BinomialTree",
    "BlackDermanToy",
    "BlackKarasinski",
    "BlackVolQuotes",
    "Bond",
    "BondOption",
    "Book",
    "BookRisk",
    "BrennanSchwartz",
    "Calendar",
    "Calibration",
    "CallableBond",
    "CancellableSwap",
    "Cap",
    "CapVolatilities",
    "ChenScott",
    "ClosedForm",
    "Collateral",
    "Consol",
    "Constantinides",
    "Credit",
    "Curve",
    "CurveShape",
    "DatedBasisSwap",
    "DatedBond",
    "DatedCallableBond",
    "DatedCancellableSwap",
    "DatedCap",
    "DatedFloater",
    "DatedFloor",
    "DatedFuture",
    "DatedPiecewise",
    "DatedStructuredNote",
    "DatedSwap",
    "DatedSwaption",
    "Diffusion",
    "DiscreteHoLee",
    "Dothan",
    "Estimate",
    "European",
    "EuropeanPayoff",
    "ExerciseProbabilities",
    "Exposure",
    "ExtendedCIR",
    "FilteredPanel",
    "FiniteDifference",
    "Floater",
    "Floor",
    "FongVasicek",
    "GaussianAffine",
    "Greeks",
    "HoLee",
    "HullWhite",
    "HullWhiteTwoFactor",
    "Langetieg",
    "Lattice",
    "Leg",
    "LongstaffSchwartz",
    "Market",
    "MarketExposure",
    "MarketRisk",
    "MarketTotals",
    "MartingaleReport",
    "Merton",
    "MonteCarlo",
    "MultiFactorDiffusion",
    "NelsonSiegel",
    "NestedTest",
    "NettingTerms",
    "NonparametricEstimate",
    "NormalVolQuotes",
    "Ogden",
    "Overnight",
    "PanelEstimate",
    "ParYieldQuotes",
    "PathPayoff",
    "Paths",
    "Piecewise",
    "PriceQuotes",
    "PrincipalComponents",
    "ProfitAndLoss",
    "ProfitExplained",
    "Quadrature",
    "Quote",
    "RealWorld",
    "Rebuild",
    "Richard",
    "RiskPriceFit",
    "Scenario",
    "ShadowRate",
    "ShiftedCIR",
    "StructuredNote",
    "Svensson",
    "Swap",
    "Swaption",
    "Totals",
    "TrinomialTree",
    "TwoFactorCIR",
    "Valuation",
    "ValueAtRisk",
    "Vasicek",
    "VolatilityCube",
    "WuXia",
    "YieldForecast",
    "YieldSpreadOption",
    "YieldTable",
    "YieldVolQuotes",
    "ZeroBond",
    "ZeroRateQuotes",
    "accrued_interest",
    "affine_coefficients",
    "allocate_to_trades",
    "basel_scenarios",
    "bond_volatility",
    "book_risk",
    "bootstrap_bdt",
    "bootstrap_curve",
    "bootstrap_hazard",
    "bootstrap_ho_lee",
    "bootstrap_hull_white",
    "calibrate",
    "classical_duration",
    "coterminal_swaptions",
    "curve_shape",
    "cva",
    "discount",
    "drift_theta",
    "dva",
    "effective_convexity",
    "effective_duration",
    "enable_cache",
    "estimate",
    "estimate_acm",
    "estimate_nonparametric",
    "estimate_panel",
    "exercise_probabilities",
    "expected_return",
    "exposure",
    "feller_condition",
    "fit_market_price_of_risk",
    "forward_drift",
    "forward_rate",
    "forward_volatility",
    "fva",
    "greeks",
    "implied_volatility",
    "is_valid",
    "kalman_filter",
    "lattice",
    "liquidity_premium",
    "load_model",
    "log_likelihood",
    "long_rate",
    "market_exposure",
    "market_risk",
    "martingale_report",
    "option_adjusted_spread",
    "par_key_rates",
    "par_yield",
    "parameter",
    "path_values",
    "plot_exposure",
    "plot_paths",
    "plot_term_premium",
    "price",
    "price_at_spread",
    "price_from_volatility",
    "principal_components",
    "profit_and_loss",
    "read_book",
    "read_market",
    "read_netting_terms",
    "read_yields",
    "save_market",
    "save_model",
    "save_scenarios",
    "short_rate_law",
    "simulate",
    "stack",
    "stationary_law",
    "swap_rate",
    "term_premium",
    "to_real_world",
    "to_risk_neutral",
    "unconstrain",
    "valuation",
    "value_at_risk",
    "why_invalid",
    "year_fraction",
    "yield_correlation",
    "yield_covariance",
    "yield_curves",
    "yield_to_maturity",
    "yield_volatility",
    "zero_rate",
]
