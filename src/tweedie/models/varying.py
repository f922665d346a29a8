"""What the models whose dispersion varies between rows have in common."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from tweedie.design.inputs import spread
from tweedie.fitted.checks import deviance_of
from tweedie.fitted.predictions import new_rows
from tweedie.models.fit import Fit
from tweedie.models.job import Job


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VaryingDispersionFit(Fit):
    """`covariance` says which estimate `cov` is: "model", "robust" or "clustered"."""

    covariance: str = "model"

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"covariance": self.covariance}

    @classmethod
    def _fields_from(cls, saved: dict[str, Any]) -> dict[str, Any]:
        return super()._fields_from(saved) | {"covariance": str(saved.get("covariance", "model"))}

    def _facts(self) -> dict[str, str]:
        is_model = self.covariance == "model"
        return {"Standard errors": "from the model" if is_model else f"{self.covariance} sandwich"}

    @property
    def phi(self) -> Any:
        """The dispersion of each row that the fit used."""
        return self.predict_phi()

    def predict_phi(self, data: Any = None, *, unseen: str = "raise", offset: Any = None) -> Any:
        """Return each row's dispersion per unit of exposure. Arguments are as in `predict`."""
        sample = new_rows(self, data, False, unseen, None, offset)
        return spread(sample, self._dispersions(sample, unseen))

    def _completed(self, job: Job[Self]) -> Self:
        """Return the result with its deviance, which takes the finished model to compute."""
        with np.errstate(all="ignore"):
            return replace(self, deviance=job.source.samples.total(deviance_of, self), _job=job)
