"""What the results of models whose dispersion varies between rows have in common."""

from dataclasses import dataclass
from typing import Any

from tweedie.design.inputs import spread
from tweedie.fitted.predictions import new_rows
from tweedie.models.fit import Fit, recorded


@dataclass(frozen=True, eq=False, repr=False)
class VaryingDispersionFit(Fit):
    """`covariance` says which estimate `cov` is: "model", "robust" or "clustered"."""

    covariance = recorded("covariance", str)

    @property
    def phi(self) -> Any:
        """The dispersion of each row that the fit used."""
        return self.predict_phi()

    def predict_phi(self, data: Any = None, *, unseen: str = "raise", offset: Any = None) -> Any:
        """Return each row's dispersion per unit of exposure. Arguments are as in `predict`."""
        sample = new_rows(self._record, data, False, unseen, None, offset)
        return spread(sample, self._record.dispersions(sample, unseen))
