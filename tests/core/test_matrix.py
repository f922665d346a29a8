"""The fused pass, against dummy columns and NumPy."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from tweedie_core.clusters import Clusters
from tweedie_core.curves import Basis
from tweedie_core.gram import Gram
from tweedie_core.matrix import Matrix, Term
from tweedie_core.scans import at_ranks, bands_of, checksum, levels_seen, recoded, tally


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
    np.testing.assert_allclose(matrix.take(np.arange(rows)[:50], 1).toarray(), X[:50], atol=1e-13)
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


@pytest.mark.parametrize("numerics", [0, 2])
def test_factors_in_one_pair_of_large_groups(instructions, numerics):
    rng = np.random.default_rng(0)
    check_pass(rng, *random_design(rng, 90_001, numerics, [2, 3, 5, 7, 9, 11], set()), 1.6, 1)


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


@given(st.lists(st.integers(-1, 2), max_size=80), st.sampled_from([np.int8, np.int16, np.int64]))
def test_recoded(codes, kind):
    table = np.array([300, 0, 7, -1], np.int16)
    assert recoded(np.array(codes, kind)[::-1], table).tolist() == [table[k] for k in codes[::-1]]


@given(st.lists(st.integers(-99, 99), max_size=80), st.sampled_from([np.float32, np.float64]))
def test_checksum(numbers, kind):
    values = np.array(numbers, kind)
    assert [checksum(values), checksum(values[::2])] == [sum(numbers), sum(numbers[::2])]
    assert not np.isfinite(checksum(np.append(kind("inf"), values)))


def random_curve(rng, rows, degree, width, distinct):
    """Return a basis of random polynomials on some rows, and its columns there."""
    pieces, columns = 4, width + rng.integers(3)
    breaks, origin, scale = np.array([-1.0, 0, 1]), rng.normal(size=4), rng.uniform(0.2, 0.5, 4)
    polynomials = rng.normal(0, 0.5, (pieces, degree + 1, width))
    first = rng.integers(columns - width + 1, size=pieces).astype(np.int32)
    x = (
        rng.choice(np.append(rng.normal(size=distinct), 0), rows)
        if distinct
        else rng.normal(size=rows)
    )
    dense = np.zeros((rows, columns))
    for k in range(pieces):
        own = np.digitize(x, breaks) == k
        powers = ((x[own, None] - origin[k]) * scale[k]) ** np.arange(degree + 1)
        dense[own, first[k] : first[k] + width] = powers @ polynomials[k]
    basis = Basis(breaks, origin, scale, polynomials, first, columns)
    np.testing.assert_allclose(basis(x), dense, atol=1e-13)
    return basis.on(tally(x) or x), dense


def curved_design(rng, rows, numerics, shapes, terms):
    """Each term is (levels or 0, its curves, whether it has values)."""
    curves = [random_curve(rng, rows, *shape) for shape in shapes]
    factors = {
        levels: rng.integers(levels or 1, size=rows).astype(np.int16) for levels, *_ in terms
    }
    built, columns, plain = [], [np.ones((rows, 1))], {}
    for levels, chosen, valued in sorted(terms, key=lambda term: term[0]):
        while len(plain) < numerics and (levels or rng.random() < 0.5):
            columns.append(rng.normal(size=(rows, 1)))
            plain[sum(x.shape[1] for x in columns) - 1] = columns[-1][:, 0]
        own = [curves[k] for k in chosen or [0] * (not levels)]
        values = rng.normal(size=rows) if valued else None
        dense = np.ones((rows, 1)) if values is None else values[:, None]
        for part in [x for _, x in own] + [np.eye(levels or 1)[factors[levels]]]:
            dense = (dense[:, :, None] * part[:, None]).reshape(
                rows, dense.shape[1] * part.shape[1]
            )
        codes, first = factors[levels] if levels else None, sum(x.shape[1] for x in columns)
        built.append(Term(codes, levels or 1, values, tuple(c for c, _ in own), first))
        columns.append(dense)
    return Matrix(rows, list(plain.values()), built, None, list(plain)), np.hstack(columns)


def check_curves(rng, matrix, X, threads):
    check_pass(rng, matrix, X, 1.6, threads)
    factor, scores = rng.normal(size=(X.shape[1], 37)), rng.normal(size=len(X))
    close = {"rtol": 1e-11, "atol": 1e-13 * (1 + len(X))}
    np.testing.assert_allclose(matrix.products(scores, None, threads).gradient, scores @ X, **close)
    lengths = np.square(X @ factor).sum(axis=1)
    np.testing.assert_allclose(matrix.squared_lengths(factor, threads), lengths, rtol=1e-11)
    full = factor @ factor.T
    full[matrix.dense :, matrix.dense :] *= np.eye(matrix.columns - matrix.dense)
    gram = Gram(full[:, : matrix.dense].copy(), full.diagonal()[matrix.dense :].copy())
    forms = (X @ full * X).sum(axis=1)
    np.testing.assert_allclose(matrix.quadratic_forms(gram, threads), forms, rtol=1e-10)
    starts = np.append(np.arange(0, len(X), 3), len(X))
    totals = np.add.reduceat(X * scores[:, None], starts[:-1]) if len(X) else X
    meat = Clusters(starts, np.arange(len(X)) % 3, 0, threads).meat(matrix, scores)
    np.testing.assert_allclose(meat, totals.T @ totals, **close)


@pytest.mark.parametrize("numerics", [0, 2])
def test_a_product_of_curves_on_few_values(instructions, numerics):
    """Its 500 cells are too many for one curve, but few enough for a product."""
    rng, shapes = np.random.default_rng(0), [(3, 4, 24), (3, 4, 19), (3, 4, 9), (3, 4, 0)]
    terms = [(0, [0, 1], False), *((0, [k], False) for k in range(4)), (3, [], False)]
    matrix, X = curved_design(rng, 45_000, numerics, shapes, terms)
    check_pass(rng, matrix, X, 1.6, 1)


@settings(max_examples=150)
@given(
    rows=st.sampled_from([0, 1, 40, 300, 2500]),
    numerics=st.sampled_from([0, 0, 1, 3]),
    shapes=st.lists(
        st.tuples(
            st.sampled_from([0, 2, 3]),
            st.sampled_from([1, 4, 4, 5]),
            st.sampled_from([0, 2, 9, 90]),
        ),
        min_size=3,
        max_size=3,
    ),
    terms=st.lists(
        st.tuples(
            st.sampled_from([0, 0, 1, 2, 5]),
            st.lists(st.integers(0, 2), max_size=2, unique=True),
            st.sampled_from([False, False, True]),
        ),
        min_size=1,
        max_size=4,
    ),
)
def test_any_design_with_curves(instructions, rows, numerics, shapes, terms):
    rng = np.random.default_rng(rows)
    matrix, X = curved_design(rng, rows, numerics, shapes, terms)
    check_curves(rng, matrix, X, 1)
    if matrix.terms[0].codes is None:  # a column of a curve, replaced; and some rows of that
        column, some = matrix.terms[0].first, np.flatnonzero(rng.random(rows) < 0.7)
        X[:, column] = rng.normal(size=rows)
        check_curves(rng, matrix.replacing({column: X[:, column]}).take(some, 1), X[some], 1)


@pytest.mark.parametrize("large", [7, 600])
@pytest.mark.slow
def test_curves_beside_a_large_factor_on_threads(instructions, large):
    rng, shapes = np.random.default_rng(0), [(3, 4, 30), (3, 4, 200), (3, 4, 0)]
    terms = [(0, [0], False), (0, [1], False), (0, [2], False), (2, [], False), (2, [0], False)]
    terms += [(0, [1, 2], False), (3, [], False), (large, [], False)]
    check_curves(rng, *curved_design(rng, 30_001, 0, shapes, terms), 2)


@given(st.lists(st.integers(-3, 3), max_size=90), st.sampled_from(["i1", "u8", "i8", "f4", "f8"]))
def test_a_tally_gives_the_column_back(values, kind):
    column = np.array(values).astype(kind)[::-1]
    if (found := tally(column)) is None:
        assert not values or 8 * len(set(column.astype(float))) > len(values)
    else:
        np.testing.assert_array_equal(found.values[found.codes], column.astype(float))
        np.testing.assert_array_equal(found.counts, np.bincount(found.codes))


@pytest.mark.parametrize("power", [0, 1, 30])
def test_values_by_rank_are_those_of_a_sort(power):
    rng = np.random.default_rng(power)
    values = np.round(rng.normal(size=30_000), 3) * rng.lognormal(size=30_000) ** power
    ranks = np.array([0, 29_999, *rng.integers(30_000, size=9)])
    found = at_ranks(values, ranks, values.min(), values.max())
    np.testing.assert_array_equal(found, np.sort(values)[ranks])


@given(st.lists(st.floats(allow_nan=False), max_size=40), st.lists(st.floats()), st.booleans())
def test_bands_are_those_of_a_search(edges, values, holds_upper):
    edges, values = np.sort(edges), np.tile([*values, *edges], 13)[::-1]
    expected = edges.searchsorted(values, "left" if holds_upper else "right")
    np.testing.assert_array_equal(bands_of(edges, values, holds_upper), expected)


@pytest.mark.parametrize("kind", [np.int8, np.int64])
@pytest.mark.parametrize("side", ["left", "right"])
def test_bands_of_many_whole_numbers(kind, side):
    values, edges = np.arange(-128, 128).astype(kind).repeat(9), np.array([-99.5, 0, 3, 127])
    found = bands_of(edges, values, side == "left")
    np.testing.assert_array_equal(found, edges.searchsorted(values, side))


@pytest.mark.parametrize(("rows", "threads"), [(513, 1), (1024, 1), (18_001, 1), (9_000, 3)])
def test_many_terms_a_tile_at_a_time(instructions, rows, threads):
    rng = np.random.default_rng(rows)
    shapes = [(3, 4, 0)] * 4 + [(3, 4, 20), (2, 3, 0)]
    terms = [(0, [k], k == 1) for k in range(6)] + [(3, [0], False), (0, [2, 3], False)]
    terms += [(levels, [], levels == 41) for levels in range(40, 48)]
    check_curves(rng, *curved_design(rng, rows, 2, shapes, terms), threads)
