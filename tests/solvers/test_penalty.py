import numpy as np
import pytest

from tweedie.solvers.cholesky import Cholesky
from tweedie.solvers.penalty import Block, Penalty
from tweedie_core.gram import Gram


def test_the_algebra_is_that_of_the_full_matrix():
    rng = np.random.default_rng(0)
    X = np.hstack([rng.normal(size=(50, 5)), np.eye(3)[rng.integers(3, size=50)]])
    differences = np.diff(np.eye(4), axis=0)
    rough = differences.T @ differences
    values, vectors = np.linalg.eigh(rough)
    turned = Block(slice(1, 5), np.array([2.0]), values[None, 1:], vectors.T[1:])
    blocks = turned, Block(slice(4, 8), np.array([0.5]), np.ones((1, 4)))
    penalty, S = Penalty(8, blocks) * 3, np.diag([0, 0, 0, 0, 1.5, 1.5, 1.5, 1.5])
    S[1:5, 1:5] += 6 * rough

    beta, full = rng.normal(size=8), X.T @ X
    np.testing.assert_allclose(penalty.gradient(beta), S @ beta)
    assert penalty.value(beta) == pytest.approx(beta @ S @ beta / 2)
    gram = penalty.added_to(Gram(full[:, :5], full.diagonal()[5:]))
    np.testing.assert_allclose(gram.toarray(), full + S)
    inverse = Cholesky(gram, np.ones(8, bool)).inverse()
    assert 8 - penalty.shrinkage(inverse) == pytest.approx(np.linalg.solve(full + S, full).trace())
