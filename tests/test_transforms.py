"""Every function under every JAX transformation, over the cases that tests/matrix.txt lists.

JAXRATES_FULL_MATRIX=1 adds every other possible case and check as a slow test. That takes hours.
"""

import functools
import inspect
import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxrates as jxr
from tests.cases import EVERY_CASE, QUICK, SLOW, TABLE
from tests.catalogue import INSTRUMENTS, SOURCES
from tests.functions import FUNCTIONS
from tests.public import RESULTS
from tests.support import assert_close, known_to_miss, run_once

STEPS = np.arange(-2, 3)  # the points of the five-point differences, in units of `step_of`
# These bend so sharply that differences at the usual step are themselves out in the sixth digit.
SHARP = {"implied_volatility-ShiftedCIR-BondOption", "price-HullWhite-American"}
SHARP |= {f"effective_{risk}-Vasicek-CallableBond" for risk in ("duration", "convexity")}
SHARP |= {"exposure-Vasicek-Bond"}  # at the usual step, two paths near the quantile change places
# A longer step crosses some of the tiny kinks that a moving grid leaves, which Greeks magnify.
KINKED = {"greeks-CIR-CallableBond", "effective_convexity-CIR-CallableBond"}
# Limits that docs/limits.md states, and the tolerance that still holds in each.
ROUGH_CURVATURE = {
    "price-HullWhite-American": ("an American period's second derivatives ripple by 4%", 0.05),
    "price-CKLS-Swaption": ("the grid's tiny kinks put bumped curvature 0.2% out", 0.003),
}
ROUGH_IN_FLOAT32 = {
    "exercise_probabilities-BlackKarasinski-American": ("they keep only two decimals", 1e-2),
    "exercise_probabilities-Ogden-CallableBond": ("they keep four decimals, not digits", 1e-4),
}
# Dates sit on one another by design, and flags are ±1, so neither can be moved a little.
HELD = {"times", "time", "maturities", "accrual_starts", "payer", "call", "start", "end", "notice"}
HELD |= {"holder", "starts", "ends", "lags", "_today"}
# Fits compile slowly, so tests/calibration and tests/estimation put them through the same checks.
FITS = {"calibrate", "fit_market_price_of_risk"} | {n for n in jxr.__all__ if "estimate" in n}
FITS |= {"log_likelihood", "kalman_filter"}
# So does tests/book, for functions whose loop runs on the host unless they are transformed.
OF_BOOKS = {"book_risk", "profit_and_loss", "value_at_risk", "market_risk", "market_exposure"}
ON_THE_HOST = {
    "enable_cache",
    "read_yields",
    "read_book",
    "read_market",
    "read_netting_terms",
    "save_market",
    "basel_scenarios",
    "load_model",
    "save_model",
    "save_scenarios",
    "year_fraction",
    "why_invalid",
}
PLOTS = {name for name in jxr.__all__ if name.startswith("plot_")}
NOT_IN_THE_MATRIX = FITS | OF_BOOKS | ON_THE_HOST | {"parameter", *PLOTS}
QUICK_IN_FLOAT32 = [case for case, checks in TABLE.items() if checks.get("float32") == QUICK]


def cases_for(check):
    """The cases that get this check, as pytest's parameters with the slow ones marked."""
    marks = {case: checks[check] for case, checks in TABLE.items() if check in checks}
    if os.environ.get("JAXRATES_FULL_MATRIX"):
        marks = {case: SLOW for case in EVERY_CASE if check in case.possible_checks} | marks
    return [
        pytest.param(case, id=str(case), marks=pytest.mark.slow if mark == SLOW else ())
        for case, mark in marks.items()
    ]


@pytest.fixture(autouse=True)
def _free_compiled_programs(request):
    yield
    if request.node.get_closest_marker("slow"):
        jax.clear_caches()


def direction(arguments):
    """A seeded move of every input, in proportion to its size."""
    rng = np.random.default_rng(0)

    def move(path, leaf):
        held = getattr(path[-1], "name", None) in HELD
        return np.asarray(leaf) * rng.uniform(0.2, 1, leaf.shape) * (not held)

    return jax.tree.map_with_path(move, arguments)


def step_of(case):
    if str(case) in KINKED:
        return 1e-5
    return 2e-4 if str(case) in SHARP else 1e-3


def along_a_line(case):
    """A batch of five, evenly spaced, with the case itself in the middle."""
    arguments, steps = case.arguments, step_of(case) * STEPS
    return jax.tree.map(
        lambda leaf, move: jnp.asarray(np.asarray(leaf) + np.multiply.outer(steps, move)),
        arguments,
        direction(arguments),
    )


def flat(result, rows=()):
    leaves = [np.asarray(leaf, float).reshape(*rows, -1) for leaf in jax.tree.leaves(result)]
    return np.concatenate(leaves, axis=-1)


@functools.cache
def batch_results(case):
    return flat(case.call(*along_a_line(case)), STEPS.shape)


def weighted_total(case):
    def total(arguments):
        results = ravel_pytree(case.call(*arguments))[0].astype(float)
        return jnp.sum(results * weights(results.size))

    return total


def weights(size):
    return np.linspace(1, 2, size)


def in_float32(arguments):
    return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf, np.float32)), arguments)


def dtypes(result):
    return {leaf.dtype.name for leaf in jax.tree.leaves(result)}


