"""The lasso and the elastic net along a path (Friedman, Hastie and Tibshirani 2010), with whole
terms (Yuan and Lin 2006) and fused levels (Tibshirani and others 2005)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from tweedie import progress
from tweedie.design import folds as folding
from tweedie.design.grouping import group_keys
from tweedie.design.portfolio import Portfolio
from tweedie.errors import (
    DataError,
    check_count,
    check_l1_ratio,
    check_number,
    check_power,
    check_scale,
)
from tweedie.estimation import lasso_path
from tweedie.estimation.lasso_penalty import column_units, sized, unit_kink
from tweedie.estimation.mean import MeanObjective
from tweedie.estimation.power import Power
from tweedie.estimation.profile_search import fit_power
from tweedie.formula.grammar import Formula, parse
from tweedie.models.glm import GLMJob, read_source
from tweedie.models.glm_fit import GLMFit, Solution
from tweedie.models.job import Job, find_term
from tweedie.solvers.penalty import Penalty, Term, rough_scale
from tweedie.terms.kind import Smooth
from tweedie_core.arrays import Floats

_COLUMNS = ["penalty", "nonzero", "deviance", "held_out_deviance", "held_out_stderr"]
_CAVEAT = (
    "The errors and intervals ignore the selection: they take the chosen terms and bands as given, "
    "and not the lasso's pull toward 1. So they are too narrow, and what was left out has none."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LassoFit(GLMFit):
    """A GLM under the lasso, at the chosen `penalty`. See `Fit` for the rest."""

    title, kind = "Tweedie lasso", "lasso"
    _has_tests = False
    _stored = GLMFit._stored | {
        "penalty": float,
        "l1_ratio": float,
        "_path": np.ndarray,
        "_coef_path": np.ndarray,
        "_units": np.ndarray,
    }

    penalty: float
    l1_ratio: float
    _path: Floats
    _coef_path: Floats
    _units: Floats  # the size of each column, for plots

    @classmethod
    def _job_type(cls) -> type[Job[Any]]:
        return LassoJob

    @property
    def path(self) -> Any:
        """A row for each `penalty`: its number of `nonzero` coefficients or steps, its `deviance`,
        and the `held_out_deviance`, with the error of its excess over the chosen one's."""
        return pd.DataFrame(self._path, columns=_COLUMNS, copy=True).astype({"nonzero": int})

    @property
    def coef_path(self) -> Any:
        """The coefficients at each penalty."""
        index = pd.Index(self._path[:, 0], name="penalty")
        return pd.DataFrame(self._coef_path[:, self._main.shown], index, self.coef.index)

    def _facts(self) -> dict[str, str]:
        how = (
            "given"
            if np.isnan(self._path[0, 3])
            else f"the best of {len(self._path)} by cross-validation"
        )
        mix = f", with l1_ratio {self.l1_ratio:g}" * (self.l1_ratio < 1)
        return {"Penalty": f"{self.penalty:.4g}, {how}{mix}"} | super()._facts()

    def drop1(self) -> NoReturn:
        """A lasso has no tests of terms."""
        raise DataError(self._no_tests)

    def wald_tests(self) -> NoReturn:
        """A lasso has no tests of terms."""
        raise DataError(self._no_tests)

    def test_merge(self, factor: str, levels: list[Any]) -> NoReturn:
        """A lasso has no tests of levels."""
        raise DataError(self._no_tests)

    _no_tests = (
        "Tests do not hold on the rows that chose the terms. Compare models by tw.cross_validate."
    )


