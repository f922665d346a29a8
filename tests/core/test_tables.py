"""The kernel that weighs candidate tables."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from tweedie_core import tables
from tweedie_core.tables import Codes


def some_rows(seed, rows, sizes):
    rng = np.random.default_rng(seed)
    information = rng.uniform(0.1, 1, rows)
    score = rng.poisson(information) - information
    columns = [Codes(rng.integers(0, n, rows).astype("u1" if n <= 256 else "i4"), n) for n in sizes]
    return score, information, columns


@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(0, 40_000), st.integers(1, 256), st.integers(1, 256))
def test_cells_hold_the_sums_of_their_rows(seed, rows, height, width):
    score, information, (a, b, many) = some_rows(seed, rows, [height, width, 700])
    scores, wanted = tables.row_scores(score, information, 2), [[a, b], [b], [many], [b, a]]
    expected = []
    for table in wanted:
        shape = [x.size for x in table]
        cells = np.ravel_multi_index([x.codes for x in table], shape)
        lanes = score / 2, information / 2, score**2 / 4
        expected.append([np.bincount(cells, x, np.prod(shape)) for x in lanes])
    found = tables.tabulate(scores, wanted)
    assert_allclose(found.T, np.hstack(expected), rtol=1e-4, atol=1e-3)
    assert_array_equal(tables.tabulate(scores, wanted, threads=3), found)


@pytest.mark.parametrize("shape", [(7, 3), (2, 9), (12, 1), (2, 2)])
def test_the_evidence_is_the_gain_in_a_normal_likelihood(shape):
    rng = np.random.default_rng(sum(shape))
    size, means = rng.uniform(20, 300, shape).ravel(), rng.normal(0, 0.3, shape).ravel()
    row, column = np.indices(shape).reshape(2, -1)
    margins = 0.1 * (column == column[:, None]) + 0.1 * (row == row[:, None]) * (shape[1] > 1)

    def height(variance):
        return stats.multivariate_normal.logpdf(means, cov=margins + np.diag(1 / size + variance))

    best = max(np.geomspace(1e-5, 1, 400), key=height)
    table = np.column_stack([means * size, size, size]).reshape(*shape, 3)
    gain, variance = tables.evidence(table, *(np.arange(n)[None] for n in shape), 100)[0, 0]
    assert gain == pytest.approx(height(best) - height(0), abs=0.02)
    assert variance == pytest.approx(best, rel=0.1)


def test_a_grouping_is_weighed_as_its_merged_table_is():
    score, information, (a, b) = some_rows(0, 5000, [6, 4])
    score += 0.3 * information * (a.codes < 3) * (b.codes < 2)
    table = tables.tabulate(tables.row_scores(score, information, 1), [[a, b]]).reshape(6, 4, 3)
    rows, columns = np.array([np.arange(6) // 3, np.arange(6)]), np.arange(4)[None] // 2
    found = tables.evidence(table, rows, columns, 11)
    small = table.reshape(2, 3, 2, 2, 3).sum(axis=(1, 3))
    assert_allclose(tables.merged(table, rows[0], columns[0]), small)
    assert_allclose(found[0], tables.evidence(small, *[np.arange(2)[None]] * 2, 4)[0])
    assert found[0, 0, 0] > 1
    assert found[1, 0, 0] == -1


def test_one_large_claim_is_no_evidence():
    score, information, (a,) = some_rows(1, 5000, [200])
    score[0] = 500
    table = tables.tabulate(tables.row_scores(score, information, 1), [[a]]).reshape(200, 1, 3)
    whole = np.arange(200)[None], np.zeros((1, 1), np.intp)
    assert tables.evidence(tables.standardised(table, 1), *whole, 200)[0, 0, 0] < 0.5


@pytest.mark.parametrize("p", [1, 1.6, 2])
def test_moved_scores_are_those_at_the_most_likely_effects(p):
    rng = np.random.default_rng(2)
    codes, mean = Codes(rng.integers(0, 3, 600).astype("u1"), 3), rng.uniform(1, 3, 600)
    y = rng.gamma(2, mean / 2 * np.exp(codes.codes - 1.0))

    def sides(mu):
        return (y - mu) * mu ** (1 - p), mu ** (2 - p)

    def slope(effects):
        return (
            np.bincount(codes.codes, sides(mean * np.exp(effects[codes.codes]))[0]) - effects / 0.1
        )

    scores, expected = tables.row_scores(*sides(mean), 1), optimize.fsolve(slope, np.zeros(3))
    effects = tables.effects(tables.tabulate(scores, [[codes]]), 0.1, p)
    assert_allclose(effects, expected, atol=1e-4)
    after = sides(mean * np.exp(effects[codes.codes]))
    assert_allclose(tables.moved(scores, [codes], effects, p)[:, :2].T, after, atol=1e-5)
