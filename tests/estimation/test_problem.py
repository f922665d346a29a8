"""The seam that fits many models to rows that were read once."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tweedie as tw
from penalised import P, curved
from tweedie.design.inputs import Source
from tweedie.estimation.problem import Problem
from tweedie.formula.grammar import parse

DATA = curved().assign(colour=lambda d: np.random.default_rng(9).integers(6, size=len(d)))
SMALL, LARGE = "amount ~ cover + s(age)", "amount ~ cover + s(age) + re(town)"


@pytest.fixture(scope="module")
def problem():
    roles = {"response": "amount", "exposure": "exposure"}
    source = Source.read(DATA, [parse(f"{LARGE} + re(colour)")], roles, p=P)
    return Problem(source.samples, source.encoders, P)


@pytest.mark.parametrize(("first", "then"), [(SMALL, LARGE), (LARGE, SMALL), (LARGE, LARGE)])
def test_a_warm_start_gives_the_ordinary_fit(problem, first, then):
    solution = problem.solve(parse(then), problem.solve(parse(first)))
    fit = tw.glm(then, DATA, exposure="exposure", p=P)
    assert_allclose(solution.mean.deviance, fit.deviance, 1e-7)
    assert_allclose(solution.mean.degrees, fit.degrees, 1e-5)
    assert first != then or solution.mean.optimum.iterations <= 3


def test_a_score_is_the_gain_in_the_marginal_likelihood_of_the_cells(problem):
    solution = problem.solve(parse(SMALL))
    mu = tw.glm(SMALL, DATA, exposure="exposure", p=P).predict()
    rows = DATA.assign(u=DATA.exposure * (DATA.rate - mu) / mu ** (P - 1))
    rows["h"] = DATA.exposure * mu ** (2 - P)

    def gain(columns):
        cells = rows.groupby(columns, observed=True)[["u", "h"]].sum()
        effects, noise = cells.u / cells.h, solution.mean.pooled / cells.h
        variances = np.append(0, np.geomspace(1e-6, 4, 500))[:, None]
        heights = stats.norm.logpdf(effects, 0, np.sqrt(noise.to_numpy() + variances)).sum(axis=1)
        return heights.max() - heights[0]

    gains = problem.score([["re(town)"], ["re(colour)"], ["cover", "re(town)"]], solution)
    assert_allclose(gains, list(map(gain, ["town", "colour", ["cover", "town"]])), atol=0.05)
    assert gains[0] > 10 > gains[1]