@dataclass(frozen=True)
class _Path(Solution):
    fields: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class LassoJob(GLMJob):
    sizes: tuple[float, ...] = ()  # the penalties, falling; by default a grid
    whole: tuple[Term, ...] = ()
    folds: int | None = 5
    seed: int = 0
    progress: bool | None = None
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

    def _penalties(self, portfolio: Portfolio) -> Callable[..., Penalty]:
        """Return the penalty as a function of a base, and of its size in units of exposure."""
        kinks = [unit_kink(portfolio, term, term in self.whole) for term in self.selected]
        return partial(sized, kinks=kinks, l1_ratio=self.l1_ratio)

    def penalty(self, portfolio: Portfolio) -> Penalty:
        size = (self.chosen or self.sizes)[-1] * portfolio.coding.exposure[0]
        return self._penalties(portfolio)(Penalty.of(portfolio), size=size)

    def result_type(self, solution: Solution) -> Callable[..., GLMFit]:
        assert isinstance(solution, _Path)

        def result(notes: tuple[str, ...], _job: "LassoJob", **fields: Any) -> LassoFit:
            job = replace(_job, chosen=[solution.fields["penalty"]])
            return LassoFit(**fields, **solution.fields, notes=(*notes, _CAVEAT), _job=job)

        return result

    def afresh(self) -> "LassoJob":
        return replace(super().afresh(), chosen=[])

    def _pilot(
        self, portfolio: Portfolio, penalty: Callable[..., Penalty]
    ) -> tuple[Power, Penalty]:
        """Return p and the weights of any s() and re(), under a penalty about the size of noise."""
        base, joint = Penalty.of(portfolio), "counts" in self.source.inputs.roles
        rough = penalty(base, size=np.sqrt(rough_scale(portfolio) * portfolio.coding.exposure[0]))
        if self.p is None:
            power, mean, _ = fit_power(portfolio, 0, joint, None, rough)
            return power, replace(base, blocks=mean.optimum.penalty.blocks)
        if base.is_estimated:
            found = MeanObjective(portfolio, self.p, given=rough).minimise()
            return Power(self.p), replace(base, blocks=found.penalty.blocks)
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

    def solve(self, portfolio: Portfolio) -> tuple[Power, Solution, tuple[float, float] | None]:
        if self.chosen or len(self.sizes) == 1:
            power, solution, maximum = super().solve(portfolio)
            sizes, mean = np.array(self.chosen or self.sizes), solution.mean
            table = [
                [
                    _nonzero(portfolio, mean.optimum.penalty, mean.point.coefficients),
                    mean.deviance,
                    np.nan,
                    np.nan,
                ]
            ]
            return (
                power,
                self._with_path(solution, sizes, 0, table, [mean.point.coefficients]),
                maximum,
            )

        penalty, exposure = self._penalties(portfolio), portfolio.coding.exposure[0]
        power, base = self._pilot(portfolio, penalty)
        objective = MeanObjective(
            portfolio, power.p, given=penalty(base, size=1e30, l1_ratio=1), tuning=False
        )
        null = objective.minimise()
        unit = penalty(base, size=exposure, l1_ratio=max(self.l1_ratio, 1e-3))
        sizes, start = (
            np.array(self.sizes or lasso_path.grid(null, unit, portfolio)),
            null.coefficients + null.step,
        )

        def along(exposure: float) -> list[Penalty]:
            return [penalty(base, size=size * exposure) for size in sizes]

        best, held_out = sizes.size - 1, np.full((2, sizes.size), np.nan)
        if self.folds:
            by_fold = self._held_out(objective, along, start)
            best = int(np.argmax(by_fold.sum(axis=0) <= by_fold.sum(axis=0).min() * (1 + 1e-12)))
            excess = by_fold - by_fold[:, [best]]
            held_out[:] = by_fold.sum(axis=0), excess.std(axis=0, ddof=1) * np.sqrt(self.folds)
        points, table = [], []
        for k, optimum in enumerate(lasso_path.follow(objective, along(exposure), start)):
            points.append(optimum.penalty.feasible(optimum.coefficients + optimum.step))
            table.append(
                [
                    _nonzero(portfolio, optimum.penalty, points[-1]),
                    lasso_path.loss(optimum),
                    *held_out[:, k],
                ]
            )
        objective = replace(objective, given=along(exposure)[best])
        mean = objective.finish(objective.minimise(points[best]))
        points[best], figures = mean.point.coefficients, np.array(table)
        figures[:, 1] += mean.deviance - lasso_path.loss(mean.optimum)
        solution = Solution(portfolio, mean, "counts" in self.source.inputs.roles)
        return power, self._with_path(solution, sizes, best, figures, points), None

    def _with_path(
        self, solution: Solution, sizes: Floats, best: int, table: Any, points: list[Floats]
    ) -> _Path:
        fields = {
            "penalty": float(sizes[best]),
            "l1_ratio": self.l1_ratio,
            "_path": np.column_stack([sizes, table]),
            "_coef_path": np.array(list(map(solution.portfolio.restore, points))),
            "_units": column_units(solution.portfolio),
        }
        return _Path(**vars(solution), fields=fields)


