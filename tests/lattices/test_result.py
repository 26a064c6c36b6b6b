"""What a `Lattice` says about trees that are built here, node by node, in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrates.lattices.trees.result import Lattice
from tests.support import assert_close, difference, run_once

STEPS, DT = 5, 0.2
# Lyuu's twelfth digit is not sound: his up probability is ½ − √0.2/16 = 0.472049150281.
PRINTED = 1e-11


def build(rows, chances, lowest=lambda step, node: node, dt=DT, **settings):
    """A tree from its rows of rates, and each node's probabilities and lowest successor."""
    shape = len(rows), max(map(len, rows))
    rates, prices = np.full(shape, np.nan), np.zeros(shape)
    probabilities = np.full((*shape, len(chances(0, 0))), np.nan)
    successors = np.zeros(shape, np.int32)
    for i, row in enumerate(rows):
        for j, rate in enumerate(row):
            rates[i, j], probabilities[i, j], successors[i, j] = rate, chances(i, j), lowest(i, j)
    periodic = settings.get("compounding") == "periodic"
    discounts = 1 / (1 + rates * dt) if periodic else np.exp(-rates * dt)
    prices[0, 0] = 1
    for i, row in enumerate(rows[:-1]):
        for j in range(len(row)):
            for k, chance in enumerate(probabilities[i, j], successors[i, j]):
                prices[i + 1, k] += prices[i, j] * discounts[i, j] * chance
    successors = successors[..., None] + np.arange(probabilities.shape[-1], dtype=np.int32)
    arrays = dt * np.arange(len(rows)), rates, probabilities, prices, successors, discounts
    return Lattice(*map(jnp.asarray, arrays), **settings)


def cir_tree():
    """Lyuu's example: dr = 0.2(0.04 − r)dt + 0.1√r dW from 0.04."""

    def rate(i, j):
        return (4 + (2 * j - i) * np.sqrt(DT)) ** 2 * 0.1**2 / 4

    def chances(i, j):
        mean = rate(i, j) + 0.2 * (0.04 - rate(i, j)) * DT
        up = (mean - rate(i + 1, j)) / (rate(i + 1, j + 1) - rate(i + 1, j))
        return 1 - up, up

    return build([[rate(i, j) for j in range(i + 1)] for i in range(STEPS + 1)], chances)


def ho_lee_tree(gaps, up=0.5):
    """Row i's rates lie gaps[i] apart."""
    rows = [0.03 + 0.002 * i + gap * np.arange(i + 1) for i, gap in enumerate(gaps)]
    return build(rows, lambda i, j: (1 - up, up))


def trinomial_tree():
    """It stops widening at five nodes, where its edges branch inward."""
    rows = [0.04 + 0.01 * np.arange(-min(i, 2), min(i, 2) + 1) for i in range(5)]
    return build(
        rows,
        lambda i, j: (0.1 + 0.05 * j, 0.6, 0.3 - 0.05 * j),
        lambda i, j: j if i < 2 else np.clip(j - 1, 0, 2),
    )


def by_every_path(tree, step, node, maturity):
    if step == maturity:
        return 1.0
    branches = enumerate(tree.probabilities[step, node], tree.successors[step, node, 0])
    later = sum(p * by_every_path(tree, step + 1, k, maturity) for k, p in branches)
    return tree.discounts[step, node] * later


def everything(tree):
    return (
        tree.bond_prices(),
        tree.discount_curves(1),
        tree.zero_rates(1),
        tree.yield_volatilities(),
        tree.return_covariance(),
    )


def test_lyuus_cir_example():
    tree = cir_tree()
    prices = np.asarray(tree.bond_prices())
    assert_close(prices[0, 0], 0.960831229521, atol=PRINTED)
    assert_close(prices[1, :2], [0.974702907786, 0.961665706744], atol=PRINTED)
    assert_close(tree.discount_curves(1)[:2, -1], [0.974702907786, 0.961665706744], atol=PRINTED)
    printed = [0.04, 0.039996, 0.0399871, 0.0399738, 0.0399565]
    assert_close(tree.zero_rates(0)[0], printed, atol=5e-8)


