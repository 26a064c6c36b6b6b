"""Small linear algebra, against NumPy's."""

import jax
import numpy as np
import pytest

from jaxrates.numerics.linalg.products import gram_matrix
from jaxrates.numerics.linalg.systems import is_definite, schur_complement
from tests.support import assert_close, run_once


@pytest.mark.parametrize("size", [4, 20])
def test_elimination_of_a_gram_matrix_leaves_its_schur_complement(size):
    rng = np.random.default_rng(size)
    rows, weights = rng.normal(size=(size, 3 * size)), rng.uniform(size=3 * size)
    gram = (rows * weights) @ rows.T
    assert_close(jax.jit(gram_matrix)(rows, weights), gram, atol=1e-13)

    pivots, free = np.arange(1, size), np.arange(size) % 3 > 0
    gone = pivots[free[pivots]]
    expected = gram - gram[:, gone] @ np.linalg.solve(gram[np.ix_(gone, gone)], gram[gone])
    found = jax.jit(lambda matrix, free: schur_complement(matrix, pivots, free))(gram, free)
    assert_close(found, expected, atol=1e-12)


@pytest.mark.parametrize("size", [1, 4, 7])  # pivots that are written out, and a library's
def test_a_matrix_is_definite_if_its_least_eigenvalue_is_positive(size):
    roots = np.random.default_rng(size).normal(size=(size, size))
    square = roots @ roots.T
    margins = np.array([-1, -1e-6, 1e-6, 1, np.nan])
    matrices = square + (margins - np.linalg.eigvalsh(square)[0])[:, None, None] * np.eye(size)
    np.testing.assert_array_equal(run_once(jax.vmap(is_definite), matrices), margins > 0)


@pytest.mark.parametrize("shape", [(3, 5), (3, 40), (5, 40)])  # written out, a loop and a product
def test_a_gram_matrix_is_the_weighted_product_of_its_rows(shape):
    rng = np.random.default_rng(0)
    rows, weights = rng.normal(size=shape), rng.uniform(size=shape[1])
    assert_close(run_once(gram_matrix, rows, weights), rows * weights @ rows.T, atol=1e-13)