def _nonzero(portfolio: Portfolio, penalty: Penalty, coefficients: Floats) -> int:
    chosen = (penalty.corners.coordinates(coefficients) != 0) & portfolio.coding.free
    for block in penalty.blocks:
        chosen[block.columns] = False
    return int(chosen[1:].sum())


def _whole_terms(formula: Formula, whole: Any) -> tuple[Term, ...]:
    """A spline's columns mean nothing apart, so it is always whole."""
    plain = [term for term in formula.terms if not formula.prior(term)]
    named = [whole] if isinstance(whole, str) else whole
    if not isinstance(named, bool | list | tuple):
        raise DataError(f"whole must be True, or a list of terms, not {whole!r}.")
    terms = (
        plain * named
        if isinstance(named, bool)
        else [find_term(text, formula.terms, formula.label) for text in named]
    )
    if own := [term for term in terms if term not in plain]:
        raise DataError(
            f"{formula.label(own[0])} has a penalty of its own, so whole= cannot name it."
        )
    return tuple(
        t
        for t in plain
        if t in terms or any(isinstance(formula.variables[n].kind, Smooth) for n in t)
    )


def _sizes(penalty: Any) -> tuple[float, ...]:
    if penalty is None:
        return ()
    given = [penalty] if np.ndim(penalty) == 0 else list(penalty)
    rule = "a number of at least 0, or a list of positive ones"
    least = -1e-300 if len(given) == 1 else 0
    sizes = {check_number("penalty", size, rule, least, 1e30) for size in given or [penalty]}
    return tuple(sorted(sizes, reverse=True))


def lasso(
    formula: str,
    data: Any,
    *,
    exposure: Any = None,
    weights: Any = None,
    offset: Any = None,
    counts: Any = None,
    p: float | None = None,
    l1_ratio: float = 1.0,
    penalty: Any = None,
    folds: int | None = 5,
    groups: Any = None,
    whole: bool | list[str] = False,
    scale: str | float = "pooled",
    rng: np.random.Generator | int | None = 0,
    progress: bool | None = None,
    missing: str = "drop",
    invalid: str = "raise",
    threads: int | None = None,
) -> LassoFit:
    """Fit a GLM whose terms, levels and bands are chosen by the lasso.

    Parameters
    ----------
    formula : str
        As in `glm`, and with ``fuse(age)`` for bands. s() and re() terms keep their own penalties.
    p : float, optional
        By default it is estimated once, under a light penalty, and held along the path.
    l1_ratio : float
        From 1, the lasso, to 0, a ridge.
    penalty : float or list of float, optional
        On the scale of half the mean deviance, in units of the mean rate. By default there are 30,
        from the least that leaves every term out.
    folds : int, optional
        For choosing among several penalties. With None the fit is at the smallest.
    groups : str, list of str or array, optional
        Rows that agree in these share a fold.
    whole : bool or list of str
        Terms that are in or out as a whole, not level by level.
    rng : Generator or seed
        Deals the folds.
    progress : bool, optional
        Print a line for each fold. By default only a long run does.

    The other arguments are those of `glm`.
    """
    parsed, p = parse(formula), check_power(p)
    if not parsed.intercept or len(parsed.terms) == len(parsed.tuned):
        raise DataError(
            "The lasso needs an intercept, and a term to select other than s() and re()."
        )
    job: dict[str, Any] = {
        "l1_ratio": check_l1_ratio(l1_ratio),
        "sizes": _sizes(penalty),
        "whole": _whole_terms(parsed, whole),
        "folds": check_count("folds", folds, 2, 1000) if folds is not None else None,
        "seed": int(np.random.default_rng(rng).integers(2**62)),
        "scale": check_scale(scale),
    }
    roles = {"exposure": exposure, "weights": weights, "offset": offset, "counts": counts}
    keys = None if groups is None else group_keys(groups)
    source = read_source(
        data,
        [parsed],
        {"response": parsed.response, **roles},
        p,
        missing=missing,
        invalid=invalid,
        threads=threads,
        keys=keys,
    )
    fit = LassoJob(source=source, formulas={"mean": parsed}, p=p, progress=progress, **job).run()
    assert isinstance(fit, LassoFit)
    return fit
