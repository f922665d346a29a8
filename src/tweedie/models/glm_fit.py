"""The result of a GLM: one dispersion for all rows, found when it is first asked for."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from tweedie.estimation.problem import Solution
from tweedie.estimation.profile import profile_at
from tweedie.fitted.one_dispersion import GLMRecord
from tweedie.models import hypotheses
from tweedie.models.fit import Fit, recorded
from tweedie.models.glm_job import GLMJob


@dataclass(frozen=True, eq=False, repr=False)
class GLMFit(Fit):
    """A fitted model with one dispersion for all rows. See `Fit` for the rest.

    Attributes
    ----------
    pearson : float
        Pearson's chi-squared statistic.
    scale_name : {"pearson", "pooled", "deviance", "ml", "given"}
        Which estimate `scale` is.
    covariance : {"model", "robust", "clustered"}
        Which estimate `cov` is.
    df_resid : float
        The residual degrees of freedom, `nobs` less `degrees`.
    """

    _record_type: ClassVar[type[GLMRecord]] = GLMRecord
    _job_type: ClassVar[type[GLMJob]] = GLMJob

    pearson = recorded("pearson", float)
    scale_name = recorded("scale_name", str)
    covariance = recorded("covariance", str)
    df_resid = recorded("df_resid", float)

    @property
    def _record(self) -> GLMRecord:
        return cast(GLMRecord, self._run.record)

    @property
    def phi(self) -> float:
        """The maximum-likelihood dispersion. At a fixed p it is computed on first use."""
        return self._record.phi

    @property
    def loglik(self) -> float:
        """The exact log-likelihood of the rates, at `phi`."""
        return self._record.loglik

    @property
    def scales(self) -> dict[str, float]:
        """The "pearson", "deviance", "pooled" and "ml" estimates, where they exist."""
        return self._record.scales

    def profile(self, powers: Iterable[float] | None = None) -> Any:
        """Return p, phi and loglik at each of some powers, with the coefficients refitted.

        The default is a grid around an estimated p, or from 1.1 to 1.9.
        """
        job, solution = cast(GLMJob, self._run.refit_job()), self._record.dispersion
        grid = hypotheses.profile_grid(self._record, powers)
        with job.working():
            is_ready = isinstance(solution, Solution) and not job.held.get("mean")
            portfolio = solution.portfolio if is_ready else job.portfolio("mean")  # type: ignore[union-attr]
            joint, start = self.likelihood == "joint", job.start("mean", portfolio)
            points = profile_at(
                portfolio, self.link_power, joint, grid, start, job.penalty(portfolio)
            )
        return pd.DataFrame(
            np.column_stack([grid, np.reshape(points, (-1, 2))]), columns=["p", "phi", "loglik"]
        )
