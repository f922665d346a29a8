"""The Tweedie GLM, with p by maximum likelihood (Jørgensen and de Souza 1994)."""

from dataclasses import replace
from typing import Any

from tweedie.design.grouping import group_keys
from tweedie.design.held import Held, as_role
from tweedie.design.inputs import Source
from tweedie.design.layout import check_size
from tweedie.errors import PEARSON, DataError, check_number, check_power, check_scale, counted
from tweedie.formula.grammar import Formula, Variable, parse
from tweedie.frames.arrays import ArrayTable
from tweedie.frames.table import Table
from tweedie.inference.sandwich import check_covariance
from tweedie.models.glm_fit import GLMFit
from tweedie.models.glm_job import GLMJob
from tweedie.models.job import refuse_priors, ridge_by_term


def read_source(
    data: Any, formulas: list[Formula], roles: dict[str, Any], p: float | None, **options: Any
) -> Source:
    """Read the rows, with the counts only if the power gives them a meaning."""
    if roles.get("counts") is None or p is None or 1 < p < 2:
        return Source.read(data, formulas, roles, p=p, **options)
    source = Source.read(data, formulas, roles | {"counts": None}, p=p, **options)
    note = f"The counts play no part at p = {p:g}: the joint likelihood needs 1 < p < 2."
    return replace(source, notes=[*source.notes, note])


def _glm(
    data: Any,
    formula: Formula,
    roles: dict[str, Any],
    *,
    p: float | None,
    link_power: float,
    ridge: Any,
    l1_ratio: float = 0.0,
    scale: str | float = PEARSON,
    covariance: str | None = None,
    groups: Any = None,
    correction: bool = False,
    balance: bool = False,
    progress: bool | None = None,
    **reading: Any,
) -> GLMFit:
    p, scale = check_power(p), check_scale(scale, bool(formula.tuned))
    refuse_priors([formula], "glm", tuned=True)
    link_power = check_number("link_power", link_power, "a number from -10 to 10", -10.001, 10.001)
    penalties = ridge_by_term(ridge, [formula])
    if (penalties or (held := [*formula.tuned, *formula.directions])) and link_power != 0:
        raise DataError(f"{'ridge=' if penalties else formula.label(held[0])} needs the log link.")
    if link_power != 0 and isinstance(as_role(roles.get("offset")), Held):
        raise DataError("A tariff multiplies the rate, so as an offset it needs the log link.")
    if balance and link_power != 0:
        raise DataError("balance=True needs the log link.")
    covariance = check_covariance(covariance, groups is not None, correction)
    keys = None if groups is None else group_keys(groups)
    job = GLMJob(
        source=read_source(data, [formula], roles, p, keys=keys, **reading),
        formulas={"mean": formula},
        p=p,
        ridge=penalties,
        l1_ratio=l1_ratio,
        link_power=link_power,
        scale=scale,
        covariance=covariance,
        correction=correction,
        balance=bool(balance),
        progress=progress,
        sparse=isinstance(data, ArrayTable) and data.sparse is not None,
    )
    return GLMFit(job.run())


def glm_of_columns(table: Table, intercept: bool, roles: dict[str, Any], **options: Any) -> GLMFit:
    """Fit a GLM with one term for each column of a table."""
    names = list(map(str, table.names))
    check_size(len(names), len(names))
    variables = {name: Variable.column(name) for name in names}
    text = f"y ~ {'1 + ' * intercept}{counted(len(names), 'column')}"
    formula = Formula(text, None, intercept, tuple((name,) for name in names), variables)
    matrix = names if isinstance(table, ArrayTable) else None
    return _glm(table, formula, roles, matrix=matrix, **options)


