"""Whether each workaround for XLA or JAX is still needed.

Each test runs a small case without the workaround, and measures the fault or the cost in a way
that does not depend on timing. If one fails on a new version, that workaround may be able to go.
"""

import platform
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrates.numerics import workarounds
from jaxrates.numerics.workarounds import larger, matmul, row_times, smaller, stored, zero_padded
from tests.numerics.test_implicit import sum_of_squares_by_a_scan
from tests.support import assert_close, tuned

VERSION = tuple(map(int, jax.__version__.split(".")[:2]))
pytestmark = pytest.mark.skipif(
    VERSION not in [(0, 10), (0, 12)], reason="this version of JAX has not been tried"
)
on_a_cpu = pytest.mark.skipif(
    jax.default_backend() != "cpu" or platform.machine() != "x86_64",
    reason="only the compiler for an x86 CPU has been tried",
)

X, Y = np.random.default_rng(0).uniform(1, 2, (2, 64))
MATRIX = np.random.default_rng(1).normal(size=(64, 16))


def compiled_text(function, *arguments):
    return tuned(function).lower(*arguments).compile().as_text()


def count_of(operation, function, *arguments):
    return len(re.findall(rf" {operation}\(", compiled_text(function, *arguments)))


@on_a_cpu
@pytest.mark.parametrize(
    ("ours", "jaxs", "side"), [(larger, jnp.maximum, -1), (smaller, jnp.minimum, 9)]
)
def test_an_extreme_of_a_multiply_add_loses_derivatives_on_jax_0_10(ours, jaxs, side):
    def slopes(extreme):
        def value_and_slope(x, y, scale):
            def function(x, scale):
                return extreme(scale * x + 0.3, side * y)  # the first operand always wins

            return jax.jvp(function, (x, scale), (x, 0 * scale))

        return np.asarray(tuned(value_and_slope)(X, Y, 1.1)[1])

    assert_close(slopes(ours), 1.1 * X, rtol=1e-15)
    assert np.any(slopes(jaxs) == 0) == (VERSION == (0, 10))


@pytest.mark.parametrize("extreme", [jnp.maximum, jnp.minimum])
def test_only_jax_0_10_differentiates_an_extreme_by_comparing_with_its_result(extreme):
    """That rule is the cause of the lost derivatives, and shows on any machine."""
    program = jax.make_jaxpr(lambda x, y: jax.jvp(extreme, (x, y), (x, y)))(X, Y).jaxpr
    comparisons = [each for each in program.eqns if each.primitive.name == "eq"]
    operands = [operand for each in comparisons for operand in each.invars]
    assert any(operand is program.outvars[0] for operand in operands) == (VERSION == (0, 10))


@on_a_cpu
def test_powers_of_an_exponential_become_more_exponentials_on_jax_0_10_unless_it_is_stored():
    def exponentials(keep):
        def powers(x):
            y = keep(jnp.exp(x))
            return y, y * y, y * y * y * y

        return count_of("exponential", powers, X)

    assert exponentials(stored) == 1
    assert (exponentials(lambda y: y) > 1) == (VERSION == (0, 10))


@on_a_cpu
def test_a_cheap_array_is_computed_at_every_use_unless_it_is_stored():
    def copies(keep):
        def three_uses(x):
            y = keep(jnp.floor(x))
            return y + 1, y[::-1] + 2, jnp.outer(y, x)

        return count_of("floor", three_uses, X)

    assert copies(stored) == 1
    assert copies(lambda y: y) > 1


def test_a_product_is_left_to_the_devices_default_precision_unless_it_asks():
    def precisions(product):
        text = jax.jit(product).lower(MATRIX.T, MATRIX).as_text()
        return re.findall(r"precision = \[(\w+), (\w+)\]", text)

    assert precisions(matmul) == [("HIGHEST", "HIGHEST")]
    assert precisions(jnp.matmul) == [("DEFAULT", "DEFAULT")]


@on_a_cpu
def test_a_product_with_one_row_goes_to_the_library_only_when_padded():
    library_call = "__ynn_fusion"  # XLA's name for a call of YNNPACK
    assert library_call in compiled_text(row_times, X, MATRIX)
    assert library_call not in compiled_text(matmul, X, MATRIX)
    assert_close(tuned(row_times)(X, MATRIX), X @ MATRIX, atol=1e-13)


