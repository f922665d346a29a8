"""The lasso along falling penalties, and its deviance on held-out rows.

Each fit starts from the sums at the last one. So a penalty costs one pass over the rows, or none
where the quadratic of those sums still holds. With many terms, an old Hessian steers.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tweedie.design.folds import Labels
from tweedie.design.portfolio import Portfolio
from tweedie.design.rows import Rows
from tweedie.estimation import passes
from tweedie.estimation.mean import MeanObjective, Optimum, PenalisedSums, tolerance_for
from tweedie.estimation.passes import MeanSums, Point
from tweedie.frames.parts import Parts
from tweedie.solvers import newton
from tweedie.solvers.active_set import Workspace
from tweedie.solvers.anderson import Anderson
from tweedie.solvers.penalty import Penalty
from tweedie.solvers.reuse import WhileCheaper
from tweedie_core.arrays import Floats

_POINTS = 30


def _tolerance(portfolio: Portfolio) -> float:
    """The last step is added, so the path is good to about the square of this."""
    return min(max(3000 * tolerance_for(portfolio), 1e-5), 3e-3)


def grid(null: Optimum, unit: Penalty, portfolio: Portfolio) -> Floats:
    """Return penalties from the least that holds every term out. `unit` is that of size 1."""
    lasso = replace(unit, factor=null.objective.penalty.factor).weighted_lasso
    assert lasso
    blocks = null.objective.penalty.gradient(null.step)
    gradient = lasso.coordinates.pulled(null.sums.gradient + null.sums.matrix @ null.step + blocks)
    largest = lasso.excess(gradient, portfolio.coding.free) * (1 + 1e-6) or 1.0
    is_tall = portfolio.survey.claim_rows > 2 * portfolio.rank
    return np.asarray(largest * np.geomspace(1, 1e-4 if is_tall else 1e-2, _POINTS))


def _price(portfolio: Portfolio) -> float:
    """Return about how many steps without a Hessian cost as much as summing and factoring one."""
    rows, square = portfolio.survey.rows, portfolio.survey.gram.left.size
    terms = len(portfolio.coding.layout.formula.terms)
    return (rows * terms**2 / 2 + 20 * square) / (rows * (terms + 10) + 3 * square + 5e5)


def follow(
    objective: MeanObjective, penalties: list[Penalty], start: Floats, looseness: float = 1.0
) -> Iterator[Optimum]:
    sums: Any = None
    tolerance, workspace = looseness * _tolerance(objective.portfolio), Workspace()
    price = _price(objective.portfolio)
    reuse = WhileCheaper(price, max(tolerance**2, 1e-7 * looseness**2)) if price > 4 else None
    for penalty in penalties:
        own = replace(objective, given=replace(penalty, workspace=workspace), keeps_hessian=True)
        optimum = newton.minimise(
            own,
            start,
            tolerance,
            sums and own.penalised(sums, start),
            reuse=reuse and reuse.afresh(),
            accelerator=Anderson(own.reach) if reuse else None,
        )
        start, sums = optimum.coefficients, optimum.sums
        yield optimum


def loss(optimum: Optimum) -> float:
    """Return the deviance after the last step, but for a constant."""
    sums = optimum.sums.plain if isinstance(optimum.sums, PenalisedSums) else optimum.sums
    assert isinstance(sums, MeanSums)
    return float(
        2 * sums.objective + optimum.step @ (2 * sums.gradient + sums.matrix @ optimum.step)
    )


def _chosen(part: tuple[Rows, Labels], fold: int, is_held_out: bool) -> Rows:
    return part[0].chosen((part[1] == fold) == is_held_out)


def _exposure(rows: Rows) -> float:
    return float(rows.zeros.weight.sum() + rows.claims.weight.sum())


def _deviances(rows: Rows, points: list[Point]) -> Floats:
    def deviance(at: Point) -> float:
        zeros = rows.zeros
        sums = zeros.matrix.sums(
            zeros.threads, with_gradient=False, with_matrix=False, coefficients=at.coefficients,
            offset=zeros.offset, a=zeros.weight, alpha=2 - at.p,
        )  # fmt: skip
        return float(
            passes.claims_misfit(rows.claims, at)[0]
            + (sums.moments[0] and 2 * sums.moments[0] / (2 - at.p))
        )

    return np.array(list(map(deviance, points)))


def held_out(
    objective: MeanObjective,
    penalties: Callable[[float], list[Penalty]],
    start: Floats,
    labels: Parts[Labels],
    fold: int,
) -> Floats:
    """Return a fold's deviance along the other rows' path. `penalties` takes their exposure."""
    parts = objective.portfolio.rows.zip(labels)
    training = replace(objective.portfolio, rows=parts.map(_chosen, fold, False))
    path = follow(
        replace(objective, portfolio=training), penalties(training.rows.total(_exposure)), start, 5
    )
    points = [objective.at(optimum.coefficients + optimum.step) for optimum in path]
    return parts.map(_chosen, fold, True).total(_deviances, points)
