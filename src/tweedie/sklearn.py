"""The GLM as a scikit-learn estimator, and scorers for it."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

import tweedie_core as core
from tweedie.distribution import Tweedie
from tweedie.errors import (
    DataError,
    PerfectFitError,
    RowsError,
    check_l1_ratio,
    check_power,
    counted,
    kind_of,
    refitting,
    require,
    warn,
)
from tweedie.fitted.record import TINY
from tweedie.frames.arrays import ArrayTable
from tweedie.frames.columns import Coded, Times, Unranked, as_numbers, read_column
from tweedie.frames.table import Table
from tweedie.models.fit import run_of
from tweedie.models.glm import glm_of_columns
from tweedie.models.glm_fit import GLMFit
from tweedie.models.job import Run

if not TYPE_CHECKING:
    require("sklearn", "sklearn")
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import make_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

__all__ = ["TweedieRegressor", "deviance_scorer", "log_likelihood_scorer", "mean_deviance"]

_FEW_VALUES = 20_000  # in an array that costs next to nothing to scan, or to keep a copy of


def _is_factor(column: Any) -> bool:
    """Truth values are numbers here, as scikit-learn's own estimators take them."""
    return type(column) in {Coded, Times, Unranked} and not _is_boolean(column)


def _is_boolean(column: Any) -> bool:
    return (
        isinstance(column, Coded) and not column.ordered and set(map(type, column.levels)) == {bool}
    )


def _columns(X: Any) -> dict[str, Any]:
    table = Table(X) if hasattr(X, "columns") else None
    return {str(n): read_column(table.native(str(n)), str(n)) for n in table.names} if table else {}


class _MixedTable(Table):
    """A frame with factors, in which the columns of `numbers` are read as those."""

    def __init__(self, X: Any, numbers: Collection[str]) -> None:
        super().__init__(X)
        self.numbers = numbers

    def native(self, name: str) -> Any:
        values = super().native(name)
        return as_numbers(read_column(values, name), name) if name in self.numbers else values


def _is_clean(values: Any, dimensions: int) -> bool:
    """Whether scikit-learn's checks, which cost as much as a small fit, would leave it as is."""
    if type(values) is not np.ndarray or values.dtype != np.float64 or values.ndim != dimensions:
        return False
    return 0 < values.size <= _FEW_VALUES and bool(np.isfinite(values).all())


def _vector(values: Any, name: str) -> Any:
    if _is_clean(values, 1):
        return values
    return check_array(values, ensure_2d=False, dtype=np.float64, input_name=name)


def _response(y: Any, sample_weight: Any) -> tuple[Any, Any]:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    if (rates := _vector(y, "y")).ndim != 1:
        rates = column_or_1d(rates, warn=True)
    weights = (
        np.full(rates.size, 1.0 if sample_weight is None else sample_weight)
        if np.isscalar(sample_weight) or sample_weight is None
        else _vector(sample_weight, "sample_weight")
    )
    if weights.shape != rates.shape:
        raise ValueError(f"sample_weight has the shape {weights.shape}, and y {rates.shape}.")
    if not weights.any():
        raise ValueError("The sample weights are all zero.")
    return np.where(weights == 0, 0, rates), weights  # a row of weight 0 plays no part


class TweedieRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """A Tweedie GLM. `X` may be an array, a sparse matrix, or a frame with factors.

    Parameters
    ----------
    power : float, optional
        By default it is estimated by maximum likelihood.
    ridge : float or dict, default 0
        As in `tweedie.glm`: in units of sample weight, for all columns or by name.
    l1_ratio : float, default 0
        The share of `ridge` that is a lasso. As in scikit-learn, columns are taken as they are.
    fit_intercept : bool, default True
    link_power : float, default 0
        The link is mu^link_power, and 0 is the logarithm.
    unseen : {"base", "raise"}, default "base"
        What `predict` does with a new level, as cross-validation is bound to meet.
    threads : int, optional

    Attributes
    ----------
    power_, intercept_ : float
    coef_ : ndarray
        One per column of an array, or per level and numeric column of a frame with factors.
    coef_names_ : ndarray
    model_ : tweedie.Fit
        The fit, without its rows.
    """

    l1_ratio = 0.0  # which a pickle from the first release lacks

    def __init__(
        self,
        power: float | None = None,
        *,
        ridge: Any = 0.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        link_power: float = 0.0,
        unseen: str = "base",
        threads: int | None = None,
    ) -> None:
        self.power = power
        self.ridge = ridge
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.link_power = link_power
        self.unseen = unseen
        self.threads = threads

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.positive_only = True
        return tags

    def _table(self, X: Any, reset: bool) -> Table:
        if self._with_factors:
            validate_data(self, X, reset=reset, skip_check_array=True)
            return _MixedTable(X, getattr(self, "_booleans", ()))  # a released pickle has none
        rules = {"accept_sparse": "csr", "dtype": np.float64}
        checked = validate_data(self, X, reset=reset, skip_check_array=_is_clean(X, 2), **rules)
        names = getattr(self, "feature_names_in_", None)
        kept = reset and checked.size <= _FEW_VALUES
        return ArrayTable(checked, None if names is None else list(names), kept)

    def _fit(self, table: Table, roles: dict[str, Any], p: float | None) -> GLMFit:
        ridge = None if type(self.ridge) is float and not self.ridge else self.ridge
        options = {"ridge": ridge, "link_power": self.link_power, "threads": self.threads}
        options["l1_ratio"] = check_l1_ratio(self.l1_ratio)
        # Scaled and one-hot columns are collinear as a matter of course here.
        try:
            with refitting():
                return glm_of_columns(
                    table, self.fit_intercept, roles, p=p, missing="raise", **options
                )
        except RowsError as error:
            raise DataError(error.without_option) from None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit rates `y`, whose variance is phi mu^p / sample_weight."""
        rates, weights = _response(y, sample_weight)
        given = _columns(X)
        self._with_factors = any(map(_is_factor, given.values()))
        self._booleans = [name for name, column in given.items() if _is_boolean(column)]
        table = self._table(X, reset=True)
        if table.rows != rates.size:
            check_consistent_length(X, rates)
        roles = {"response": rates, "weights": weights}
        try:
            fit = self._fit(table, roles, self.power)
        except PerfectFitError:
            warn("The model fits every row exactly, so no power is better than another. Using 1.5.")
            fit = self._fit(table, roles, 1.5)
        whole = run_of(fit).record
        if isinstance(table, ArrayTable) and table.is_copy:  # so phi can wait until it is wanted
            record = replace(whole, source=None)
        else:
            record = whole.without_rows()
        self.model_, main = GLMFit(Run(record)), record.main
        self.__dict__.pop("dispersion_", None)
        columns = main.layout.order[1:]
        self.coef_ = np.where(main.coding.claimless, -np.inf, main.coefficients)[columns]
        self.coef_names_ = main.layout.names[columns]
        self.intercept_, self.power_ = float(main.coefficients[0]), fit.p
        self._weighted = bool((weights != 1).any())
        for note in fit.notes:
            if kind_of(note) == "zero rate":
                warn(note)
        return self

    @cached_property
    def dispersion_(self) -> float:
        """phi by maximum likelihood, or Pearson's scale where there is no such estimate."""
        return self.model_.scales.get("ml", self.model_.scale)

    def predict(self, X: Any) -> Any:
        """Return the expected rate of each row."""
        check_is_fitted(self, "model_")
        return self.model_.predict(self._table(X, reset=False), unseen=self.unseen)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the share of the deviance that the model explains, at its own power."""
        rates, weights = _response(y, sample_weight)
        flat = np.full(rates.size, np.average(rates, weights=weights))
        ours, null = (
            mean_deviance(rates, mean, power=self.power_, sample_weight=weights)
            for mean in (self.predict(X), flat)
        )
        return 1 - ours / null if null else float(ours == 0)


def mean_deviance(y_true: Any, y_pred: Any, *, power: float, sample_weight: Any = None) -> float:
    """Return the weighted mean of the unit deviances."""
    if check_power(power) is None:
        raise DataError("Deviances compare only at one power, so power must be a number.")
    rates, weights = _response(y_true, sample_weight)
    means, used = column_or_1d(y_pred, dtype=np.float64), weights > 0
    check_consistent_length(rates, means)
    if power and (wrong := int(np.count_nonzero(means[used] < 0))):
        raise DataError(
            f"The prediction is negative in {counted(wrong, 'row')}, so has no deviance."
        )
    units = core.unit_deviance(rates, np.maximum(means, TINY) if power else means, power)
    return float(np.average(units[used], weights=weights[used]))


def deviance_scorer(power: float) -> Any:
    """Return a scorer of minus the mean deviance at one power, for any regressor."""
    return make_scorer(mean_deviance, greater_is_better=False, power=power)


class _LogLikelihoodScorer:
    """Scores a `TweedieRegressor`, or a pipeline that ends in one, by its mean exact log density.

    Unlike the deviance, this compares estimators of different powers. Under metadata routing it
    asks for `sample_weight`.
    """

    def __init__(self, alias: bool | str | None = True) -> None:
        self._alias = alias

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Return a scorer that asks for the weights under another name, or not at all."""
        return type(self)(sample_weight)

    def _accept_sample_weight(self) -> bool:
        """A search with several scorers asks each this, where metadata is not routed."""
        return True

    def get_metadata_routing(self) -> Any:
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=self._alias)
        return request

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        model = estimator
        while not isinstance(model, TweedieRegressor):
            if not isinstance(model, Pipeline) and not hasattr(model, "best_estimator_"):
                raise DataError(
                    "This scorer needs a TweedieRegressor. For others, see fit_dispersion."
                )
            model = model[-1] if isinstance(model, Pipeline) else model.best_estimator_
        rates, weights = _response(y, sample_weight)
        used, means = weights > 0, estimator.predict(X)
        if sample_weight is None and model._weighted:
            warn(
                "The model was fitted with sample weights but is scored without, which favours the "
                "wrong power. Call sklearn.set_config(enable_metadata_routing=True), and on the "
                "model set_fit_request(sample_weight=True)."
            )
        means = np.maximum(means, TINY) if model.power_ else means
        law = Tweedie(means[used], model.model_.phi / weights[used], model.power_)
        return float(law.logpdf(rates[used]).mean())

    def __repr__(self) -> str:
        return "log_likelihood_scorer"


log_likelihood_scorer = _LogLikelihoodScorer()