def test_bonds_are_the_sum_over_paths_where_branches_turn_inward():
    tree = trinomial_tree()
    plain = jax.tree.map(np.asarray, tree)
    curves = np.asarray(tree.discount_curves(1))
    assert np.isnan(curves[3:]).all()
    for maturity in range(5):
        expected = np.full((5, 5), np.nan)
        for i, j in np.argwhere(~np.isnan(plain.short_rate[: maturity + 1])):
            expected[i, j] = by_every_path(plain, i, j, maturity)
        np.testing.assert_allclose(tree.bond_prices(maturity), expected, rtol=1e-14)
        if maturity > 1:
            assert_close(curves[:3, maturity - 2], expected[1, :3], rtol=1e-14)

    after = [[by_every_path(plain, 1, j, m) for j in range(3)] for m in range(1, 5)]
    covariance = np.cov(np.log(after), aweights=plain.probabilities[0, 0], ddof=0)
    assert_close(tree.return_covariance(), covariance, atol=1e-17)
    deviations = np.sqrt(np.diag(covariance)[1:] / DT) / (DT * np.arange(1, 4))
    assert_close(tree.yield_volatilities(), deviations, rtol=1e-12)


def test_ho_lee_bond_prices_after_one_step():
    """Equations 100 and 102 of Lyuu's slides."""
    gaps = np.array([0, 0.01, 0.012, 0.008, 0.009, 0.02])
    tree = ho_lee_tree(gaps)
    today = np.sum(np.asarray(tree.state_prices), axis=-1)
    spread = np.exp(DT * np.cumsum(gaps[1:-1]))
    down, up = np.asarray(tree.discount_curves(1))[:2]
    assert_close(up, down / spread, rtol=1e-14)
    assert_close(up, today[2:] / today[1] * 2 / (1 + spread), rtol=1e-14)


@pytest.mark.parametrize("up", [0.5, 0.2])
def test_ho_lee_volatilities_and_covariances(up):
    gaps = np.array([0, 0.01, 0.012, 0.008, 0.009, 0.02])
    means = np.cumsum(gaps[1:-1]) / np.arange(1, STEPS)
    expected = np.sqrt(up * (1 - up) / DT) * means
    assert_close(ho_lee_tree(gaps, up).yield_volatilities(), expected, rtol=1e-12)

    sigma, remaining = np.sqrt(up * (1 - up)) * 0.01 * DT, np.arange(STEPS)  # all per step
    covariance = ho_lee_tree([0.01] * 6, up).return_covariance()
    assert_close(covariance, np.outer(remaining, remaining) * sigma**2, atol=1e-17)


def test_the_tree_of_black_derman_and_toy_has_their_yields_and_volatilities():
    percent = [
        [10],
        [9.7916, 14.3180],
        [9.7600, 13.7669, 19.4187],
        [8.7172, 11.8303, 16.0552, 21.7888],
        [8.6534, 11.3405, 14.8619, 19.4767, 25.5246],
        [10] * 6,  # beyond the horizon
    ]
    rows = [np.array(row) / 100 for row in percent]
    tree = build(rows, lambda i, j: (0.5, 0.5), dt=1.0, compounding="periodic", lognormal=True)
    assert_close(tree.zero_rates(0)[0], [0.10, 0.11, 0.12, 0.125, 0.13], atol=5e-7)
    assert_close(tree.yield_volatilities(), [0.19, 0.18, 0.17, 0.16], atol=5e-6)


@pytest.mark.slow
def test_a_batch_in_float32_matches_its_members_and_keeps_a_bad_one_apart():
    def single(leaf):
        return np.asarray(leaf, np.float32 if leaf.dtype == float else None)

    trees = [cir_tree(), ho_lee_tree([0.01] * 6)]
    bad = jax.tree.map(lambda leaf: leaf * np.nan if leaf.dtype == float else leaf, trees[0])
    batch = jax.tree.map(lambda *leaves: single(np.stack(leaves)[None]), *trees, bad)
    results = run_once(everything, batch)
    for index, tree in enumerate(trees):
        for result, expected in zip(results, everything(tree), strict=True):
            assert result.dtype == np.float32
            np.testing.assert_allclose(np.asarray(result)[0, index], expected, rtol=2e-4)
    assert all(np.isnan(np.asarray(result)[0, 2]).all() for result in results)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
