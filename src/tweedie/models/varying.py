"""What the results of models whose dispersion varies between rows have in common."""

from dataclasses import dataclass
from typing import Any, cast

from tweedie.design.inputs import spread
from tweedie.fitted.double_glm import VaryingRecord
from tweedie.fitted.predictions import new_rows
from tweedie.models.fit import Fit


@dataclass(frozen=True, eq=False, repr=False)
class VaryingDispersionFit(Fit):
    """A fitted model with a dispersion for each row."""

    @property
    def covariance(self) -> str:
        """Which estimate `cov` is: "model", "robust" or "clustered"."""
        return cast(VaryingRecord, self._record).covariance

    @property
    def phi(self) -> Any:
        """The dispersion of each row that the fit used."""
        return self.predict_phi()

    def predict_phi(self, data: Any = None, *, unseen: str = "raise", offset: Any = None) -> Any:
        """Return each row's dispersion per unit of exposure. Arguments are as in `predict`."""
        sample = new_rows(self._record, data, False, unseen, None, offset)
        return spread(sample, self._record.dispersions(sample, unseen))
