"""A fitted pricing model against outcomes: residuals, deviance and log-likelihood."""

from typing import Any

import numpy as np

import tweedie_core as core
from tweedie.design.sample import Sample
from tweedie.errors import check_choice, counted, warn
from tweedie.frames.columns import Column, read_column
from tweedie.frames.table import Table, in_memory
from tweedie.results import residuals
from tweedie.results.evaluation import Evaluation
from tweedie.results.inputs import spread
from tweedie.results.job import find_term
from tweedie.results.predictions import Predictions
from tweedie_core.arrays import Floats


class Checks(Predictions):
    """The layer of `Fit` that reads rows with their outcomes."""

    def _observed_rows(
        self, data: Any, unseen: str, missing: str = "drop", invalid: str = "raise", **given: Any
    ) -> Sample:
        check_choice("unseen", unseen, ("raise", "base"))
        if data is None:
            return self._own_rows()
        given["response"] = given.pop("y", None)
        if unknown := given.keys() - {"response", "exposure", "weights", "offset", "counts"}:
            raise TypeError(f"unexpected argument {min(unknown)!r}")
        return self._inputs.observed_rows(data, self._variables, self.p, given, missing, invalid)

    def _residuals(self, kind: str, sample: Sample, unseen: str, rng: Any) -> Floats:
        rate, mean = sample.total / sample.weight, self._rates(sample, unseen)
        if kind == "response":
            return rate - mean
        if kind == "quantile":
            law = self._law(sample, unseen)
            return residuals.quantile_residuals(rate, law, rng)
        positive = np.where(mean == 0, 1, mean) if self.p else mean
        unit = residuals.UNIT_RESIDUALS[kind](rate, positive, self.p)
        if self.p:
            unit = np.where(mean == 0, np.where(rate == 0, 0, np.inf), unit)
        return np.asarray(unit * np.sqrt(self._residual_weights(sample, unseen)))

    def _residual_weights(self, sample: Sample, unseen: str) -> Floats:
        return np.asarray(sample.weight / self._dispersions(sample, unseen))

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
        check_choice("kind", kind, residuals.KINDS)
        sample = self._observed_rows(data, unseen, **options)
        values = self._residuals(kind, sample, unseen, rng)
        return values if data is None else np.asarray(spread(sample, values))

    def _unit_deviances(self, sample: Sample, mean: Floats) -> Floats:
        rate, impossible = sample.total / sample.weight, (mean == 0) & (self.p != 0)
        units = core.unit_deviance(rate, mean + impossible, self.p, threads=sample.threads)
        units[impossible] = np.where(rate[impossible] == 0, 0, np.inf)
        return units

    def _deviance(self, sample: Sample) -> float:
        return float(self._unit_deviances(sample, self._rates(sample, "raise")) @ sample.weight)

    def _log_densities(self, sample: Sample, unseen: str) -> Floats:
        law, rate = self._law(sample, unseen), sample.total / sample.weight
        joint = self.likelihood == "joint"
        return np.asarray(law.joint_logpdf(rate, sample.counts) if joint else law.logpdf(rate))  # type: ignore[arg-type]

    def evaluate(self, data: Any = None, *, unseen: str = "raise", **options: Any) -> Evaluation:
        """Return deviance, log-likelihood, actual against expected, lift and Gini on some rows.

        Parameters
        ----------
        data : data frame, optional
            Usually held-out rows. Defaults to those that the fit used.
        unseen : {"raise", "base"}
        **options
            `missing` and `invalid` as in `glm`; and `y`, `exposure`, `weights`, `offset` and
            `counts` where they are not the columns that the fit used.
        """
        data = in_memory(data)
        sample = self._observed_rows(data, unseen, **options)
        mean = self._rates(sample, unseen)
        units = self._unit_deviances(sample, mean)
        if lost := int(np.count_nonzero(np.isinf(units))):
            warn(
                f"The deviance is infinite: claims in {counted(lost, 'row')} that the model "
                "rates at 0."
            )

        def column(name: str) -> Column:
            if data is None:
                return sample.values[find_term(name, [(known,) for known in sample.values])[0]]
            values = read_column(Table(data).native(name), name)
            return values if sample.kept is None else values[sample.kept]

        def loglik() -> float:
            return float(self._log_densities(sample, unseen).sum())

        deviance = float(sample.weight @ units)
        return Evaluation(mean.size, deviance, loglik, sample.total, sample.weight, mean, column)
