"""The lasso and the elastic net along a path (Friedman, Hastie and Tibshirani 2010), with whole
terms (Yuan and Lin 2006) and fused levels (Tibshirani and others 2005)."""

from dataclasses import dataclass
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd

from tweedie.design.grouping import group_keys
from tweedie.errors import (
    DataError,
    check_count,
    check_l1_ratio,
    check_number,
    check_power,
    check_scale,
)
from tweedie.fitted.one_dispersion import LassoRecord
from tweedie.formula.grammar import Formula, parse
from tweedie.inference.cautions import NO_TESTS
from tweedie.models.fit import recorded
from tweedie.models.glm import read_source
from tweedie.models.glm_fit import GLMFit
from tweedie.models.job import find_term
from tweedie.models.lasso_job import LassoJob
from tweedie.solvers.penalty import Term
from tweedie.terms.kind import Smooth

_COLUMNS = ["penalty", "nonzero", "deviance", "held_out_deviance", "held_out_stderr"]


@dataclass(frozen=True, eq=False, repr=False)
class LassoFit(GLMFit):
    """A GLM under the lasso, at the chosen `penalty`. See `Fit` for the rest.

    Attributes
    ----------
    penalty : float
        The one of the `path` at which the model stands.
    l1_ratio : float
        The share of it that is a lasso. The rest is a ridge.
    """

    _record_type, _job_type = LassoRecord, LassoJob

    penalty = recorded("penalty", float)
    l1_ratio = recorded("l1_ratio", float)

    @property
    def _record(self) -> LassoRecord:
        return cast(LassoRecord, self._run.record)

    @property
    def path(self) -> Any:
        """A row for each `penalty`: its number of `nonzero` coefficients or steps, its `deviance`,
        and the `held_out_deviance`, with the error of its excess over the chosen one's."""
        return pd.DataFrame(self._record.path, columns=_COLUMNS, copy=True).astype({"nonzero": int})

    @property
    def coef_path(self) -> Any:
        """The coefficients at each penalty."""
        index = pd.Index(self._record.path[:, 0], name="penalty")
        return pd.DataFrame(
            self._record.coef_path[:, self._record.main.shown], index, self.coef.index
        )

    def drop1(self) -> NoReturn:
        """A lasso has no tests of terms."""
        raise DataError(NO_TESTS)

    def wald_tests(self) -> NoReturn:
        """A lasso has no tests of terms."""
        raise DataError(NO_TESTS)

    def test_merge(self, factor: str, levels: list[Any]) -> NoReturn:
        """A lasso has no tests of levels."""
        raise DataError(NO_TESTS)


def _whole_terms(formula: Formula, whole: Any) -> tuple[Term, ...]:
    """A spline's columns mean nothing apart, so it is always whole."""
    plain = [
        term for term in formula.terms if not (formula.prior(term) or term in formula.directions)
    ]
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
    balance: bool = False,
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
        "balance": bool(balance),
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
    run = LassoJob(source=source, formulas={"mean": parsed}, p=p, progress=progress, **job).run()
    return LassoFit(run)
