"""The active set's result, against the conditions of optimality."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from tweedie_core import parallel
from tweedie_core._active_set import ActiveSet
from tweedie_core.gram import Gram


def random_gram(rng, rows, dense, levels):
    shared = rng.normal(size=(rows, 1))
    factors = (np.eye(size)[rng.integers(size, size=rows)] for size in levels)
    X = np.hstack([np.ones((rows, 1)), shared + rng.normal(size=(rows, dense - 1)), *factors])
    full = X.T @ X
    links = sparse.csr_array(np.triu(full[dense:, dense:], 1)) if len(levels) > 1 else None
    gram = Gram(full[:, :dense].copy(), full.diagonal()[dense:].copy(), links)
    return gram, full, X.T @ (X @ rng.normal(size=len(full)) + rng.normal(size=rows))


@settings(max_examples=120)
@given(
    rows=st.sampled_from([15, 300]),
    dense=st.sampled_from([8, 60]),
    levels=st.sampled_from([[], [9], [40], [6, 12]]),
    has_groups=st.booleans(),
    ridge=st.sampled_from([0, 0.2]),
    seed=st.integers(0, 10**6),
)
def test_a_path_is_optimal(instructions, rows, dense, levels, has_groups, ridge, seed):
    rng = np.random.default_rng(seed)
    gram, full, pull = random_gram(rng, rows, dense, levels)
    size = len(full)
    free, bound, weights = rng.random(size) < 0.95, np.arange(size) == 1, rng.uniform(0.5, 2, size)
    spans = [(2, 5), (5, 8), *([(size - levels[-1], size)] if levels else [])] * has_groups
    lone, weights[0] = ~bound, 0
    for span in spans:
        lone[slice(*span)] = False
    solver, point = ActiveSet(gram, free, parallel.level), np.zeros(size)
    for penalty in np.abs(pull).max() * np.array([0.5, 0.3, 0.25, 0.02, 0.015, 1e-3, 0.1]):
        slopes, extra = penalty * weights, ridge * penalty * weights
        up = slopes * lone
        given = extra + 1e-11 * full.diagonal(), up, np.where(bound, np.inf, up), slopes
        groups = np.array(spans, np.intp).reshape(-1, 2)
        assert solver.minimise(point, full @ point + extra * point - pull, *given, groups)

        slack, gradient = 1e-6 * penalty, (full @ point + extra * point - pull) * free
        assert not point[~free].any()
        assert (np.abs(gradient + up * np.sign(point)) <= up * (point == 0) + slack)[lone].all()
        assert point[1] >= 0
        assert -slack <= gradient[1] <= (slack if point[1] else np.inf)
        for at in (slice(*span) for span in spans):
            if length := np.linalg.norm(slopes[at] * point[at]):
                assert np.abs(gradient[at] + slopes[at] ** 2 * point[at] / length).max() <= slack
            else:
                assert np.linalg.norm(gradient[at] / slopes[at]) <= 1 + 1e-6
