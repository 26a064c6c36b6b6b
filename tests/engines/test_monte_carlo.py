"""The Monte Carlo engine against closed forms and grids, and the honesty of its standard error."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrates as jxr
from tests.catalogue import INSTRUMENTS, SOURCES, tagged
from tests.support import assert_close, assert_within_errors, quick, tuned

KEY, SAMPLINGS = jax.random.key(11), ("sobol", "antithetic", "plain")
ENGINE, MODELS = jxr.MonteCarlo(KEY), tagged(SOURCES, "model")
CONTRACTS = tagged(INSTRUMENTS, "any")
HULL_WHITE, CAP = MODELS["HullWhite"], CONTRACTS["Cap"]
BENCHMARK = jxr.Curve.from_zero_rates(
    [1, 2, 3, 5, 7, 10, 20], np.array([4.2, 4.1, 4.05, 4.1, 4.2, 4.3, 4.6]) / 100
)
SWAP = jxr.Swap.regular(start=1, end=10, fixed_rate=0.043)
BERMUDAN = jxr.Swaption(SWAP, jxr.Bermudan(range(1, 10)))
PAIRS = sorted(
    {("HullWhite", name) for name in CONTRACTS}
    | {(name, "Swaption") for name in MODELS}
    | set(itertools.product(["CIR", "BlackKarasinski"], ["Consol", "Bond", "Cap", "CallableBond"]))
)


def keys(count):
    return jax.random.split(KEY, count)


@pytest.mark.parametrize("pair", quick(map(" ".join, PAIRS), "HullWhite CallableBond"))
def test_every_instrument_has_the_price_that_the_default_engine_gives(pair):
    model, contract = MODELS[pair.split()[0]], CONTRACTS[pair.split()[1]]
    value = jxr.valuation(model, contract, ENGINE)
    assert 0 < value.error < 1e-4 * max(1, 4 * value.price)
    early = pair.split()[1] in tagged(INSTRUMENTS, "early")
    assert_close(
        value.price, jxr.price(model, contract), atol=4 * value.error + 2e-5 * early + 2e-6
    )


@pytest.mark.parametrize(
    ("sampling", "controls"),
    [
        pytest.param(*pair, marks=() if pair == ("sobol", False) else pytest.mark.slow)
        for pair in itertools.product(SAMPLINGS, (False, True))
    ],
)
@pytest.mark.parametrize("paths", [2048, pytest.param(4999, marks=pytest.mark.slow)])
def test_the_standard_error_covers_the_true_price_as_often_as_it_should(sampling, controls, paths):
    engine = jxr.MonteCarlo(keys(400), paths, sampling=sampling, controls=controls)
    value = jxr.valuation(HULL_WHITE, CAP, engine)
    errors = np.asarray(value.price - jxr.price(HULL_WHITE, CAP))
    assert_within_errors(errors, 0)
    assert_close(np.mean(abs(errors) < 1.96 * value.error), 0.95, atol=0.035)  # 3 of its own errors
    assert_close(errors.std() / np.sqrt(np.mean(value.error**2)), 1, atol=0.11)


@pytest.mark.slow
def test_each_way_of_sampling_beats_plain_paths_and_the_default_is_as_good_as_any():
    errors = {
        (sampling, controls): jxr.valuation(
            HULL_WHITE, CAP, jxr.MonteCarlo(keys(8), sampling=sampling, controls=controls)
        ).error.mean()
        for sampling, controls in itertools.product(SAMPLINGS, (False, True))
    }
    plain = errors["plain", False]
    assert errors["antithetic", False] < 0.9 * plain
    assert errors["plain", True] < plain / 4
    assert errors["sobol", False] < min(plain / 20, errors["plain", True] / 2)


@pytest.mark.slow
def test_plain_sampling_averages_the_paths_that_simulate_gives():
    paths = tuned(lambda: jxr.simulate(HULL_WHITE, [6.3], key=KEY, paths=4000))().discount[:, 0]
    engine = jxr.MonteCarlo(KEY, 4000, sampling="plain")
    value = tuned(jxr.valuation)(HULL_WHITE, jxr.ZeroBond(6.3), engine)
    assert_close(value.price, paths.mean(), rtol=1e-13)
    assert_close(value.error, paths.std(ddof=1) / 4000**0.5, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (jxr.HullWhite(curve=BENCHMARK, speed=0.05, sigma=0.01), 0.0479662),
        (jxr.BlackKarasinski(curve=BENCHMARK, speed=0.1, sigma=0.2), 0.0361163),
    ],
    ids=["HullWhite", "BlackKarasinski"],
)
def test_the_benchmark_bermudan_is_within_half_a_basis_point_and_not_above(model, expected):
    """The expected values are from dense quadrature."""
    value = tuned(jxr.valuation)(model, BERMUDAN, jxr.MonteCarlo(KEY, 2**20))
    assert expected - 5e-5 - 3 * value.error < value.price < expected + 3 * value.error
    assert value.error < 5e-5


@pytest.mark.slow
def test_a_rule_from_few_paths_still_gives_a_lower_bound():
    """A rule that was fitted on the paths that it values would be biased high."""
    model = jxr.HullWhite(curve=BENCHMARK, speed=0.05, sigma=0.01)
    prices = np.asarray(jxr.price(model, BERMUDAN, jxr.MonteCarlo(keys(400), 1024)))
    assert 0.045 < prices.mean() + 3 * prices.std() / 20 < 0.0479662


@pytest.mark.slow
def test_windows_and_padded_dates_agree_with_the_grids():
    model = jxr.HullWhite(curve=jxr.Curve.flat(0.04), speed=0.03, sigma=0.01)
    bond = jxr.Bond.fixed_rate(maturity=5, coupon=0.05, frequency=4)
    value = jxr.valuation(model, jxr.CallableBond(bond, jxr.American(1, 5)), ENGINE)
    assert_close(value.price, 1.00368, atol=6e-5 + 3 * value.error)
    assert value.error < 2e-4
    padded = jxr.stack([jxr.Swaption(SWAP, jxr.Bermudan(dates)) for dates in ([2], [1, 3, 5, 7])])
    value = jxr.valuation(model, padded, ENGINE)
    assert_close(value.price, jxr.price(model, padded), atol=2e-5 + 3 * value.error)
    assert value.error.max() < 2e-4


@pytest.mark.parametrize("name", quick(["Vasicek", "CIR", "HullWhite"]))
def test_sampling_a_binomial_tree_gives_that_trees_price_and_gradient(name):
    model, tree = MODELS[name], jxr.BinomialTree(steps=10, smoothing=False)
    option = jxr.BondOption(jxr.ZeroBond(5), jxr.European(2), strike=0.88)
    settings = {"scheme": "binomial", "steps": 10, "sampling": "antithetic"}

    def results(engine):
        price, gradient = jax.value_and_grad(jxr.price)(model, option, engine)
        return jnp.array([price, gradient.speed, gradient.sigma])

    samples = jax.jit(jax.vmap(results))(jxr.MonteCarlo(keys(32), 2**14, **settings))
    assert_within_errors(samples, results(tree))


def test_antithetic_paths_on_lyuus_cir_tree_give_his_price_with_less_error():
    model = jxr.CIR(r0=0.04, speed=0.2, level=0.04, sigma=0.1)
    mirrored, plain = (
        jxr.valuation(
            model, jxr.ZeroBond(1), jxr.MonteCarlo(KEY, sampling=way, scheme="binomial", steps=5)
        )
        for way in ("antithetic", "plain")
    )
    assert_close(mirrored.price, 0.960831229521, atol=3 * mirrored.error)
    assert mirrored.error < plain.error / 2


def sensitivities(greeks):
    return np.stack([greeks.delta, greeks.gamma, greeks.vega, greeks.theta], axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "contract", "settings", "bias"),
    [
        ("HullWhite", CONTRACTS["Swaption"], {}, 2e-3),
        ("Vasicek", CAP, {"sampling": "antithetic", "controls": True}, 2e-3),
        ("CIR", CONTRACTS["BondOption"], {}, 2e-3),
        ("BlackKarasinski", jxr.Cap.regular(end=2, strike=0.024, frequency=2), {}, 5e-3),
        ("HullWhite", BERMUDAN, {}, 0.01),
        ("HullWhite", jxr.Swaption(SWAP, jxr.American(1, 3)), {"dates": 48}, 0.02),
    ],
    ids=["European", "controls", "CIR", "BlackKarasinski", "Bermudan", "American"],
)
def test_greeks_agree_with_the_default_engines_gamma_included(name, contract, settings, bias):
    engine = jxr.MonteCarlo(keys(8), 2**15, **settings)
    samples = sensitivities(tuned(jxr.greeks)(MODELS[name], contract, engine))
    expected = sensitivities(jxr.greeks(MODELS[name], contract))
    assert_within_errors(samples, expected, 4, bias=bias * abs(expected))
    assert_close(samples.mean(axis=0), expected, rtol=10 * bias)


@pytest.mark.slow
def test_a_price_and_its_gradient_need_no_more_memory_for_more_paths():
    def scratch(paths):
        engine = jxr.MonteCarlo(KEY, paths, sampling="plain")
        program = jax.jit(jax.value_and_grad(jxr.price)).lower(HULL_WHITE, BERMUDAN, engine)
        return program.compile().memory_analysis().temp_size_in_bytes

    assert scratch(10**8) < 1.05 * scratch(10**5) < 2e8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:jaxrates is running in float32")
@pytest.mark.parametrize("name", ["HullWhite", "CIR", "BlackKarasinski"])
def test_early_exercise_works_in_float32_and_exports_with_its_gradient(name):
    arguments = MODELS[name], CONTRACTS["Bermudan"]
    expected = jxr.price(*arguments)
    with jax.enable_x64(False):
        single = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf, "f4")), arguments)
        leaves, structure = jax.tree.flatten(single)
        engine = jxr.MonteCarlo(jax.random.key(0), 2**14, controls=True)
        both = jax.jit(jax.value_and_grad(lambda x: jxr.price(*structure.unflatten(x), engine)))
        price, gradient = both(leaves)
        assert jax.export.export(both, platforms=["cuda"])(leaves).platforms == ("cuda",)
    assert price.dtype == np.float32
    assert_close(price, expected, atol=1e-4)
    assert all(np.isfinite(leaf).all() for leaf in gradient)


@pytest.mark.slow
def test_other_verbs_take_the_engine():
    model, engine = MODELS["Vasicek"], jxr.MonteCarlo(KEY, 2**13)
    sampled, exact = (
        jxr.discount(model, [3, 6], t=1, state=0.05, engine=e) for e in (engine, None)
    )
    assert (sampled != exact).all()
    assert_close(sampled, exact, atol=2e-5)
    quotes = jxr.PriceQuotes([CAP], [jxr.price(HULL_WHITE, CAP)])
    guess = jxr.HullWhite(curve=HULL_WHITE.curve, speed=0.08, sigma=0.02)
    fit = jxr.calibrate(guess, quotes, fixed=["speed"], engine=engine)
    assert_close(fit.model.sigma, 0.01, rtol=5e-3)


@pytest.mark.parametrize(
    ("settings", "kind", "words"),
    [
        ({"key": 42}, TypeError, "MonteCarlo's key must be a random key"),
        ({"paths": 1}, ValueError, "paths must be a whole number from 4 to 2147483648, but is 1"),
        ({"sampling": "halton"}, ValueError, "sampling must be one of 'sobol'"),
        ({"controls": "yes"}, ValueError, "controls must be one of True, False"),
        ({"steps": 0}, ValueError, "steps must be a whole number"),
        ({"dates": 1}, ValueError, "dates must be a whole number from 2"),
        ({"scheme": "binomial", "controls": True}, ValueError, "cannot go with"),
    ],
)
def test_bad_settings_are_refused(settings, kind, words):
    with pytest.raises(kind, match=words):
        jxr.MonteCarlo(**{"key": KEY} | settings)


def test_a_batch_of_engines_prints_stacks_and_indexes():
    engines = jxr.stack([jxr.MonteCarlo(key) for key in keys(2)])
    assert engines.batch_shape == (2,)
    assert engines[1].key == keys(2)[1]
    assert "key=key([ 0, 11])" in repr(ENGINE)
