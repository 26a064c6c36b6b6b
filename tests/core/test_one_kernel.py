"""A small program compiled as one kernel, and those that cannot be."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxrates.core import programs
from tests.support import assert_close

RATES = np.linspace(0.05, 0.01, 200)
IS_TRIED = tuple(map(int, jax.__version__.split(".")[:2])) <= (0, 12)


def annuities(rates):
    """The rates themselves, and the value of thirty yearly payments at each."""
    return rates, lax.fori_loop(0, 30, lambda _, value: (value + 1) / (1 + rates), 0 * rates)


def compiled(function):
    """The function's result as a program of one kernel, and the operations that XLA runs for it."""
    program = programs.Program(function, lambda _: programs.Work.ONE_KERNEL)
    text = program.traced(RATES)().as_text()
    return program(RATES), text[text.index("ENTRY") :]


@pytest.mark.skipif(not IS_TRIED, reason="later versions of JAX do not get the mark")
def test_a_loop_goes_inside_the_one_kernel():
    (rates, values), entry = compiled(annuities)
    assert_close(rates, RATES)
    assert_close(values, (1 - (1 + RATES) ** -30) / RATES, rtol=1e-13)
    assert "xla_cpu_small_call" in entry
    assert " while(" not in entry


@pytest.mark.parametrize(
    "operation",
    [
        lambda xp, x: xp.sort(x),
        lambda xp, x: x.reshape(10, 20) @ x.reshape(20, 10),
        lambda xp, x: xp.linalg.solve(xp.eye(4) + x[:16].reshape(4, 4), x[:4]),
        lambda xp, x: xp.fft.rfft(x).real,
    ],
)
def test_a_program_that_needs_a_library_is_compiled_as_usual(operation):
    result, _ = compiled(lambda rates: operation(jnp, rates))
    assert_close(result, operation(np, RATES), atol=1e-13)
