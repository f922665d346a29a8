"""The sparse factor and conjugate gradients, against NumPy's dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from tweedie_core.gram import Gram
from tweedie_core.sparse import ConjugateGradients, SparseCholesky, factored


def of_factors(rng, codes):
    X = np.hstack([np.eye(own.max() + 1)[own] for own in codes])
    return (X.T * rng.uniform(0.1, 1, len(X))) @ X + np.diag(rng.uniform(0.1, 2, X.shape[1]))


def parts(full):
    gram = Gram(
        np.zeros((len(full), 0)), full.diagonal().copy(), sparse.csr_array(np.triu(full, 1))
    )
    return gram.tail, gram.links


def check(full, rng):
    solver, inverse = factored(*parts(full)), np.linalg.inv(full)
    assert isinstance(solver, SparseCholesky)
    for vectors in rng.normal(size=len(full)), rng.normal(size=(3, len(full))).T:
        assert_allclose(solver.solve(vectors), inverse @ vectors, atol=1e-10)
    assert solver.log_determinant() == pytest.approx(np.linalg.slogdet(full)[1], abs=1e-9)
    diagonal, links = solver.selected_inverse()
    assert_allclose(diagonal, inverse.diagonal(), 1e-10)
    assert_allclose(links, inverse[np.triu(full, 1) != 0], atol=1e-11)


@given(
    rows=st.sampled_from([1, 20, 150, 400, 2500]),
    levels=st.lists(st.sampled_from([1, 4, 30, 120]), min_size=1, max_size=3),
    skew=st.sampled_from([1, 4]),
)
def test_crossed_factors(rows, levels, skew):
    rng = np.random.default_rng(rows)
    check(of_factors(rng, [(size * rng.random(rows) ** skew).astype(int) for size in levels]), rng)


def test_nested_factors_and_a_lattice():
    rng = np.random.default_rng(0)
    leaves = rng.integers(300, size=900)
    check(of_factors(rng, [leaves // 30, leaves // 4, leaves]), rng)
    path = 2.05 * np.eye(20) - np.eye(20, k=1) - np.eye(20, k=-1)
    check(np.kron(path, np.eye(20)) + np.kron(np.eye(20), path), rng)


@pytest.mark.parametrize("full", [[[1, 2], [2, 1]], [[1, 0.5], [0.5, -1]], [[1, 1], [1, np.nan]]])
def test_a_matrix_that_is_not_positive_is_refused(full):
    for solver in (factored, ConjugateGradients):
        with pytest.raises(np.linalg.LinAlgError):
            solver(*parts(np.array(full, float)))


@pytest.mark.parametrize("kind", ["nested", "crossed", "three"])
def test_conjugate_gradients(kind):
    rng = np.random.default_rng(0)
    codes = rng.integers([[100], [150], [200]], size=(3, 3000))
    codes = {"nested": [codes[2] // 5, codes[2]], "crossed": codes[1:], "three": codes}[kind]
    full = of_factors(rng, codes)
    solver, inverse = ConjugateGradients(*parts(full)), np.linalg.inv(full)
    vectors = np.column_stack([rng.normal(size=(len(full), 2)), np.zeros(len(full))])
    assert_allclose(solver.solve(vectors), inverse @ vectors, atol=1e-9)

    # Plain probes have this variance (Hutchinson 1990), which nested factors make 0.
    errors, rest = solver.selected_inverse()[0] - inverse.diagonal(), inverse[:-200, :-200]
    variances = np.square(rest - np.diag(rest.diagonal())).sum(axis=1) / 32
    assert errors[:-200] @ errors[:-200] < variances.sum() / 2 + 1e-20
    assert errors[-200:] @ errors[-200:] < variances.sum() / 2 + 1e-20
