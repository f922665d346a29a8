"""The records of the models with one dispersion for all rows: the GLM, the GEE and the lasso."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from tweedie.design.sample import Sample
from tweedie.errors import DataError, counted
from tweedie.estimation.problem import Solution
from tweedie.fitted.predictor import Predictor
from tweedie.fitted.record import Record
from tweedie.fitted.state import covariance_from, covariance_state, unpacked
from tweedie.io import envelope
from tweedie_core.arrays import Floats

_PATH = ("path", "coef_path", "units")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GLMRecord(Record):
    title, kind = "Tweedie GLM", "glm"
    stored = Record.stored | {"pearson": float, "scale_name": str, "covariance": str}

    pearson: float
    scale_name: str
    covariance: str
    pooled: float | None = None  # which a model from the first release lacks
    # phi and the log-likelihood; or the way to them; or the reason why there are none. A pickle
    # from the first release may have none of those.
    dispersion: tuple[float, float] | Solution | str | None = None

    @cached_property
    def _maximum(self) -> tuple[float, float]:
        if isinstance(self.dispersion, str):
            raise DataError(self.dispersion)
        if isinstance(self.dispersion, Solution):
            if self.holds_rows:
                self.own_rows()  # which checks that they are unchanged
            return self.dispersion.dispersion()
        if self.dispersion is None:
            raise DataError("This needs the rows of the fit, which a saved model lacks.")
        return self.dispersion

    @property
    def phi(self) -> float:
        return self._maximum[0]

    @property
    def loglik(self) -> float:
        return float(self._maximum[1])

    @property
    def df_resid(self) -> float:
        return self.nobs - self.degrees

    @property
    def scales(self) -> dict[str, float]:
        scales = {}
        if self.df_resid > 0:
            scales = {
                "pearson": self.pearson / self.df_resid,
                "deviance": self.deviance / self.df_resid,
            }
            scales |= {} if self.pooled is None else {"pooled": self.pooled}
        try:
            return scales | {"ml": self.phi}
        except DataError:
            return scales

    @property
    def extra_parameters(self) -> int:
        return int(self.power.estimated) + (self.p != 1)

    def dispersions(self, sample: Sample, unseen: str) -> float:
        return self.phi

    def residual_weights(self, sample: Sample, unseen: str) -> Floats:
        return sample.weight

    def f_scales(self) -> dict[str, float]:
        return {"deviance": self.deviance, "pearson": self.pearson}

    def without_rows(self) -> Self:
        try:
            found: tuple[float, float] | str = self._maximum
        except DataError as error:
            found = str(error)
        return replace(super().for_predicting(), dispersion=found)

    def for_predicting(self) -> Self:
        return replace(super().for_predicting(), dispersion="This model is only to predict.")

    def state(self) -> dict[str, Any]:
        found = self.without_rows().dispersion
        return super().state() | {
            "phi_and_loglik": envelope.pack(found),
            "pooled": envelope.pack(self.pooled),
        }

    @classmethod
    def fields_from(cls, saved: dict[str, Any]) -> dict[str, Any]:
        found = envelope.unpack(saved["phi_and_loglik"])
        if not isinstance(found, str):
            phi, loglik = map(float, found)
            found = phi, loglik
        pooled = envelope.unpack(saved.get("pooled"))
        return super().fields_from(saved) | {
            "dispersion": found,
            "pooled": pooled and float(pooled),
        }

    def variance_ratio(self) -> float | None:
        scales = self.scales
        return scales["pooled"] / scales["ml"] if {"pooled", "ml"} <= scales.keys() else None

    def unit_scale(self, part: str) -> float | None:
        return self.scales.get("ml")

    def facts(self) -> dict[str, str]:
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


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GEERecord(GLMRecord):
    title, kind = "Tweedie GEE", "gee"
    maximises_likelihood = False
    stored = GLMRecord.stored | {
        "structure": str,
        "correlation": int | float | np.ndarray,
        "periods": list,
        "clusters": int,
        "cic": float,
    }

    structure: str
    correlation: Any
    periods: tuple[Any, ...]
    clusters: int
    cic: float
    model_based: Predictor
    sandwich: Predictor | None

    @property
    def qic(self) -> float:
        return self.deviance / self.scale + 2 * self.cic

    @property
    def aic(self) -> float:
        raise DataError("A GEE maximises no likelihood, so it has no AIC. Use qic.")

    def state(self) -> dict[str, Any]:
        other = self.sandwich if self.covariance == "model" else self.model_based
        return super().state() | {"other_covariance": other and covariance_state(other.covariance)}

    @classmethod
    def fields_from(cls, saved: dict[str, Any]) -> dict[str, Any]:
        values = super().fields_from(saved)
        main, other = values["parts"]["mean"], saved["other_covariance"]
        other = other and replace(main, covariance=covariance_from(other, main.layout.columns))
        model_based, robust = (main, other) if values["covariance"] == "model" else (other, main)
        return values | {
            "periods": tuple(values["periods"]),
            "model_based": model_based,
            "sandwich": robust,
        }

    def facts(self) -> dict[str, str]:
        value = (
            "" if np.ndim(self.correlation) or not self.correlation else f", {self.correlation:.4g}"
        )
        return super().facts() | {
            "Correlation": f"{self.structure}{value}, in {counted(self.clusters, 'cluster')}",
            "QIC, CIC": f"{self.qic:,.2f}, {self.cic:,.2f}",
        }


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LassoRecord(GLMRecord):
    title, kind = "Tweedie lasso", "lasso"
    has_tests = False
    stored = GLMRecord.stored | {"penalty": float, "l1_ratio": float}

    penalty: float
    l1_ratio: float
    path: Floats
    coef_path: Floats
    units: Floats  # the size of each column, for plots

    def facts(self) -> dict[str, str]:
        how = (
            "given"
            if np.isnan(self.path[0, 3])
            else f"the best of {len(self.path)} by cross-validation"
        )
        mix = f", with l1_ratio {self.l1_ratio:g}" * (self.l1_ratio < 1)
        return {"Penalty": f"{self.penalty:.4g}, {how}{mix}"} | super().facts()

    def state(self) -> dict[str, Any]:
        return super().state() | {f"_{name}": envelope.pack(getattr(self, name)) for name in _PATH}

    @classmethod
    def fields_from(cls, saved: dict[str, Any]) -> dict[str, Any]:
        arrays = unpacked(saved, {f"_{name}": np.ndarray for name in _PATH})
        return super().fields_from(saved) | dict(zip(_PATH, arrays.values(), strict=True))
