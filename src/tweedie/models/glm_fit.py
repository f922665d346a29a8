"""The result of a GLM: one dispersion for all rows, found when it is first asked for."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from tweedie.design.portfolio import Portfolio
from tweedie.design.sample import Sample
from tweedie.errors import DataError, refitting
from tweedie.estimation import dispersion
from tweedie.estimation.mean import MeanFit
from tweedie.estimation.profile import profile_at
from tweedie.io import envelope
from tweedie.models import hypotheses
from tweedie.models.fit import Fit
from tweedie.models.job import Job
from tweedie_core.arrays import Floats


@dataclass(frozen=True)
class Solution:
    """A mean model with its rows, from which phi can be found when it is first asked for."""

    portfolio: Portfolio
    mean: MeanFit
    joint: bool

    def dispersion(self) -> tuple[float, float]:
        return dispersion.estimate(self.portfolio, self.mean, self.joint)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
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
    """

    title, kind = "Tweedie GLM", "glm"
    _stored = Fit._stored | {"pearson": float, "scale_name": str, "covariance": str}

    pearson: float
    scale_name: str
    covariance: str
    _pooled: float | None = None  # which a model from the first release lacks
    # phi and the log-likelihood; or the way to them; or the reason why there are none. None
    # leaves it to a refit.
    _dispersion: tuple[float, float] | Solution | str | None = None

    @classmethod
    def _job_type(cls) -> type[Job[Any]]:
        from tweedie.models.glm import GLMJob  # which imports this class

        return GLMJob

    @cached_property
    def _maximum(self) -> tuple[float, float]:
        if self._dispersion is None:
            with refitting():
                fit: GLMFit = self._refit_job().run()
            return fit._maximum
        if isinstance(self._dispersion, str):
            raise DataError(self._dispersion)
        if isinstance(self._dispersion, Solution):
            self._refit_job()  # which checks that the rows are unchanged
            return self._dispersion.dispersion()
        return self._dispersion

    @property
    def phi(self) -> float:
        """The maximum-likelihood dispersion. At a fixed p it is computed on first use."""
        return self._maximum[0]

    @property
    def loglik(self) -> float:
        """The exact log-likelihood of the rates, at `phi`."""
        return float(self._maximum[1])

    @property
    def df_resid(self) -> float:
        return self.nobs - self.degrees

    @property
    def scales(self) -> dict[str, float]:
        """The "pearson", "deviance", "pooled" and "ml" estimates, where they exist."""
        scales = {}
        if self.df_resid > 0:
            scales = {
                "pearson": self.pearson / self.df_resid,
                "deviance": self.deviance / self.df_resid,
            }
            scales |= {} if self._pooled is None else {"pooled": self._pooled}
        try:
            return scales | {"ml": self.phi}
        except DataError:
            return scales

    @property
    def _extra_parameters(self) -> int:
        return int(self._power.estimated) + (self.p != 1)

    def _dispersions(self, sample: Sample, unseen: str) -> float:
        return self.phi

    def _residual_weights(self, sample: Sample, unseen: str) -> Floats:
        return sample.weight

    def _f_scales(self) -> dict[str, float]:
        return {"deviance": self.deviance, "pearson": self.pearson}

    def _without_rows(self) -> Self:
        try:
            found: tuple[float, float] | str = self._maximum
        except DataError as error:
            found = str(error)
        return replace(super()._for_predicting(), _dispersion=found)

    def _for_predicting(self) -> Self:
        return replace(super()._for_predicting(), _dispersion="This model is only to predict.")

    def _state(self) -> dict[str, Any]:
        found = self._without_rows()._dispersion
        return super()._state() | {
            "phi_and_loglik": envelope.pack(found),
            "pooled": envelope.pack(self._pooled),
        }

    @classmethod
    def _fields_from(cls, saved: dict[str, Any]) -> dict[str, Any]:
        found = envelope.unpack(saved["phi_and_loglik"])
        if not isinstance(found, str):
            phi, loglik = map(float, found)
            found = phi, loglik
        pooled = envelope.unpack(saved.get("pooled"))
        return super()._fields_from(saved) | {
            "_dispersion": found,
            "_pooled": pooled and float(pooled),
        }

    def _variance_ratio(self) -> float | None:
        scales = self.scales
        return scales["pooled"] / scales["ml"] if {"pooled", "ml"} <= scales.keys() else None

    def _unit_scale(self, part: str) -> float | None:
        return self.scales.get("ml")

    def _facts(self) -> dict[str, str]:
        scales = self.scales
        others = [
            f"{name} {x:,.6g}" for name, x in scales.items() if name not in {self.scale_name, "ml"}
        ]
        facts = (
            {"Dispersion phi": f"{scales['ml']:,.6g}, by maximum likelihood"}
            if "ml" in scales
            else {}
        )
        if np.isfinite(self.scale):
            also = f" ({'; '.join(others)})" if others else ""
            facts["Scale"] = f"{self.scale:,.6g}, {self.scale_name}{also}"
        facts["Standard errors"] = {"model": "from the model, at that scale"}.get(
            self.covariance, f"{self.covariance} sandwich"
        )
        return facts

    def profile(self, powers: Iterable[float] | None = None) -> Any:
        """Return p, phi and loglik at each of some powers, with the coefficients refitted.

        The default is a grid around an estimated p, or from 1.1 to 1.9.
        """
        job, solution = self._refit_job(), self._dispersion
        grid = hypotheses.profile_grid(self, powers)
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
