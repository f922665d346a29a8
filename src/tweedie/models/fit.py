"""The result that every pricing model returns. The work is done by the modules beside it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from tweedie import released
from tweedie.design.coding import Coding
from tweedie.design.inputs import Inputs
from tweedie.design.notes import unused_levels
from tweedie.design.sample import Sample
from tweedie.distribution import Tweedie
from tweedie.errors import DataError, check_power, check_threads, counted, warn
from tweedie.estimation.power import Power
from tweedie.experience.evaluation import Evaluation
from tweedie.fitted import checks, predictions, simulation, state
from tweedie.fitted.network import Network
from tweedie.fitted.predictor import Predictor
from tweedie.fitted.relativities import rating_table
from tweedie.fitted.totals import Totals
from tweedie.formula.grammar import Variable
from tweedie.frames.table import in_memory
from tweedie.io import envelope
from tweedie.io.writing import FilePath, write_table
from tweedie.models import hypotheses, reporting
from tweedie.models.job import Job, Retraining
from tweedie.report import html, pricing, pricing_page
from tweedie.report.document import Summary
from tweedie.tariff import deployment
from tweedie.tariff.tariff import Tariff
from tweedie_core.arrays import Floats

_POWER = {
    "p": float,
    "estimated": bool,
    "stderr": float | None,
    "compound": bool,
    "roots": np.ndarray | None,
}
_TOTALS = {"rows": int, "claim_rows": int} | dict.fromkeys(
    ("exposure", "amount", "square", "claims"), float
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """A fitted pricing model. It never changes.

    Attributes
    ----------
    converged : bool
    deviance : float
        The weighted sum of unit deviances of the rates.
    degrees : float
        The number of regression coefficients, or under a penalty their effective number.
    scale : float
        The dispersion behind the standard errors.
    likelihood : {"joint", "marginal"}
        Whether `loglik` is that of amounts and counts, or of amounts alone.
    link_power : float
    notes : tuple of str
        What was left out or is doubtful: every warning that the fit gave.
    """

    title: ClassVar[str]
    kind: ClassVar[str]
    _maximises_likelihood: ClassVar[bool] = True
    _has_tests: ClassVar[bool] = True
    # The attributes that a saved model holds under their own names, with their types.
    _stored: ClassVar[dict[str, Any]] = {
        "converged": bool,
        "deviance": float,
        "degrees": float,
        "scale": float,
        "likelihood": str,
        "link_power": float,
        "notes": list,
    }

    converged: bool
    deviance: float
    degrees: float
    scale: float = 1.0
    likelihood: str
    link_power: float = 0.0
    notes: tuple[str, ...]
    _parts: dict[str, Predictor]
    _power: Power
    _totals: Totals
    _inputs: Inputs
    _loglik: float | None = None
    _job: Job[Any] | None = None  # a loaded model has none
    _retraining: Retraining | None = None  # a network has this instead

    # ---- Estimates ----

    @property
    def formula(self) -> str:
        return "; ".join(part.layout.formula.text for part in self._parts.values())

    @property
    def coef(self) -> Any:
        """The coefficients, as a Series. Base, aliased and claimless levels have none."""
        return self._main.coef

    @property
    def stderr(self) -> Any:
        """Their standard errors."""
        return self._main.stderr

    @property
    def cov(self) -> Any:
        """Their covariance, as a DataFrame."""
        return self._main.cov

    @property
    def aliased(self) -> list[str]:
        """The names of the coefficients that the data cannot give, and of unused levels."""
        parts = self._parts.values()
        names = [
            n
            for p in parts
            for n in (*p.layout.names_of(p.coding.aliased), *unused_levels(p.layout))
        ]
        return list(dict.fromkeys(names))

    @property
    def smooths(self) -> Any:
        """A row for each s() or re() term: its effective `degrees`, its `penalty` in units of
        exposure, the `sd` of its effect on the log rate, and the `p_value` of its having none."""
        return hypotheses.smooths(self)

    @property
    def networks(self) -> dict[str, Network]:
        """The network behind each part that has one, with its training `history`."""
        return {name: part.network for name, part in self._parts.items() if part.network}

    @property
    def p(self) -> float:
        return self._power.p

    @property
    def p_stderr(self) -> float:
        """The standard error of an estimated p, from the curvature of its profile likelihood. A
        robust covariance widens it."""
        return self._power.error()

    def p_interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the Wald interval for p on log(shape) (Jørgensen and de Souza 1994, section 4),
        or the profile's own where that is far from quadratic."""
        return self._power.interval(level)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._totals.rows

    @property
    def loglik(self) -> float:
        """The exact log-likelihood of the rates, at the maximum-likelihood dispersion."""
        assert self._loglik is not None
        return self._loglik

    @property
    def n_parameters(self) -> float:
        """The number that AIC counts: coefficients, and phi and p where they were estimated."""
        return self.degrees + self._extra_parameters

    @property
    def aic(self) -> float:
        return 2 * (self.n_parameters - self.loglik)

    def relativities(self, level: float = 0.95) -> Any:
        """Return the rating table: term, level, relativity, lower, upper and exposure.

        A policy's rate is the base rate times the relativity of each term. That of a numeric
        term is per unit, and a curve is tabulated at round values. With re() terms there is a
        column of each level's `credibility`.
        """
        if self.link_power != 0:
            raise DataError("Only the log link gives a multiplicative tariff. Read coef instead.")
        return rating_table(self._rating_parts, level)

    def tariff(
        self,
        data: Any = None,
        *,
        tolerance: float = 0.005,
        bands: dict[str, list[float]] | None = None,
        base: dict[str, Any] | None = None,
        level: float = 0.95,
    ) -> Tariff:
        """Return lookup tables that give the model's rates without it.

        Parameters
        ----------
        data : data frame, optional
            The policies whose exposures it shows and whose range it covers. Defaults to the fit's.
        tolerance : float
            The most that bands may move any policy's rate, as a fraction.
        bands : mapping, optional
            For some numeric columns, the values at which bands of your own start. The tolerance
            then no longer holds, and the tariff's `error` tells how far it is from the model.
        base : mapping, optional
            For some columns, the value with a relativity of 1. By default that is a factor's base
            level, or a number's median.
        level : float
            Of the intervals.
        """
        return deployment.tariff(self, data, tolerance, bands, base, level)

    # ---- Predictions and checks ----

    def predict(
        self,
        data: Any = None,
        *,
        total: bool = False,
        unseen: str = "raise",
        exposure: Any = None,
        offset: Any = None,
    ) -> Any:
        """Return the expected rate of each row, as a NumPy array or a lazy Dask Series.

        Parameters
        ----------
        data : data frame, optional
            Defaults to the rows that the fit used. A row with a missing value gets NaN, with a
            warning.
        total : bool
            Multiply by the exposure, or by the weights.
        unseen : {"raise", "base"}
            What a level that the fit has not seen gets: an error, or the base level's rate.
        exposure, offset : str, number or array, optional
            Default to the columns that the fit used.
        """
        return predictions.predict(self, data, total, unseen, exposure, offset)

    def predict_interval(
        self,
        data: Any = None,
        level: float = 0.95,
        *,
        total: bool = False,
        unseen: str = "raise",
        exposure: Any = None,
        offset: Any = None,
    ) -> Any:
        """Return prediction, lower, upper and stderr_link: a confidence interval for each mean.

        For the spread of the claims themselves, see `distribution`. Arguments are as in `predict`.
        """
        return predictions.predict_interval(self, data, level, total, unseen, exposure, offset)

    def distribution(
        self,
        data: Any = None,
        *,
        total: bool = False,
        unseen: str = "raise",
        exposure: Any = None,
        offset: Any = None,
    ) -> Tweedie:
        """Return the law of each row's rate over its own exposure, or with `total` of its amount.

        The parameters are taken as known. Arguments are as in `predict`.
        """
        return predictions.distribution(self, data, total, unseen, exposure, offset)

    def simulate(
        self,
        data: Any = None,
        size: int = 1000,
        rng: np.random.Generator | int | None = None,
        *,
        unseen: str = "raise",
        exposure: Any = None,
        offset: Any = None,
    ) -> Floats:
        """Return `size` draws of the portfolio's total amount, with the parameters as known."""
        return predictions.simulate(self, data, size, rng, unseen, exposure, offset)

    def residuals(
        self,
        kind: str = "deviance",
        data: Any = None,
        *,
        rng: np.random.Generator | int | None = 0,
        unseen: str = "raise",
        **options: Any,
    ) -> Floats:
        """Return a residual of the rate for each row that the fit used, or each row of `data`.

        Parameters
        ----------
        kind : {"deviance", "response", "pearson", "anscombe", "quantile"}
            Quantile residuals are standard normal if the model is right. As in R, the others are
            not divided by a constant dispersion; they are by one that varies between rows.
        data : data frame, optional
            Rows that cannot be used get NaN.
        rng : Generator or seed
            Places the quantile residuals of zeros within the mass at zero.
        **options
            As in `evaluate`.
        """
        return checks.residuals_of(self, kind, data, rng, unseen, options)

    def evaluate(
        self, data: Any = None, *, p: float | None = None, unseen: str = "raise", **options: Any
    ) -> Evaluation:
        """Return deviance, log-likelihood, actual against expected, lift and Gini on some rows.

        Parameters
        ----------
        data : data frame, optional
            Usually held-out rows. Defaults to those that the fit used.
        p : float, optional
            The power of the deviance, by default the model's. To compare models, give all one.
        unseen : {"raise", "base"}
        **options
            `missing` and `invalid` as in `glm`; and `y`, `exposure`, `weights`, `offset` and
            `counts` where they are not the columns that the fit used.
        """
        return checks.evaluate(self, data, p, unseen, options)

    # ---- Tests and output ----

    def profile(self, powers: Iterable[float] | None = None) -> Any:
        """Return the log-likelihood at each of some powers, with all else refitted.

        The default is a grid around an estimated p, or from 1.1 to 1.9.
        """
        return hypotheses.profile(self, powers)

    def drop1(self) -> Any:
        """Test each term that no interaction contains, by refitting without it.

        Read `robust_p_value`; `Comparison` explains the columns. Any notes print below the table,
        and are in its `attrs["notes"]`.
        """
        return hypotheses.drop1(self)

    def wald_tests(self) -> Any:
        """Test that all coefficients of each term are zero, from their covariance."""
        return hypotheses.wald_tests(self)

    def test_merge(self, factor: str, levels: list[Any]) -> "hypotheses.Comparison":
        """Test whether some levels of a factor can share one relativity."""
        return hypotheses.test_merge(self, factor, levels)

    def summary(self) -> Summary:
        """Return the fit at a glance, as text that also displays in a notebook."""
        return Summary(pricing.describe(reporting.overview(self)))

    def report(
        self, path: FilePath, data: Any = None, *, current: Any = None, unseen: str = "raise"
    ) -> None:
        """Write a self-contained HTML report, with its checks on `data` if that is given.

        `current` adds the comparison with a column of premiums, a tariff or another model, as
        in `Evaluation.against`, whose result will do too. `unseen` is as in `predict`.
        """
        html.check_report_target(path)
        checked = reporting.against_outcomes(self, in_memory(data), current, unseen)
        model = reporting.overview(self, all_coefficients=True)
        pricing_page.write(model, reporting.term_tests(self), checked, path)

    def export(self, path: FilePath, level: float = 0.95) -> None:
        """Write `relativities` as CSV, TSV, xlsx or Parquet, by the path's suffix. They are for
        reading: to rate policies, export `tariff()`."""
        write_table(self.relativities(level), path)
        for omission in reporting.omissions(self):
            warn(f"{omission} The file lacks it; fit.tariff().export() has every multiplier.")

    def save(self, path: FilePath) -> None:
        """Write the model as JSON, without its rows, for `tw.load`."""
        envelope.save(path, self.kind, self._state())

    # ---- What a model may define for itself ----

    @classmethod
    def _job_type(cls) -> type[Job[Any]]:
        raise NotImplementedError

    @property
    def _rating_parts(self) -> list[Predictor]:
        """The independent predictors whose sum is the rate's."""
        return [self._main]

    @property
    def _extra_parameters(self) -> int:
        return int(self._power.estimated)

    @property
    def _count_effect(self) -> float | None:
        """That of a model in which a row's rate depends on its exposure."""
        return None

    def _predictor(self, sample: Sample, unseen: str) -> tuple[Floats, Any]:
        """Return the rate's linear predictor, and a mask of rows whose rate is 0 or None."""
        eta, claimless = sample.offset, None
        for part in self._rating_parts:
            design = part.design(sample, unseen)
            eta = part.value(design, eta, sample.threads)
            if (marked := part.is_claimless(design, sample.threads)) is not None:
                claimless = marked if claimless is None else marked | claimless
        assert eta is not None
        return eta, claimless

    def _predictor_variance(self, sample: Sample, unseen: str) -> Floats:
        parts = self._rating_parts
        return sum(
            (p.variance(p.design(sample, unseen), sample.threads) for p in parts), np.zeros(())
        )

    def _dispersions(self, sample: Sample, unseen: str) -> Any:
        """Return phi for each row, or one for all."""
        raise NotImplementedError

    def _residual_weights(self, sample: Sample, unseen: str) -> Floats:
        return np.asarray(sample.weight / self._dispersions(sample, unseen))

    def _residuals(self, kind: str, sample: Sample, unseen: str, rng: Any, mean: Floats) -> Floats:
        return checks.rate_residuals(self, kind, sample, unseen, rng, mean)

    def _log_densities(self, sample: Sample, unseen: str) -> Floats:
        return checks.log_densities(self, sample, unseen)

    def _simulate(self, sample: Sample, unseen: str, size: int, rng: np.random.Generator) -> Floats:
        threads = check_threads(self._inputs.threads)
        return simulation.totals(
            predictions.law_of(self, sample, unseen, total=True), size, rng, threads
        )

    def _facts(self) -> dict[str, str]:
        """Return the summary's lines that are particular to this model."""
        return {}

    def _variance_ratio(self) -> float | None:
        """Return how many times more the scores vary than the likelihood assumes, if known."""
        return None

    def _unit_scale(self, part: str) -> float | None:
        """Return the dispersion that turns a part's deviance into twice its log-likelihood."""
        return 1.0

    def _tested_parts(self) -> dict[str, tuple[Coding, Floats]]:
        """Return the columns and coefficients of each linear predictor."""
        return {name: (part.coding, part.coefficients) for name, part in self._parts.items()}

    def _against(self, small: "Fit") -> "hypotheses.Comparison":
        """Test a smaller model, if this one maximises no likelihood."""
        raise NotImplementedError

    def _f_scales(self) -> dict[str, float]:
        """Return the statistics that an F test divides by, if the model has one dispersion."""
        return {}

    # ---- The rows and the saved state ----

    @property
    def _main(self) -> Predictor:
        return self._parts["mean"]

    @cached_property
    def _variables(self) -> list[Variable]:
        layouts = [part.inputs.layout for part in self._parts.values()]
        return list(
            {n: v for layout in layouts for n, v in layout.formula.variables.items()}.values()
        )

    @cached_property
    def _levels(self) -> dict[str, list[Any]]:
        """The known values of each column that is read as codes."""
        layouts = [part.inputs.layout for part in self._parts.values()]
        encoders = (e for layout in layouts for e in layout.encoders.values() if not e.is_numeric)
        return {e.variable.expression.text: [*(e.merged or e.levels or [])] for e in encoders}

    @cached_property
    def _empty_levels(self) -> list[str]:
        return [name for name, levels in self._levels.items() if "" in levels]

    def _without_rows(self) -> Self:
        return self._for_predicting()

    def _for_predicting(self) -> Self:
        parts = {name: replace(x, usage=x.usage.detached()) for name, x in self._parts.items()}
        return replace(self, _job=None, _retraining=None, _parts=parts)

    @property
    def _holds_rows(self) -> bool:
        return self._job is not None and self._job.source.samples.is_local

    def _own_rows(self) -> Sample:
        if self._job is None or not self._holds_rows:
            raise DataError("This model does not hold its rows here. Pass the data.")
        sample: Sample = self._job.source.samples.items[0]
        sample.check_unchanged()
        return sample

    def _refit_job(self) -> Job[Any]:
        if self._job is None:
            raise DataError(
                "This needs the rows of the fit, which a saved model or a network lacks."
            )
        if self._holds_rows:
            self._own_rows()
        return self._job

    def _state(self) -> dict[str, Any]:
        return {
            **state.packed(self, tuple(self._stored)),
            "parts": [[name, part._state()] for name, part in self._parts.items()],
            "power": state.packed(self._power, tuple(_POWER)),
            "totals": state.packed(self._totals, tuple(_TOTALS)),
            "inputs": state.packed(self._inputs, ("roles", "matrix")),
            "loglik": envelope.pack(self._loglik),
        }

    @classmethod
    def _fields_from(cls, saved: dict[str, Any]) -> dict[str, Any]:
        values = state.unpacked(saved, cls._stored)
        power = {name: kind for name, kind in _POWER.items() if name in saved["power"]}
        return values | {
            "notes": tuple(map(str, values["notes"])),
            "_parts": {name: Predictor._from_state(part) for name, part in saved["parts"]},
            "_power": Power(**state.unpacked(saved["power"], power)),
            "_totals": Totals(**state.unpacked(saved["totals"], _TOTALS)),
            "_inputs": Inputs(
                **state.unpacked(saved["inputs"], {"roles": dict, "matrix": list | None})
            ),
            "_loglik": state.unpacked(saved, {"loglik": float | None})["loglik"],
        }

    @classmethod
    def _from_state(cls, saved: dict[str, Any]) -> "Fit":
        fit = cls(**cls._fields_from(saved))
        check_power(fit.p)
        with np.errstate(all="ignore"):
            fit.summary()  # which fails if the parts do not fit together
        return fit

    def __getstate__(self) -> dict[str, Any]:
        """Rows on a cluster cannot go into a pickle."""
        job = self._job.state() if self._job and self._holds_rows else None
        return state.pickled(self._state()) | {"threads": self._inputs.threads, "job": job}

    def __setstate__(self, found: dict[str, Any]) -> None:
        if released.is_released(found):
            values, job = released.fit_fields(found)
            records = {"_power": Power, "_totals": Totals, "_inputs": Inputs}
            values |= {name: record(**values[name]) for name, record in records.items()}
        else:
            values, job = self._fields_from(envelope.check_pickle(found)["model"]), found["job"]
            values["_inputs"] = replace(values["_inputs"], threads=found["threads"])
        if job is not None:
            layouts = [part.layout for part in values["_parts"].values()]
            encoders = {name: e for layout in layouts for name, e in layout.encoders.items()}
            values["_job"] = self._job_type().from_state(job, encoders, values["_inputs"])
        vars(self).update(vars(type(self)(**values)))

    def __repr__(self) -> str:
        return f"<{self.title}: {self.formula}, p = {self.p:.4f}, {counted(self.nobs, 'row')}>"

    def __str__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