def assert_single_precision(result, case):
    expected = batch_results(case)[2]
    assert dtypes(result) <= {"float32", "bool"}
    if case.function == "valuation" and expected[1] > 0:
        # A grid's error includes its rounding, so it must cover the gap, and stay within 0.1 bp.
        assert abs(result.price - expected[0]) <= result.error <= expected[1] + 1e-5
        result, expected = result.price, expected[:1]
    reason, stated = ROUGH_IN_FLOAT32.get(str(case), (None, None))
    if reason:
        assert_close(flat(result), expected, atol=stated)
    with known_to_miss(reason):
        assert_close(flat(result), expected, rtol=1e-4, atol=2e-6 * max(1, abs(expected).max()))


def test_every_known_shortfall_is_of_a_case_in_the_matrix():
    assert set(ROUGH_CURVATURE) <= {each.id for each in cases_for("derivatives")}
    assert set(ROUGH_IN_FLOAT32) <= {each.id for each in cases_for("float32")}


def test_every_public_function_is_in_the_matrix():
    public = {name for name in jxr.__all__ if not inspect.isclass(getattr(jxr, name))}
    assert public - NOT_IN_THE_MATRIX <= {name.split()[0] for name in FUNCTIONS}


def test_every_public_model_curve_and_instrument_is_in_the_matrix():
    listed = {type(entry.value) for entry in (*SOURCES.values(), *INSTRUMENTS.values())}
    classes = [getattr(jxr, name) for name in jxr.__all__ if inspect.isclass(getattr(jxr, name))]
    classes = [cls for cls in classes if cls not in (*RESULTS, jxr.WuXia)]  # an engine
    classes = [cls for cls in classes if not cls.__name__.startswith("Abstract")]
    abilities = ("state_drift", "log_discount", "schedule")
    assert {cls for cls in classes if any(hasattr(cls, name) for name in abilities)} == listed


def test_every_public_engine_is_in_the_matrix():
    engines = {name for name in jxr.__all__ if hasattr(getattr(jxr, name), "supports")}
    named = {name.split()[-1] for name in FUNCTIONS}
    assert {name.removesuffix("Tree").lower() for name in engines - {"ClosedForm"}} <= named


@pytest.mark.parametrize("case", cases_for("vmap"))
def test_a_batch_is_the_same_as_jit_and_vmap_over_its_members(case):
    mapped = run_once(jax.vmap(case.call), *along_a_line(case))
    assert_close(flat(mapped, STEPS.shape), batch_results(case), rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("case", cases_for("derivatives"))
def test_forward_reverse_and_second_derivatives_agree_with_differences(case):
    move = direction(case.arguments)
    both = functools.partial(jax.jvp, jax.value_and_grad(weighted_total(case)))
    (value, gradient), (forward, curvature) = run_once(both, (case.arguments,), (move,))
    reverse, second = flat(gradient) @ flat(move), flat(curvature) @ flat(move)

    results, step = batch_results(case), step_of(case)
    totals, size = results @ weights(results.shape[1]), 1 + abs(results[2]).sum()
    assert_close(value, totals[2], atol=1e-12 * size)
    assert_close(forward, reverse, rtol=1e-10, atol=1e-13 * size)
    assert_close(reverse, totals @ [1, -8, 0, 8, -1] / (12 * step), rtol=1e-6, atol=1e-10 * size)
    expected = totals @ [-1, 16, -30, 16, -1] / (12 * step**2)
    reason, stated = ROUGH_CURVATURE.get(str(case), (None, None))
    if reason:
        assert_close(second, expected, rtol=stated)
    with known_to_miss(reason):
        assert_close(second, expected, rtol=1e-4, atol=1e-7 * size)


@pytest.mark.filterwarnings("ignore:jaxrates is running in float32")
@pytest.mark.parametrize("case", cases_for("float32"))
def test_float32_stays_float32_and_keeps_four_digits(case):
    arguments = in_float32(case.arguments)
    with jax.enable_x64(False):
        result = run_once(case.call, *arguments)
    assert dtypes(jax.eval_shape(case.call, *arguments)) <= {"float32", "bool"}, "with x64 on"
    assert_single_precision(result, case)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxrates is running in float32")
@pytest.mark.parametrize("case", QUICK_IN_FLOAT32, ids=str)
def test_float32_leaves_keep_four_digits_and_finite_gradients_with_x64_on(case):
    arguments = in_float32(case.arguments)
    assert_single_precision(case.call(*arguments), case)
    if FUNCTIONS[case.function].smooth:
        assert np.isfinite(flat(run_once(jax.grad(weighted_total(case)), arguments))).all()


@pytest.mark.parametrize("case", cases_for("export"))
@pytest.mark.export
def test_the_function_and_its_gradient_export_for_cuda(case):
    leaves, structure = jax.tree.flatten(case.arguments)

    def total(leaves):
        return weighted_total(case)(structure.unflatten(leaves))

    program = jax.jit(jax.value_and_grad(total) if FUNCTIONS[case.function].smooth else total)
    exported = jax.export.export(program, platforms=["cuda"])(leaves)
    assert exported.platforms == ("cuda",)
    lines = exported.mlir_module().splitlines()
    assert "callback" not in "".join(line for line in lines if "custom_call" in line)
    # By default, a GPU multiplies float32 matrices with only ten bits of each number.
    products = [line for line in lines if re.search(r"stablehlo\.(dot|convolution)", line)]
    assert [line for line in products if "HIGHEST" not in line] == []
