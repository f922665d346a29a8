"""The record of a model whose dispersion varies between rows, and that of the double GLM."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tweedie.design.sample import Sample
from tweedie.fitted.record import Record
from tweedie_core.arrays import Floats


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VaryingRecord(Record):
    """`covariance` says which estimate `cov` is: "model", "robust" or "clustered"."""

    covariance: str = "model"

    def state(self) -> dict[str, Any]:
        return super().state() | {"covariance": self.covariance}

    @classmethod
    def fields_from(cls, saved: dict[str, Any]) -> dict[str, Any]:
        return super().fields_from(saved) | {"covariance": str(saved.get("covariance", "model"))}

    def facts(self) -> dict[str, str]:
        is_model = self.covariance == "model"
        return {"Standard errors": "from the model" if is_model else f"{self.covariance} sandwich"}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DoubleRecord(VaryingRecord):
    title, kind = "Tweedie double GLM", "double_glm"

    def dispersions(self, sample: Sample, unseen: str) -> Floats:
        part = self.parts["dispersion"]
        return np.exp(part.value(part.design(sample, unseen), None, sample.threads))