def glm(
    formula: str,
    data: Any,
    *,
    exposure: Any = None,
    weights: Any = None,
    offset: Any = None,
    counts: Any = None,
    p: float | None = None,
    link_power: float = 0.0,
    scale: str | float = PEARSON,
    ridge: float | dict[str, float] | None = None,
    covariance: str | None = None,
    groups: Any = None,
    correction: bool = False,
    balance: bool = False,
    missing: str = "drop",
    invalid: str = "raise",
    threads: int | None = None,
    progress: bool | None = None,
) -> GLMFit:
    """Fit a Tweedie GLM.

    Parameters
    ----------
    formula : str
        Such as ``"amount ~ zone + re(postcode) + log(value) + s(age)"``.
    data : pandas, Polars or Arrow table
    exposure : str or array, optional
        The left side is a total. The model is for total / exposure, with variance
        phi mu^p / exposure.
    weights : str or array, optional
        The left side is already a rate, with variance phi mu^p / weight.
    offset : str, array or Tariff, optional
        Added to the linear predictor. It may be an expression, such as ``"log(discount)"``. A
        tariff's rates are held as they are, and the fit's own tariff then contains its tables.
    counts : str or array, optional
        Claim counts. With them the likelihood is the joint one of amounts and counts.
    p : float, optional
        0, or at least 1. By default it is estimated, and may pass 2 if no amount is zero.
    link_power : float
        The link is mu^link_power, and 0 is the logarithm.
    scale : {"pearson", "pooled", "deviance", "ml"} or float
        The dispersion behind the standard errors. With s() or re() terms the default is "pooled",
        at which their penalties are weighed unless this is a number.
    ridge : dict or float, optional
        Shrinks terms, as in ``{"postcode": 100}``. A level with that much exposure gets about
        half its own experience. A single number applies to all terms.
    covariance : {"model", "robust"}, optional
        Defaults to "model", or with `groups` to "robust".
    groups : str, list of str or array, optional
        Clusters for the robust covariance.
    correction : bool
        Multiply the robust covariance by G / (G - k), for G clusters or rows and k coefficients.
    balance : bool
        Multiply every rate by the factor that makes the fitted total equal the claims. A model with
        re() always has that.
    missing : {"drop", "raise"}
        What to do with a row that has a missing value. Dropping warns.
    invalid : {"raise", "drop"}
        What to do with an impossible row, such as a negative amount.
    threads : int, optional
        Defaults to the cores that the process may use.
    progress : bool, optional
        Print a line on standard error for each step. By default only a long fit does.
    """
    parsed = parse(formula)
    roles = {"exposure": exposure, "weights": weights, "offset": offset, "counts": counts}
    return _glm(
        data,
        parsed,
        {"response": parsed.response, **roles},
        p=p,
        link_power=link_power,
        scale=scale,
        ridge=ridge,
        covariance=covariance,
        groups=groups,
        correction=correction,
        balance=balance,
        missing=missing,
        invalid=invalid,
        threads=threads,
        progress=progress,
    )


def glm_arrays(
    X: Any,
    y: Any,
    *,
    exposure: Any = None,
    weights: Any = None,
    offset: Any = None,
    counts: Any = None,
    p: float | None = None,
    link_power: float = 0.0,
    scale: str | float = "pearson",
    ridge: float | dict[str, float] | None = None,
    covariance: str | None = None,
    groups: Any = None,
    correction: bool = False,
    balance: bool = False,
    missing: str = "drop",
    invalid: str = "raise",
    threads: int | None = None,
    progress: bool | None = None,
) -> GLMFit:
    """Fit a Tweedie GLM to a dense or sparse matrix, taken as given: no intercept is added.

    The coefficients are called x0, x1, ... or, for a data frame, by its columns. The other
    arguments are those of `glm`, with one value per row in place of a column's name.
    """
    names = None
    if hasattr(X, "columns"):
        names = list(map(str, Table(X).names))
        if len(set(names)) < len(names):
            raise DataError("The columns of X must have different names.")
    if y is None:
        raise DataError("y must have one value per row.")
    roles = {"exposure": exposure, "weights": weights, "offset": offset, "counts": counts}
    return glm_of_columns(
        ArrayTable(X, names, kept=True),
        False,
        {"response": y, **roles},
        p=p,
        link_power=link_power,
        scale=scale,
        ridge=ridge,
        covariance=covariance,
        groups=groups,
        correction=correction,
        balance=balance,
        missing=missing,
        invalid=invalid,
        threads=threads,
        progress=progress,
    )