def test_padding_does_not_reach_the_derivatives(order):
    tree = cir_tree()
    off = np.isnan(tree.discounts)
    rates, chances = np.nan_to_num(tree.short_rate), np.nan_to_num(tree.probabilities)

    def total(x):
        discounts = jnp.where(off, jnp.nan, jnp.exp(-rates * (1 + x) * DT))
        moved = jnp.where(off[..., None], jnp.nan, chances + x * np.array([-0.1, 0.1]))
        fields = tree.times, tree.short_rate, moved, tree.state_prices, tree.successors, discounts
        return sum(jnp.nansum(result) for result in everything(Lattice(*fields)))

    function = total if order == 1 else jax.jacfwd(total)
    expected = difference(jax.jit(function), 1e-3)
    assert_close(run_once(jax.grad(function), 0.0), expected, rtol=1e-8)


@pytest.mark.parametrize("method", ["bond_prices", "discount_curves", "zero_rates"])
def test_a_step_is_a_whole_number_on_the_tree(method):
    call = getattr(cir_tree(), method)
    for step in (-1, np.int64(6)):
        with pytest.raises(ValueError, match=f"from 0 to 5, but is {step}"):
            call(step)
    with pytest.raises(TypeError, match=r"whole number.*not 0\.4"):
        call(0.4)
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda step: call(step))(1)


def test_a_small_binomial_tree_prints_staggered_with_its_probabilities():
    tree = build([[0.05], [0.04, 0.06], [0.03, 0.05, 0.12]], lambda i, j: (0.75, 0.25), dt=0.5)
    assert str(tree).splitlines() == [
        "    t=0    t=0.5      t=1",
        "                  12.0000",
        "          6.0000",
        " 5.0000  (0.2500)  5.0000",
        "(0.2500)  4.0000",
        "         (0.2500)  3.0000",
        "Short rates in %, compounded continuously; up probabilities in parentheses.",
    ]


def test_a_trinomial_figure_is_centred_and_leaves_out_nan():
    tree = trinomial_tree()
    lines = [line.split() for line in repr(tree).splitlines()[1:-1]]
    counts = zip("65432", (3, 4, 5, 4, 3), strict=True)
    assert lines == [[f"{rate}.0000"] * count for rate, count in counts]
    assert len(tree.figure(tree.bond_prices(1)).split()) == 5 + 1 + 3
    with pytest.raises(ValueError, match=r"shape \(5, 5\), but has \(5,\)"):
        tree.figure(tree.times)


def test_other_trees_print_a_summary():
    assert repr(ho_lee_tree([0.01] * 11)) == (
        "Lattice(steps=10, nodes=11, branches=2, horizon=2, compounding='continuous')"
    )
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 3), cir_tree())
    assert "batch_shape=(3,)" in repr(batch)
    with pytest.raises(ValueError, match="one tree"):
        batch.figure()
    texts = [repr(jax.eval_shape(lambda tree: tree, cir_tree()))]
    jax.eval_shape(lambda tree: texts.append(repr(tree)), cir_tree())
    assert texts == ["Lattice(steps=5, nodes=6, branches=2, compounding='continuous')"] * 2
    assert "times=0" in repr(jax.tree.map(lambda _: 0, batch))


def test_the_table_has_a_row_for_each_node():
    pytest.importorskip("pandas")
    table = cir_tree().to_pandas()
    assert len(table) == 21
    assert_close(table.loc[(2, 2), "short_rate"], 0.05988854382, atol=PRINTED)
    assert_close(table.loc[(0, 0), "probability_up"], 0.472049150276, atol=PRINTED)
    assert_close(table.groupby("step").state_price.sum()[5], 0.960831229521, atol=PRINTED)
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 2), cir_tree())
    assert batch.to_pandas().loc[1].equals(table)
