"""The fused pass, against dummy columns and NumPy."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from tweedie_core.matrix import Matrix, Term, levels_seen


def random_design(rng, rows, numerics, levels, valued):
    block = rng.normal(size=(rows, numerics))
    terms, columns = [], [np.ones((rows, 1)), block]
    for k, size in enumerate(levels):
        codes = rng.integers(size, size=rows).astype(
            [np.int16, np.int32, np.uint8][k % 3 if size < 256 else 0]
        )
        values = rng.normal(size=rows) if k in valued else None
        terms.append(Term(codes, size, values))
        columns.append(np.eye(size)[codes] * (1 if values is None else values[:, None]))
    return Matrix(rows, list(block.T), terms), np.hstack(columns)


def check_pass(rng, matrix, X, p, threads):
    rows = len(X)
    beta, offset = rng.normal(0, 0.1, X.shape[1]), rng.normal(0, 0.1, rows)
    a, b = rng.random((2, rows))
    eta = X @ beta + offset
    u, v = a * np.exp((2 - p) * eta), b * np.exp((1 - p) * eta)
    loss = {"offset": offset, "a": a, "b": b, "alpha": 2 - p, "beta": 1 - p}
    sums = matrix.sums(
        threads, with_tilt=True, coefficients=beta, curvature_u=0.3, curvature_v=0.6, **loss
    )
    close = {"rtol": 1e-11, "atol": 1e-13 * (1 + rows)}
    np.testing.assert_allclose(matrix.predictor(beta, offset, threads), eta, atol=1e-13)
    np.testing.assert_allclose(sums.gradient, X.T @ (u - v), **close)
    np.testing.assert_allclose(sums.tilt, X.T @ ((u - v) * eta), **close)
    np.testing.assert_allclose(sums.matrix.toarray(), (X.T * (0.3 * u + 0.6 * v)) @ X, **close)
    np.testing.assert_allclose(sums.moments, [u @ eta**k for k in range(3)], **close)
    np.testing.assert_allclose(sums.matrix @ beta, sums.matrix.toarray() @ beta, **close)
    alone = matrix.sums(
        threads, with_tilt=True, coefficients=beta, curvature_u=0.3, **loss | {"b": None}
    )
    np.testing.assert_allclose([alone.gradient, alone.tilt], [u @ X, (u * eta) @ X], **close)
    np.testing.assert_allclose(
        matrix.products(None, a, threads).matrix.toarray(), (X.T * a) @ X, **close
    )
    up, down = (
        matrix.sums(threads, coefficients=beta * (1 + h), **loss).objective for h in (1e-4, -1e-4)
    )
    assert (up - down) / 2e-4 == pytest.approx(
        sums.gradient @ beta, rel=1e-5, abs=1e-8 * (1 + rows)
    )


@given(
    rows=st.sampled_from([0, 1, 7, 256, 300, 2100]),
    numerics=st.sampled_from([0, 1, 4, 5, 6, 15]),
    levels=st.lists(st.sampled_from([1, 2, 3, 7, 40]), max_size=5),
    valued=st.sets(st.integers(0, 4), max_size=2),
    p=st.sampled_from([0, 1, 1 + 1e-9, 1.5, 1.995, 2, 3]),
)
def test_any_design(instructions, rows, numerics, levels, valued, p):
    rng = np.random.default_rng(rows)
    check_pass(rng, *random_design(rng, rows, numerics, levels, valued), p, 1)


@pytest.mark.parametrize("threads", [1, 3])
def test_merged_factors_on_threads(instructions, threads):
    rng = np.random.default_rng(0)
    check_pass(rng, *random_design(rng, 70_001, 2, [2, 3, 4, 5, 9, 11, 130], {2}), 1.6, threads)


def test_sparse_columns(instructions):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(700, 9)) * (rng.random((700, 9)) < 0.3)
    matrix = Matrix(700, [], [], scipy.sparse.csr_array(X))
    check_pass(rng, matrix, np.column_stack([np.ones(700), X]), 1.4, 1)


def test_wrong_arrays_are_refused_and_wrong_codes_stay_in_bounds():
    with pytest.raises(ValueError, match="expected 5 values"):
        Matrix(5, [np.ones(4)], [])
    matrix = Matrix(3, [], [Term(np.array([-1, 0, 99], np.int8), 2)])
    with pytest.raises(ValueError, match="coefficients"):
        matrix.predictor(np.ones(2), None, 1)
    np.testing.assert_array_equal(matrix.predictor(np.array([0.0, 1, 2]), None, 1), [2, 1, 2])


@given(st.lists(st.integers(-1, 2), max_size=80), st.sampled_from([np.int8, np.int16, np.int32]))
def test_levels_seen(codes, kind):
    assert levels_seen(np.array(codes, kind), 3).tolist() == [k in codes for k in (0, 1, 2, -1)]
