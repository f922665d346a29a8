"""The seam that fits many models to rows that were read once."""

import pytest
from numpy.testing import assert_allclose

import tweedie as tw
from penalised import P, curved
from tweedie.design.inputs import Source
from tweedie.estimation.problem import Problem
from tweedie.formula.grammar import parse

DATA = curved()
SMALL, LARGE = "amount ~ cover + s(age)", "amount ~ cover + s(age) + re(town)"


@pytest.fixture(scope="module")
def problem():
    roles = {"response": "amount", "exposure": "exposure"}
    source = Source.read(DATA, [parse(LARGE)], roles, p=P)
    return Problem(source.samples, source.encoders, P)


@pytest.mark.parametrize(("first", "then"), [(SMALL, LARGE), (LARGE, SMALL), (LARGE, LARGE)])
def test_a_warm_start_gives_the_ordinary_fit(problem, first, then):
    solution = problem.solve(parse(then), problem.solve(parse(first)))
    fit = tw.glm(then, DATA, exposure="exposure", p=P)
    assert_allclose(solution.mean.deviance, fit.deviance, 1e-7)
    assert_allclose(solution.mean.degrees, fit.degrees, 1e-5)
    assert first != then or solution.mean.optimum.iterations <= 3
