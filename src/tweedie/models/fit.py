"""The result that every pricing model returns. It hands its record to the functions below it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar, cast

import numpy as np

from tweedie import released
from tweedie.design.inputs import Inputs, Reader, reader_of
from tweedie.design.notes import unused_levels
from tweedie.distribution import Tweedie
from tweedie.errors import DataError, check_power, counted, warn
from tweedie.estimation.power import Power
from tweedie.experience.evaluation import Evaluation
from tweedie.fitted import checks, predictions, state
from tweedie.fitted.network import Network
from tweedie.fitted.record import Record
from tweedie.fitted.totals import Totals
from tweedie.frames.table import in_memory
from tweedie.io import envelope
from tweedie.io.writing import FilePath, write_table
from tweedie.models import hypotheses, reporting
from tweedie.models.job import Job, Run
from tweedie.report import html, pricing, pricing_page
from tweedie.report.document import Summary
from tweedie.selection import interactions
from tweedie.tariff import deployment
from tweedie.tariff.held import HeldPlan
from tweedie.tariff.tariff import Tariff
from tweedie_core.arrays import Floats

Value = TypeVar("Value")


def recorded(name: str, _type: type[Value]) -> Value:
    """Return an attribute of a fit that is its record's."""
    return cast(Value, property(lambda fit: getattr(fit._record, name)))


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted pricing model. It never changes.

    Attributes
    ----------
    balance : float
        The factor on all rates that makes the fitted total that of the claims, or 1.
    converged : bool
        Whether the coefficients, and any estimated power and penalties, settled.
    deviance : float
        The weighted sum of unit deviances of the rates.
    degrees : float
        The number of regression coefficients, or under a penalty their effective number.
    scale : float
        The dispersion behind the standard errors.
    likelihood : {"joint", "marginal"}
        Whether `loglik` is that of amounts and counts, or of amounts alone.
    link_power : float
        The link is mu^link_power, and 0 is the logarithm.
    notes : tuple of str
        What was left out or is doubtful: every warning that the fit gave, and some remarks.
    """

    title: ClassVar[str]
    kind: ClassVar[str]
    _record_type: ClassVar[type[Record]]
    _job_type: ClassVar[type[Job[Any]]]

    _run: Run[Any]

    balance = recorded("balance", float)
    converged = recorded("converged", bool)
    deviance = recorded("deviance", float)
    degrees = recorded("degrees", float)
    scale = recorded("scale", float)
    likelihood = recorded("likelihood", str)
    link_power = recorded("link_power", float)
    notes = recorded("notes", tuple[str, ...])

    def __init_subclass__(cls) -> None:
        if "_record_type" in vars(cls):
            cls.title, cls.kind = cls._record_type.title, cls._record_type.kind

    @property
    def _record(self) -> Record:
        return cast(Record, self._run.record)

    # ---- Estimates ----

    @property
    def formula(self) -> str:
        """The formula as it was given. Those of a model's two parts are joined by a semicolon."""
        return self._record.formula

    @property
    def coef(self) -> Any:
        """The coefficients, as a Series. Base, aliased and claimless levels have none."""
        return self._record.main.coef

    @property
    def stderr(self) -> Any:
        """Their standard errors."""
        return self._record.main.stderr

    @property
    def cov(self) -> Any:
        """Their covariance, as a DataFrame."""
        return self._record.main.cov

    @property
    def aliased(self) -> list[str]:
        """The names of the coefficients that the data cannot give, and of unused levels."""
        parts = self._record.parts.values()
        names = [
            n
            for p in parts
            for n in (*p.layout.names_of(p.coding.aliased), *unused_levels(p.layout))
        ]
        return list(dict.fromkeys(names))

    @property
    def smooths(self) -> Any:
        """A row for each s() or re() term: its effective `degrees`, its `penalty` in units of
        exposure, the `sd` of its effect on the log rate, and the `p_value` of its having none.
        A place() has a row too, with its `range` and the `own_sd` that neighbours do not share."""
        return hypotheses.smooths(self._record)

    @property
    def steps(self) -> Any:
        """For a fit from `search`, a row for each term that it added, in order: the `term` as the
        formula spells it, its `evidence`, the evidence that it `needed`, and the `reason`."""
        return reporting.steps(self._record)

    @property
    def networks(self) -> dict[str, Network]:
        """The network behind each part that has one, with its training `history`."""
        return self._record.networks

    @property
    def p(self) -> float:
        """The variance power, as it was given or estimated."""
        return self._record.power.p

    @property
    def p_stderr(self) -> float:
        """The standard error of an estimated p, from the curvature of its profile likelihood. A
        robust covariance widens it."""
        return self._record.power.error()

    def p_interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the Wald interval for p on log(shape) (Jørgensen and de Souza 1994, section 4),
        or the profile's own where that is far from quadratic."""
        return self._record.power.interval(level)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._record.totals.rows

    @property
    def loglik(self) -> float:
        """The exact log-likelihood of the rates, at the maximum-likelihood dispersion."""
        return self._record.loglik

    @property
    def n_parameters(self) -> float:
        """The number that AIC counts: coefficients, and phi and p where they were estimated."""
        return self._record.n_parameters

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 (`n_parameters` - `loglik`)."""
        return self._record.aic

    def relativities(self, level: float = 0.95) -> Any:
        """Return the rating table: term, level, relativity, lower, upper and exposure.

        A policy's rate is the base rate times the relativity of each term. That of a numeric
        term is per unit, and a curve is tabulated at round values. With re() terms there is a
        column of each level's `credibility`.
        """
        return self._record.relativities(level)

    def tariff(
        self,
        data: Any = None,
        *,
        tolerance: float = 0.005,
        bands: dict[str, list[float]] | None = None,
        base: dict[str, Any] | None = None,
        level: float = 0.95,
        zones: dict[str, int] | None = None,
        places: Any = None,
        rows: int | dict[str, int] | None = None,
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
        zones : mapping, optional
            For some factors, such as that of a place(), how many zones of one relativity their
            levels are grouped in. As with `bands`, the tariff's `error` tells the cost.
        places : data frame, optional
            Further places, in the columns that place() reads. Each gets a row, as does any new
            place in `data`, with the rate that its neighbours give it.
        rows : int or mapping, optional
            The most rows of every table that has bands, or of some by name. Bands are merged where
            that costs least, and the tariff's `error` tells the cost.
        """
        return deployment.tariff(
            self._record, data, tolerance, bands, base, level, zones, places, rows
        )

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
            What a level that the fit has not seen gets: an error, or the base level's rate. A
            factor under a ridge has no base, and gives it the mean of its levels.
        exposure, offset : str, number or array, optional
            Default to the columns that the fit used.
        """
        return predictions.predict(self._record, data, total, unseen, exposure, offset)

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
        return predictions.predict_interval(
            self._record, data, level, total, unseen, exposure, offset
        )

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
        return predictions.distribution(self._record, data, total, unseen, exposure, offset)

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
        return predictions.simulate(self._record, data, size, rng, unseen, exposure, offset)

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
        return checks.residuals_of(self._record, kind, data, rng, unseen, options)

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
        return checks.evaluation_on(self._record, data, p, unseen, options)

    # ---- Tests and output ----

    def profile(self, powers: Iterable[float] | None = None) -> Any:
        """Return the log-likelihood at each of some powers, with all else refitted.

        The default is a grid around an estimated p, or from 1.1 to 1.9.
        """
        return hypotheses.profile(self._run, powers)

    def drop1(self) -> Any:
        """Test each term that no interaction contains, by refitting without it.

        Read `robust_p_value`; `Comparison` explains the columns. Any notes print below the table,
        and are in its `attrs["notes"]`.
        """
        return hypotheses.drop1(self._run)

    def interactions(self, data: Any = None, *, columns: list[str] | None = None) -> Any:
        """Rank the pairs of columns by the evidence that the model lacks a table of them.

        Each row has the `first` and `second` column, and the best `term` to add for them. Its
        `evidence` is its gain in log marginal likelihood. Chance alone takes any of the pairs past
        what is `needed` at most one time in twenty. `sd` is the spread of the table's effects on
        the log rate.

        Parameters
        ----------
        data : data frame, optional
            Defaults to the rows that the fit used.
        columns : list of str, optional
            Defaults to those of the model.
        """
        return interactions.interactions(self._record, data, columns)

    def wald_tests(self) -> Any:
        """Test that all coefficients of each term are zero, from their covariance."""
        return hypotheses.wald_tests(self._record)

    def test_merge(self, factor: str, levels: list[Any]) -> hypotheses.Comparison:
        """Test whether some levels of a factor can share one relativity."""
        return hypotheses.test_merge(self._run, factor, levels)

    def summary(self) -> Summary:
        """Return the fit at a glance, as text that also displays in a notebook."""
        return Summary(pricing.describe(reporting.overview(self._record)))

    def report(
        self, path: FilePath, data: Any = None, *, current: Any = None, unseen: str = "raise"
    ) -> None:
        """Write a self-contained HTML report, with its checks on `data` if that is given.

        `current` adds the comparison with a column of premiums, a tariff or another model, as
        in `Evaluation.against`, whose result will do too. `unseen` is as in `predict`.
        """
        html.check_report_target(path)
        checked = reporting.against_outcomes(
            self._record, self.profile, in_memory(data), current, unseen
        )
        model = reporting.overview(self._record, all_coefficients=True)
        pricing_page.write(model, reporting.term_tests(self._record, self.drop1), checked, path)

    def export(self, path: FilePath, level: float = 0.95) -> None:
        """Write `relativities` as CSV, TSV, xlsx or Parquet, by the path's suffix. They are for
        reading: to rate policies, export `tariff()`."""
        write_table(self.relativities(level), path)
        for omission in reporting.omissions(self._record):
            warn(f"{omission} The file lacks it; fit.tariff().export() has every multiplier.")

    def save(self, path: FilePath) -> None:
        """Write the model as JSON, without its rows, for `tw.load`."""
        envelope.save(path, self.kind, self._record.state())

    # ---- Pickles ----

    def __getstate__(self) -> dict[str, Any]:
        """Rows on a cluster cannot go into a pickle."""
        record, job = self._record, self._run.job
        rows = job.state() if job and record.holds_rows else None
        return state.pickled(record.state()) | {"threads": record.inputs.threads, "job": rows}

    def __setstate__(self, found: dict[str, Any]) -> None:
        if released.is_released(found):
            values, saved = released.fit_fields(found)
            records = {"power": Power, "totals": Totals, "inputs": Inputs}
            values |= {name: record(**values[name]) for name, record in records.items()}
        else:
            values = _fields(self._record_type, envelope.check_pickle(found)["model"])
            values["inputs"] = replace(values["inputs"], threads=found["threads"])
            saved = found["job"]
        job = None
        if saved is not None:
            layouts = [part.layout for part in values["parts"].values()]
            encoders = {name: e for layout in layouts for name, e in layout.encoders.items()}
            job = self._job_type.from_state(saved, encoders, values["inputs"])
        record = self._record_type(**values, source=job.source if job else None)
        vars(self)["_run"] = Run(job.completed(record) if job else record, job)

    def __repr__(self) -> str:
        return f"<{self.title}: {self.formula}, p = {self.p:.4f}, {counted(self.nobs, 'row')}>"

    def __str__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


Result = TypeVar("Result", bound=Fit)


def run_of(fit: Fit) -> Run[Any]:
    return fit._run


@reader_of.register
def _reader(fit: Fit) -> Reader:
    return fit._record.reader


def _fields(kind: type[Record], saved: dict[str, Any]) -> dict[str, Any]:
    values = kind.fields_from(saved)
    if "held" in saved:
        values["inputs"] = replace(values["inputs"], held=HeldPlan.from_state(saved["held"]))
    return values


def from_state(result: type[Result], saved: dict[str, Any]) -> Result:
    fit = result(Run(result._record_type(**_fields(result._record_type, saved))))
    check_power(fit.p)
    with np.errstate(all="ignore"):
        fit.summary()  # which fails if the parts do not fit together
    return fit


def compare(small: Fit, large: Fit) -> hypotheses.Comparison:
    """Compare two models of the same rows (Jørgensen and de Souza 1994, section 4.1).

    The tests need the model with fewer parameters to be a special case of the other, which is
    checked where both still hold their rows. AIC needs no nesting.

    Raises
    ------
    DataError
        If the rows differ, or one likelihood is joint and the other marginal.
    """
    for fit in (small, large):
        if not isinstance(fit, Fit):
            raise DataError(f"compare takes two fitted pricing models, not {type(fit).__name__}.")
    return hypotheses.compare(small._run, large._run)
