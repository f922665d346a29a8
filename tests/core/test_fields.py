import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

from tweedie_core import supernodal
from tweedie_core._fields import farthest_first
from tweedie_core.fields import LEAST_NUGGET, Autoregression, Exponential
from tweedie_core.supernodal import SupernodalCholesky

SEEDS = st.integers(0, 2**32)
WEIGHTS = np.array([2.0, 9.0, 0.05])


def covariance(points, weights=WEIGHTS):
    smooth = np.exp(-weights[2] * cdist(points, points)) + LEAST_NUGGET * np.eye(len(points))
    return smooth / weights[0] + np.eye(len(points)) / weights[1]


def scattered(size, seed=0):
    return np.random.default_rng(seed).uniform(0, 100, (size, 3)) * [1, 1, 0]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(SEEDS, st.integers(1, 400), st.sampled_from([0, 0.003, 0.02, 0.3]), st.integers(0, 3))
def test_the_factor_answers_as_the_dense_inverse_does(seed, size, density, hubs):
    rng = np.random.default_rng(seed)
    upper = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    upper[:hubs] = rng.normal(size=upper[:hubs].shape)
    upper = np.triu(upper, 1)
    diagonal = np.abs(upper + upper.T).sum(axis=1) + rng.uniform(0.1, 1, size)
    whole, links = upper + upper.T + np.diag(diagonal), sparse.csr_array(upper)
    factor = pickle.loads(pickle.dumps(SupernodalCholesky(diagonal, links)))
    inverse, vectors = np.linalg.inv(whole), rng.normal(size=(size, 3))
    np.testing.assert_allclose(factor.solve(vectors), inverse @ vectors, atol=1e-11)
    np.testing.assert_allclose(factor.solve(vectors[:, 0]), inverse @ vectors[:, 0], atol=1e-11)
    assert factor.log_determinant() == pytest.approx(np.linalg.slogdet(whole)[1], abs=1e-9)
    own, linked = factor.selected_inverse()
    np.testing.assert_allclose(own, inverse.diagonal(), atol=1e-12)
    np.testing.assert_allclose(linked, inverse[upper != 0], atol=1e-12)


@pytest.mark.parametrize("corner", [0.5, np.nan])
def test_a_matrix_that_is_not_positive_is_refused(corner):
    with pytest.raises(np.linalg.LinAlgError):
        SupernodalCholesky(np.array([1, corner]), sparse.csr_array([[0, 1.0], [0, 0]]))


def test_a_factor_that_would_fill_is_refused(monkeypatch):
    monkeypatch.setattr(supernodal, "MOST_ENTRIES", 2000)
    with pytest.raises(supernodal.TooDenseError):
        SupernodalCholesky(np.full(77, 99.0), sparse.csr_array(np.triu(np.ones((77, 77)), 1)))


def test_a_map_fills_far_less_than_a_band():
    factor = Exponential(scattered(4000), 10).at(WEIGHTS).factor()
    assert factor.values.size < 130 * 4000


@settings(max_examples=20, derandomize=True, deadline=None)
@given(SEEDS, st.integers(1, 300), st.integers(1, 12))
def test_each_point_gets_its_nearest_among_those_farther_apart(seed, size, most):
    points = scattered(size, seed)
    distances, taken, found = cdist(points, points), [0], farthest_first(points, 0, most)
    while len(taken) < size:
        point = distances[taken].min(axis=0).argmax()
        nearest = np.array(taken)[distances[point, taken].argsort()[:most]]
        assert found[point].tolist() == [*nearest, *[-1] * (most - nearest.size)]
        taken.append(point)
    assert (found[0] == -1).all()


def test_with_every_neighbour_the_precision_is_exact():
    points = scattered(25)
    points[3], points[7] = points[4], np.nan
    whole = covariance(np.nan_to_num(points, nan=1e9))
    found = Exponential(points, 24).at(WEIGHTS)
    np.testing.assert_allclose(found.matrix.toarray(), np.linalg.inv(whole), atol=1e-10)
    assert found.log_determinant == pytest.approx(-np.linalg.slogdet(whole)[1])


def test_a_few_neighbours_lose_little():
    points = scattered(800)
    product = Exponential(points).at(WEIGHTS).matrix.toarray() @ covariance(points)
    divergence = (product.trace() - np.linalg.slogdet(product)[1] - 800) / 2
    assert 0 < divergence < 0.01 * 800


BORDERS = np.array([[0, 0, 1, 2, 4], [1, 2, 2, 3, 5]])


@pytest.mark.parametrize(
    ("field", "weights"),
    [(Exponential(scattered(150)), WEIGHTS), (Autoregression(7, BORDERS), WEIGHTS[1:] * [1, 9])],
)
def test_the_derivatives_match_differences(field, weights):
    found = field.at(weights)
    assert found.log_determinant == pytest.approx(np.linalg.slogdet(found.matrix.toarray())[1])
    for k, step in enumerate(1e-5 * np.eye(weights.size)):
        up, down = (field.at(weights * np.exp(sign * step)) for sign in (1, -1))
        slope = (up.matrix.toarray() - down.matrix.toarray()) / 2e-5
        np.testing.assert_allclose(found.parts[k].toarray(), slope, atol=1e-7)
        assert found.slopes[k] == pytest.approx((up.log_determinant - down.log_determinant) / 2e-5)
