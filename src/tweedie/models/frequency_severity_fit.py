"""The result of a frequency-severity model, with or without Schulz's (2013) dependence."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from tweedie.design.inputs import spread
from tweedie.fitted.frequency_severity import Dependence, FrequencySeverityRecord
from tweedie.fitted.predictions import new_rows
from tweedie.fitted.predictor import Predictor
from tweedie.models.fit import recorded
from tweedie.models.frequency_severity_job import FrequencySeverityJob
from tweedie.models.varying import VaryingDispersionFit

# Pickles from the first release name it in this module.
__all__ = ["Dependence", "FrequencySeverityFit", "IndependenceTest"]


class IndependenceTest(NamedTuple):
    """The likelihood-ratio test that the count effect is zero, and Wald's beside it."""

    statistic: float
    p_value: float
    z: float
    wald_p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class FrequencySeverityFit(VaryingDispersionFit):
    """A fitted frequency-severity model. See `Fit` for what all models share.

    `coef` and `relativities` are the rate's: the sums of the two parts' coefficients. `p` and
    `predict_phi` complete its Tweedie form. `scale` is the severity model's.

    Attributes
    ----------
    scale_name : {"pearson", "pooled", "deviance", "ml", "given"}
        Which estimate `scale` is.
    """

    _record_type, _job_type = FrequencySeverityRecord, FrequencySeverityJob

    scale_name = recorded("scale_name", str)

    @property
    def _record(self) -> FrequencySeverityRecord:
        return cast(FrequencySeverityRecord, self._run.record)

    @property
    def frequency(self) -> Predictor:
        """The Poisson model, with its own `coef`, `stderr`, `cov` and `relativities`."""
        return self._record.frequency

    @property
    def severity(self) -> Predictor:
        """The gamma model of one claim, likewise, without the count effect."""
        return self._record.severity

    @property
    def coef(self) -> Any:
        """The rate's coefficients, each the sum of the frequency's and the severity's."""
        both = pd.concat([self.frequency.coef, self.severity.coef])
        return both.groupby(level=0, sort=False).sum()

    @property
    def stderr(self) -> Any:
        """Their standard errors, with the two parts as independent."""
        both = pd.concat([self.frequency.stderr, self.severity.stderr]) ** 2
        return both.groupby(level=0, sort=False).sum() ** 0.5

    @property
    def cov(self) -> Any:
        """Their covariance, as a DataFrame."""
        names = self.coef.index
        return sum(
            part.cov.reindex(index=names, columns=names, fill_value=0)
            for part in self._record.rating_parts
        )

    @property
    def shape(self) -> float:
        """The gamma shape of one claim."""
        return self._record.shape

    @property
    def shape_stderr(self) -> float:
        """The standard error of an estimated shape."""
        return self._record.shape_stderr

    @property
    def count_effect(self) -> float:
        """The change in the log of the mean claim for each further claim; 0 under independence."""
        return self._record.effect

    @property
    def count_effect_stderr(self) -> float:
        """Its standard error, in a model with dependent=True."""
        return self._record.dependent().stderr

    def independence_test(self) -> IndependenceTest:
        """Test whether claim size depends on the number of claims."""
        gain, z = self._record.dependent().gain, self.count_effect / self.count_effect_stderr
        return IndependenceTest(gain, float(chdtrc(1, gain)), z, float(chdtrc(1, z * z)))

    def predict_frequency(
        self, data: Any = None, *, unseen: str = "raise", offset: Any = None
    ) -> Any:
        """Return each row's expected claims per unit of exposure."""
        sample = new_rows(self._record, data, False, unseen, None if data is None else 1, offset)
        return spread(sample, self._record.means(sample, unseen)[0])

    def predict_severity(
        self, data: Any = None, *, unseen: str = "raise", exposure: Any = None, offset: Any = None
    ) -> Any:
        """Return each row's expected amount per claim, so that frequency times it is the rate."""
        sample = new_rows(self._record, data, False, unseen, exposure, offset)
        frequency, severity = self._record.means(sample, unseen)
        return spread(
            sample, severity * np.exp(self._record.log_correction(sample.weight * frequency))
        )

    def predict_variance(
        self,
        data: Any = None,
        *,
        total: bool = False,
        unseen: str = "raise",
        exposure: Any = None,
        offset: Any = None,
    ) -> Any:
        """Return the variance of each row's rate over its own exposure, or of its total."""
        sample = new_rows(self._record, data, True, unseen, exposure, offset)
        variance = self._record.total_variances(sample, unseen)
        infinite = np.full(variance.size, np.inf)  # the rate over no exposure
        rate = np.divide(variance, sample.weight**2, infinite, where=sample.weight > 0)
        return spread(sample, variance if total else rate)
