"""The plain record of a fitted pricing model. It has no job, and so can refit nothing."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from tweedie.design.coding import Coding
from tweedie.design.inputs import Inputs, Reader, Source
from tweedie.design.sample import Sample
from tweedie.distribution import Tweedie
from tweedie.errors import DataError, check_threads, counted, warn
from tweedie.estimation.links import inverse_link
from tweedie.estimation.power import Power
from tweedie.fitted import residuals, simulation
from tweedie.fitted.network import Network
from tweedie.fitted.predictor import Predictor
from tweedie.fitted.relativities import rating_table
from tweedie.fitted.state import packed, steps_from, unpacked
from tweedie.fitted.totals import Totals
from tweedie.io import envelope
from tweedie_core.arrays import Floats

# Stands for a rate of 0 where a distribution needs a positive mean.
TINY = 1e-300
_POWER = {
    "p": float,
    "estimated": bool,
    "stderr": float | None,
    "compound": bool,
    "roots": np.ndarray | None,
}
_TOTALS = {"rows": int, "claim_rows": int} | dict.fromkeys(
    ("exposure", "amount", "square", "claims"), float
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Record:
    """`Fit` describes the figures. `maximum` is the log-likelihood, where it comes with the fit."""

    title: ClassVar[str]
    kind: ClassVar[str]
    maximises_likelihood: ClassVar[bool] = True
    has_tests: ClassVar[bool] = True
    # The attributes that a saved model holds under their own names, with their types.
    stored: ClassVar[dict[str, Any]] = {
        "converged": bool,
        "deviance": float,
        "degrees": float,
        "scale": float,
        "likelihood": str,
        "link_power": float,
        "notes": list,
    }

    converged: bool
    deviance: float
    degrees: float
    scale: float = 1.0
    likelihood: str
    link_power: float = 0.0
    balance: float = 1.0  # the factor that made the total premium that of the claims
    notes: tuple[str, ...]
    parts: dict[str, Predictor]
    power: Power
    totals: Totals
    inputs: Inputs
    maximum: float | None = None
    source: Source | None = None  # the rows, which a loaded model or a network lacks
    steps: list[dict[str, Any]] | None = None  # of the search that chose its terms, if one did

    @property
    def main(self) -> Predictor:
        return self.parts["mean"]

    @property
    def formula(self) -> str:
        return "; ".join(part.layout.formula.text for part in self.parts.values())

    @property
    def networks(self) -> dict[str, Network]:
        return {name: part.network for name, part in self.parts.items() if part.network}

    @property
    def p(self) -> float:
        return self.power.p

    @property
    def nobs(self) -> int:
        return self.totals.rows

    @property
    def loglik(self) -> float:
        assert self.maximum is not None
        return self.maximum

    @property
    def n_parameters(self) -> float:
        return self.degrees + self.extra_parameters

    @property
    def aic(self) -> float:
        return 2 * (self.n_parameters - self.loglik)

    def relativities(self, level: float = 0.95) -> Any:
        if self.link_power != 0:
            raise DataError("Only the log link gives a multiplicative tariff. Read coef instead.")
        return rating_table(self.rating_parts, level)

    # ---- What a model may define for itself ----

    @property
    def rating_parts(self) -> list[Predictor]:
        """The independent predictors whose sum is the rate's."""
        return [self.main]

    @property
    def extra_parameters(self) -> int:
        return int(self.power.estimated)

    @property
    def count_effect(self) -> float | None:
        """That of a model in which a row's rate depends on its exposure."""
        return None

    def predictor(self, sample: Sample, unseen: str) -> tuple[Floats, Any]:
        """Return the rate's linear predictor, and a mask of rows whose rate is 0 or None."""
        eta, claimless = sample.offset, None
        for part in self.rating_parts:
            design = part.design(sample, unseen)
            eta = part.value(design, eta, sample.threads)
            if (marked := part.is_claimless(design, sample.threads)) is not None:
                claimless = marked if claimless is None else marked | claimless
        assert eta is not None
        return eta, claimless

    def predictor_variance(self, sample: Sample, unseen: str) -> Floats:
        parts = self.rating_parts
        return sum(
            (p.variance(p.design(sample, unseen), sample.threads) for p in parts), np.zeros(())
        )

    def dispersions(self, sample: Sample, unseen: str) -> Any:
        """Return phi for each row, or one for all."""
        raise NotImplementedError

    def residual_weights(self, sample: Sample, unseen: str) -> Floats:
        return np.asarray(sample.weight / self.dispersions(sample, unseen))

    def rates(self, sample: Sample, unseen: str) -> Floats:
        eta, claimless = self.predictor(sample, unseen)
        rates = inverse_link(eta, self.link_power)
        if claimless is not None:
            rates[claimless] = 0
        if self.link_power != 0 and self.p != 0:
            rates[rates < 0] = np.nan
        if not np.isfinite(rates.max(initial=0)):
            count = int(np.count_nonzero(~np.isfinite(rates)))
            warn(f"The rate is out of range for {counted(count, 'row')}, far from the fitted data.")
        return rates

    def law(
        self, sample: Sample, unseen: str, rates: Floats | None = None, total: bool = False
    ) -> Tweedie:
        """Return the law of each row. `rates` spares their computation."""
        mean, weight = self.rates(sample, unseen) if rates is None else rates, sample.weight
        if not total and not weight.all():
            warn("A row with zero exposure has no rate, so its distribution is NaN.")
        volume = np.where(weight > 0, weight, 1 if total else np.nan)
        phi = self.dispersions(sample, unseen) * (volume ** (1 - self.p) if total else 1 / volume)
        mean = np.where(np.isinf(mean), np.nan, mean * weight if total else mean)
        mean = mean if self.p == 0 else np.maximum(mean, TINY)
        return Tweedie(mean, phi, self.p, threads=self.inputs.threads)

    def residuals(self, kind: str, sample: Sample, unseen: str, rng: Any, mean: Floats) -> Floats:
        rate = sample.total / sample.weight
        if kind == "response":
            return rate - mean
        if kind == "quantile":
            law = self.law(sample, unseen, mean)
            return residuals.quantile_residuals(rate, law, rng)
        positive = np.where(mean == 0, 1, mean) if self.p else mean
        unit = residuals.UNIT_RESIDUALS[kind](rate, positive, self.p)
        if self.p:
            unit = np.where(mean == 0, np.where(rate == 0, 0, np.inf), unit)
        return np.asarray(unit * np.sqrt(self.residual_weights(sample, unseen)))

    def log_densities(self, sample: Sample, unseen: str) -> Floats:
        law, rate = self.law(sample, unseen), sample.total / sample.weight
        joint = self.likelihood == "joint"
        return np.asarray(law.joint_logpdf(rate, sample.counts) if joint else law.logpdf(rate))  # type: ignore[arg-type]

    def simulate(self, sample: Sample, unseen: str, size: int, rng: np.random.Generator) -> Floats:
        threads = check_threads(self.inputs.threads)
        return simulation.totals(self.law(sample, unseen, total=True), size, rng, threads)

    def facts(self) -> dict[str, str]:
        """Return the summary's lines that are particular to this model."""
        return {}

    def variance_ratio(self) -> float | None:
        """Return how many times more the scores vary than the likelihood assumes, if known."""
        return None

    def unit_scale(self, part: str) -> float | None:
        """Return the dispersion that turns a part's deviance into twice its log-likelihood."""
        return 1.0

    def tested_parts(self) -> dict[str, tuple[Coding, Floats]]:
        """Return the columns and coefficients of each linear predictor."""
        return {name: (part.coding, part.maximum) for name, part in self.parts.items()}

    def f_scales(self) -> dict[str, float]:
        """Return the statistics that an F test divides by, if the model has one dispersion."""
        return {}

    # ---- The rows and the saved state ----

    @cached_property
    def reader(self) -> Reader:
        layouts = [part.inputs.layout for part in self.parts.values()]
        variables = {n: v for layout in layouts for n, v in layout.formula.variables.items()}
        coded = (e for layout in layouts for e in layout.encoders.values() if not e.is_numeric)
        levels = {e.variable.expression.text: [*(e.merged or e.levels or [])] for e in coded}
        levels = (self.inputs.held.levels if self.inputs.held else {}) | levels
        return Reader(self.inputs, list(variables.values()), levels)

    def without_rows(self) -> Self:
        return self.for_predicting()

    def for_predicting(self) -> Self:
        parts = {name: replace(x, usage=x.usage.detached()) for name, x in self.parts.items()}
        return replace(self, source=None, parts=parts)

    @property
    def holds_rows(self) -> bool:
        return self.source is not None and self.source.samples.is_local

    @property
    def frame(self) -> Any:
        return self.source and self.source.frame

    def own_rows(self) -> Sample:
        if self.source is None or not self.holds_rows:
            raise DataError("This model does not hold its rows here. Pass the data.")
        sample: Sample = self.source.samples.items[0]
        sample.check_unchanged()
        return sample

    def state(self) -> dict[str, Any]:
        return {
            **packed(self, tuple(self.stored)),
            "parts": [[name, part.state()] for name, part in self.parts.items()],
            "power": packed(self.power, tuple(_POWER)),
            "totals": packed(self.totals, tuple(_TOTALS)),
            "inputs": packed(self.inputs, ("roles", "matrix")),
            "loglik": envelope.pack(self.maximum),
            "balance": envelope.pack(self.balance),
            **({} if self.steps is None else {"steps": self.steps}),
            **({"held": self.inputs.held.state()} if self.inputs.held else {}),
        }

    @classmethod
    def fields_from(cls, saved: dict[str, Any]) -> dict[str, Any]:
        values = unpacked(saved, cls.stored | ({"balance": float} if "balance" in saved else {}))
        power = {name: kind for name, kind in _POWER.items() if name in saved["power"]}
        return values | {
            "steps": steps_from(saved["steps"]) if "steps" in saved else None,
            "notes": tuple(map(str, values["notes"])),
            "parts": {name: Predictor.from_state(part) for name, part in saved["parts"]},
            "power": Power(**unpacked(saved["power"], power)),
            "totals": Totals(**unpacked(saved["totals"], _TOTALS)),
            "inputs": Inputs(**unpacked(saved["inputs"], {"roles": dict, "matrix": list | None})),
            "maximum": unpacked(saved, {"loglik": float | None})["loglik"],
        }