def test_a_scan_drops_a_custom_rule_on_just_the_versions_that_guard_it(monkeypatch):
    is_guarded = workarounds.SCANS_DROP_RULES
    monkeypatch.setattr(workarounds, "SCANS_DROP_RULES", False)
    unguarded = jax.jacfwd(jax.grad(lambda a: sum_of_squares_by_a_scan(a)))(5.0)
    forward = jax.jacfwd(jax.jacfwd(sum_of_squares_by_a_scan))(5.0)
    assert is_guarded == (abs(unguarded - forward) > 1e-6)


ROWS = np.random.default_rng(2).normal(size=(8192, 12))


def library_sums(function, *arguments):
    """The operations of each sum that XLA hands to its library."""
    text = compiled_text(function, *arguments)
    names = re.findall(r"%ynn_fusion\S* = .*? calls=(%[\w.]+)", text)
    return [re.search(rf"(?ms)^{re.escape(name)} .*?^}}", text)[0] for name in names]


@on_a_cpu
def test_a_batch_of_sums_goes_to_a_library_unless_several_are_taken_together():
    assert library_sums(lambda x: x.sum(-1), ROWS)
    assert not library_sums(workarounds.quick_sum, ROWS)
    assert_close(workarounds.quick_sum(ROWS), ROWS.sum(-1), atol=1e-14)
    sums, largest = workarounds.reduced_together([ROWS**2], [ROWS])
    assert_close(sums, np.sum(ROWS**2, -1), rtol=1e-14)
    assert np.array_equal(largest, ROWS.max(-1))


@on_a_cpu
def test_that_library_takes_over_an_adjoints_arithmetic_unless_the_tangent_is_spread():
    def sums(spread):
        def gradient(x, rows):
            return jax.grad(lambda x: jnp.sum(spread(x[:, None], rows) * rows * rows))(x)

        assert_close(gradient(ROWS[:, 0], ROWS), np.sum(ROWS**2, -1), rtol=1e-14)
        return "".join(library_sums(gradient, ROWS[:, 0], ROWS))

    assert " multiply(" in sums(lambda x, _: x)
    assert " multiply(" not in sums(workarounds.spread_like)


@on_a_cpu
def test_work_on_a_loops_constants_is_hoisted_unless_they_are_tied_inside_it():
    def is_hoisted(tied):
        def loop(x, y):
            return jax.lax.while_loop(lambda x: x[0] < 9, lambda x: x + jnp.exp(tied(y, x)), x)

        return "exponential" in compiled_text(loop, X, Y).partition("ENTRY")[2]

    assert is_hoisted(lambda y, _: y)
    assert not is_hoisted(workarounds.inside_the_loop)


@on_a_cpu
def test_a_concatenation_with_zeros_is_rewritten_unless_it_is_behind_a_barrier():
    def joined(x, width):
        return jnp.concatenate([jnp.zeros(width), x, jnp.zeros(width)])

    def difference(pad):
        def function(x):
            padded = pad(x, 2)
            return padded[:-4] + padded[4:] - padded[1:-3] * padded[3:-1]

        return function

    assert_close(zero_padded(jnp.asarray(X), 2), np.pad(X, 2))
    ours, plain = (compiled_text(difference(pad), X) for pad in (zero_padded, joined))
    whole = rf"\[{len(X) + 4}\]\S* concatenate\("
    assert re.search(whole, ours)
    assert not re.search(whole, plain)


@on_a_cpu
def test_jax_0_12_moves_a_stored_exponential_into_its_only_readers_loop():
    def is_in_the_sums_loop(read):
        def sums(x):
            terms = stored(jnp.exp(x))
            first, second = workarounds.reduced_together([terms, terms * x])
            return read(terms, first / second)

        kernels = compiled_text(sums, ROWS).split("\n\n")
        return any(" exponential(" in each and " reduce(" in each for each in kernels)

    assert is_in_the_sums_loop(lambda _, result: result) == (VERSION == (0, 12))
    assert not is_in_the_sums_loop(workarounds.also_reading)
