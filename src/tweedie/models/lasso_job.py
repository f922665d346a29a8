"""The job of a lasso: its path, its folds, and the fit at the best penalty."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from tweedie import progress
from tweedie.design import folds as folding
from tweedie.design.portfolio import Portfolio
from tweedie.estimation import lasso_path
from tweedie.estimation.lasso_penalty import column_units, sized, unit_term
from tweedie.estimation.mean import MeanObjective
from tweedie.estimation.penalties import penalty_of, rough_scale
from tweedie.estimation.power import Power
from tweedie.estimation.problem import Solution
from tweedie.estimation.profile_search import fit_power
from tweedie.fitted.one_dispersion import LassoRecord
from tweedie.models.glm_job import GLMJob
from tweedie.solvers.penalty import Penalty, Term
from tweedie_core.arrays import Floats

_CAVEAT = (
    "The errors and intervals ignore the selection: they take the chosen terms and bands as given, "
    "and not the lasso's pull toward 1. So they are too narrow, and what was left out has none."
)


@dataclass(frozen=True, kw_only=True)
class _Path(Solution):
    fields: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class LassoJob(GLMJob):
    options = (*GLMJob.options, "sizes", "whole", "folds", "seed", "chosen")

    sizes: tuple[float, ...] = ()  # the penalties, falling; by default a grid
    whole: tuple[Term, ...] = ()
    folds: int | None = 5
    seed: int = 0
    chosen: list[float] = field(default_factory=list)  # the penalty of a refit

    @property
    def selected(self) -> list[Term]:
        formula = self.formulas["mean"]
        return (
            []
            if self.sizes == (0,)
            else [term for term in formula.terms if term not in formula.tuned]
        )

    def portfolio(self, part: str, *samples: Any, **options: Any) -> Portfolio:
        encoders, selected = self.source.encoders, self.selected
        baseless = [t for t in self.whole if t in selected and all(encoders[n].levels for n in t)]
        return super().portfolio(part, *samples, selected=selected, baseless=baseless, **options)

    def _unit(self, portfolio: Portfolio) -> Penalty:
        return penalty_of(
            portfolio, [unit_term(portfolio, t, t in self.whole) for t in self.selected]
        )

    def penalty(self, portfolio: Portfolio) -> Penalty:
        size = (self.chosen or self.sizes)[-1] * portfolio.coding.exposure[0]
        return sized(self._unit(portfolio), size, self.l1_ratio)

    def finished(self, solution: Solution, **fields: Any) -> tuple[LassoRecord, Self]:
        assert isinstance(solution, _Path)
        fields["notes"] += (_CAVEAT,)
        record = LassoRecord(**fields, **solution.fields)
        job = self.remembering(mean=(solution.portfolio, solution.mean))
        return record, replace(job, chosen=[record.penalty])

    def afresh(self) -> "LassoJob":
        return replace(super().afresh(), chosen=[])

    def _pilot(self, portfolio: Portfolio) -> tuple[Power, Penalty]:
        """Return p, and the lasso of size 1 beside the weights of any s() and re(). Those are found
        under a lasso about the size of noise."""
        base, joint = self._unit(portfolio), "counts" in self.source.inputs.roles
        noise = np.sqrt(rough_scale(portfolio) * portfolio.coding.exposure[0])
        if portfolio.rank > portfolio.survey.claim_rows / 2:  # the largest noise of so many columns
            noise *= np.sqrt(np.log(portfolio.rank + 1) / 2)
        rough = sized(base, noise, self.l1_ratio)
        if self.p is None:
            power, mean, _ = fit_power(portfolio, 0, joint, None, rough)
            return power, replace(base, blocks=mean.penalty.blocks)
        if base.is_estimated:
            found = MeanObjective(portfolio, self.p, given=rough).minimise()
            return Power(self.p), replace(base, blocks=found.objective.penalty.blocks)
        return Power(self.p), base

    def _held_out(
        self, objective: MeanObjective, along: Callable[[float], list[Penalty]], start: Floats
    ) -> Floats:
        """Return the deviance of each fold at each penalty."""
        labels, names = folding.assign(self.source.samples, None, self.folds, None, self.seed)
        folds = progress.steps(range(len(names)), "Lasso: fold", self.progress)
        return np.array(
            [lasso_path.held_out(objective, along, start, labels, fold) for fold in folds]
        )

    def solve(self, portfolio: Portfolio) -> Solution:
        if self.chosen or len(self.sizes) == 1:
            solution = super().solve(portfolio)
            sizes, mean = np.array(self.chosen or self.sizes), solution.mean
            nonzero = _nonzero(portfolio, mean.penalty, mean.point.coefficients)
            table = [[nonzero, mean.deviance, np.nan, np.nan]]
            return self._with_path(solution, sizes, 0, table, [mean.point.coefficients])

        (power, base), exposure = self._pilot(portfolio), portfolio.coding.exposure[0]
        objective = MeanObjective(portfolio, power.p, given=sized(base, 1e30, 1), tuning=False)
        null = objective.minimise()
        unit = sized(base, exposure, max(self.l1_ratio, 1e-3))
        sizes, start = (
            np.array(self.sizes or lasso_path.grid(null, unit, portfolio)),
            null.coefficients + null.step,
        )

        def along(exposure: float) -> list[Penalty]:
            return [sized(base, size * exposure, self.l1_ratio) for size in sizes]

        best, held_out = sizes.size - 1, np.full((2, sizes.size), np.nan)
        if self.folds:
            by_fold = self._held_out(objective, along, start)
            best = int(np.argmax(by_fold.sum(axis=0) <= by_fold.sum(axis=0).min() * (1 + 1e-12)))
            excess = by_fold - by_fold[:, [best]]
            held_out[:] = by_fold.sum(axis=0), excess.std(axis=0, ddof=1) * np.sqrt(self.folds)
        points, table = [], []
        for k, optimum in enumerate(lasso_path.follow(objective, along(exposure), start)):
            points.append(optimum.objective.penalty.feasible(optimum.coefficients + optimum.step))
            table.append(
                [
                    _nonzero(portfolio, optimum.objective.penalty, points[-1]),
                    lasso_path.loss(optimum),
                    *held_out[:, k],
                ]
            )
        objective = replace(objective, given=along(exposure)[best])
        mean = objective.finish(objective.minimise(points[best]))
        points[best], figures = mean.point.coefficients, np.array(table)
        figures[:, 1] += mean.deviance - lasso_path.loss(mean.optimum)
        solution = Solution(portfolio, mean, "counts" in self.source.inputs.roles, power)
        return self._with_path(solution, sizes, best, figures, points)

    def _with_path(
        self, solution: Solution, sizes: Floats, best: int, table: Any, points: list[Floats]
    ) -> _Path:
        fields = {
            "penalty": float(sizes[best]),
            "l1_ratio": self.l1_ratio,
            "path": np.column_stack([sizes, table]),
            "coef_path": np.array(list(map(solution.portfolio.restore, points))),
            "units": column_units(solution.portfolio),
        }
        return _Path(**vars(solution), fields=fields)


def _nonzero(portfolio: Portfolio, penalty: Penalty, coefficients: Floats) -> int:
    point = penalty.lasso.point(coefficients) if penalty.lasso else coefficients
    chosen = (point != 0) & portfolio.coding.free
    for block in penalty.blocks:
        chosen[block.columns] = False
    return int(chosen[1:].sum())
